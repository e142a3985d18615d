"""Each figure about a store, defined once. `lzn query --summary`, the report and the page all use this SQL."""

from .senders import RECENT_MESSAGES

_CLOCKS_M = 5  # what GPS clocks leave of an error, however many frames are averaged
#: A device's name, or failing that the address in its id.
DEVICE = "coalesce(name, ltrim(device_id[strpos(device_id, ':') + 1:], '='))"

# A gateway is expected from its first note, or from the start of the wanted time if it was there before. It is
# expected up to the last note of any gateway, unless its own source has ended.
_GATEWAY = """WITH heard AS (
        SELECT gateway, count(*) AS receptions, round(median(snr_db), 1) AS median_snr_db,
            count(*) FILTER (recovered) AS recovered, min(time) AS first, max(time) AS last
        FROM receptions GROUP BY ALL),
    noted AS (
        SELECT gateway, arg_max(state, time) AS state, round(median(noise_dbfs), 1) AS noise_dbfs,
            sum(signal_s) AS signal_s, min(epoch(time) - duration_s) AS first_s, max(epoch(time)) AS last_s
        FROM health GROUP BY ALL),
    earlier AS (
        SELECT gateway, (SELECT epoch(since) FROM lzn_span) AS since_s FROM lzn_health_before
        GROUP BY gateway HAVING arg_max(state, time) != 'ended'),
    watched AS (
        SELECT gateway, state, noise_dbfs, round(100 * least(signal_s / greatest(
            if(state = 'ended', last_s, max(last_s) OVER ()) - least(first_s, since_s), 1e-3), 1), 1) AS uptime_percent
        FROM noted LEFT JOIN earlier USING (gateway)),
    missed AS (SELECT gateway, count(*) AS gaps, round(sum(duration_s), 1) AS gaps_s FROM gaps GROUP BY ALL)
    SELECT * REPLACE (coalesce(receptions, 0) AS receptions, coalesce(recovered, 0) AS recovered,
        coalesce(gaps, 0) AS gaps, coalesce(gaps_s, 0) AS gaps_s)
    FROM heard FULL JOIN watched USING (gateway) FULL JOIN missed USING (gateway) ORDER BY gateway"""

_DEVICE = f"""WITH sent AS (
        SELECT device_id, count(*) AS frames, count(fcnt) > 0 AS has_counter,
            round(median(snr_db) FILTER (is_direct), 1) AS median_snr_db, max(time) AS last_seen,
            any_value(protocol) AS protocol, arg_max(address, coalesce(time, 'epoch')) AS address,
            count(*) FILTER (is_direct) AS direct
        FROM lzn_sent GROUP BY device_id),
    losses AS (SELECT device_id, CAST(sum(lost) AS BIGINT) AS lost FROM lzn_missing GROUP BY ALL)
    SELECT {DEVICE} AS device, frames, if(has_counter, coalesce(lost, 0), NULL) AS lost, median_snr_db, last_seen,
        sent.protocol, address, direct, device_id
    FROM sent LEFT JOIN losses USING (device_id) LEFT JOIN lzn_devices USING (device_id) ORDER BY device, device_id"""

_CHANNEL = """WITH sent AS (
        SELECT frequency_hz, bandwidth_hz, count(*) AS frames, round(sum(airtime_s), 2) AS airtime_s
        FROM frames GROUP BY ALL),
    at_gateways AS (
        SELECT frequency_hz, bandwidth_hz, least(sum(busy_s) / any_value(listened_s), 1) AS busy
        FROM lzn_airtime JOIN lzn_listened USING (gateway) GROUP BY frequency_hz, bandwidth_hz, gateway),
    parts AS (
        FROM sent UNION ALL BY NAME FROM at_gateways
        UNION ALL BY NAME SELECT frequency_hz, bandwidth_hz, count(DISTINCT frame) AS overlapped
            FROM lzn_airtime WHERE is_overlapped GROUP BY ALL
        UNION ALL BY NAME SELECT frequency_hz, bandwidth_hz, count(*) AS failed FROM lzn_failed GROUP BY ALL)
    SELECT frequency_hz, bandwidth_hz, coalesce(max(frames), 0) AS frames, coalesce(max(airtime_s), 0) AS airtime_s,
        round(100 * coalesce(max(busy), 0), 4) AS busy_percent, coalesce(max(overlapped), 0) AS overlapped,
        coalesce(max(failed), 0) AS failed
    FROM parts GROUP BY ALL ORDER BY ALL"""

_LINK = f"""WITH links AS (
        SELECT if(is_direct, device_id, NULL) AS device_id, if(is_direct, NULL, relay) AS relay_name, protocol, gateway,
            count(*) AS frames, round(median(snr_db), 1) AS median_snr_db, max(time) AS last_seen
        FROM lzn_received WHERE if(is_direct, device_id, relay) IS NOT NULL GROUP BY ALL)
    SELECT coalesce(relay_name, {DEVICE}) AS transmitter, gateway, frames, median_snr_db, last_seen, links.protocol,
        relay_name IS NOT NULL AS is_relay, device_id
    FROM links LEFT JOIN lzn_devices USING (device_id) ORDER BY transmitter, gateway, device_id"""

# Silence is counted up to the last thing that the store knows of, so a service that is off makes no device overdue.
_OVERDUE = f"""WITH recent AS (
        SELECT DISTINCT device_id, time FROM lzn_recent_with_ids
        WHERE coalesce(time < (SELECT until FROM lzn_span), true)),
    latest AS (SELECT device_id, unnest(max(time, {RECENT_MESSAGES})) AS time FROM recent GROUP BY device_id),
    pauses AS (
        SELECT *, epoch(time) - epoch(lag(time) OVER (PARTITION BY device_id ORDER BY time)) AS pause_s FROM latest),
    present AS (SELECT greatest((SELECT max(time) FROM recent), (SELECT max(time) FROM health)) AS now),
    rhythms AS (
        SELECT device_id, max(time) AS last_seen, count(pause_s) AS n_pauses, round(median(pause_s)) AS usual_s,
            round(epoch(any_value(now)) - epoch(last_seen)) AS silent_s,
            n_pauses >= 4 AND silent_s > greatest(3 * usual_s, 1.5 * max(pause_s), 60) AS is_overdue
        FROM pauses, present GROUP BY device_id)
    SELECT {DEVICE} AS device, if(is_overdue, 'overdue', 'not heard') AS state, last_seen, usual_s, silent_s, device_id
    FROM rhythms FULL JOIN lzn_devices USING (device_id)
    WHERE is_overdue OR (is_keyed AND device_id NOT IN (SELECT device_id FROM lzn_readings WHERE device_id IS NOT NULL))
    ORDER BY state DESC, last_seen DESC, device"""

# A failure fits if its settings are those of the frames on either side. Without a header it must also come about when
# a steady sender's frame would have. Only the gateways that hear the device count.
_MISSING = f"""WITH runs AS MATERIALIZED (SELECT row_number() OVER () AS run, * FROM lzn_missing),
    hearers AS (
        SELECT DISTINCT device_id, unnest(gateways) AS gateway FROM lzn_frames_any_sf_with_ids WHERE fcnt IS NOT NULL),
    outages AS (
        SELECT gateway, epoch(time) AS first_s, epoch(time) + duration_s AS stop_s FROM gaps
        UNION ALL SELECT gateway, epoch(time) - duration_s, epoch(time) FROM health
            WHERE state != 'up' AND signal_s < duration_s / 2),
    with_gaps AS (
        SELECT run, list_sort(list(DISTINCT gateway)) AS gap_at FROM runs
        JOIN outages ON first_s < epoch(before) AND epoch(after) < stop_s SEMI JOIN hearers USING (device_id, gateway)
        GROUP BY run),
    fitting AS (
        SELECT run, failed.time,
            (epoch(failed.time) - epoch(after)) / (epoch(before) - epoch(after)) * (lost + 1) AS place
        FROM runs JOIN lzn_failures_any_sf failed ON after < failed.time AND failed.time < before
        SEMI JOIN hearers USING (device_id, gateway)
        WHERE failed.bandwidth_hz = runs.bandwidth_hz AND list_contains(sfs, sf) AND sync_word = 52 AND NOT inverted
            AND if(length IS NULL, abs(place - greatest(least(round(place), lost), 1)) < 0.1,
                list_contains(lengths, length))),
    with_failures AS (
        SELECT run, count(*) AS failures, arg_min(time, abs(place - round(place))) AS failed_at
        FROM fitting GROUP BY run)
    SELECT {DEVICE} AS device, fcnt, lost, after, before,
        coalesce(nullif(concat_ws(', and ', if(gap_at IS NULL, NULL, 'a gap in that time'),
            if(failures IS NULL, NULL, 'a failed frame that fits')), ''), 'nothing seen on the air') AS known,
        gap_at, coalesce(failures, 0) AS failures, failed_at, device_id
    FROM runs LEFT JOIN with_gaps USING (run) LEFT JOIN with_failures USING (run)
        LEFT JOIN lzn_devices USING (device_id)
    ORDER BY device, after"""

# A radius that holds 9 in 10 is the root of 4.6 variances. The mean of a device that has moved means nothing.
_PLACE = f"""WITH fixes AS (
        SELECT device_id, positions.*, 1 / greatest(error_m, 0.1) ** 2 AS weight
        FROM positions JOIN lzn_sent USING (frame_id) WHERE coalesce(hops, 0) = 0),
    means AS (
        SELECT device_id, weighted_avg(latitude, weight) AS north, weighted_avg(longitude, weight) AS east
        FROM fixes GROUP BY device_id),
    judged AS (
        SELECT device_id, count(*) AS frames, north, east, sum(weight) AS weight, max(time) AS last_seen,
            arg_max([latitude, longitude, error_m], time) AS latest,
            2.3 * sum(weight * 111.2e3 ** 2 * ((latitude - north) ** 2 + ((longitude - east) * cos(radians(north)))
                ** 2)) / greatest(count(*) - 1, 1) AS scatter,
            scatter < 1.5 + 4 / sqrt(count(*)) AS still
        FROM fixes JOIN means USING (device_id) GROUP BY device_id, north, east)
    SELECT {DEVICE} AS device, frames, still, round(if(still, north, latest[1]), 7) AS latitude,
        round(if(still, east, latest[2]), 7) AS longitude,
        round(if(still, sqrt(greatest(scatter, 1) / weight + {_CLOCKS_M} ** 2 * (frames > 1)::INT), latest[3]), 1)
            AS error_m,
        last_seen, device_id
    FROM judged LEFT JOIN lzn_devices USING (device_id) ORDER BY device"""


def load_sql(step_s: float) -> str:
    """Return SQL for the share of each step of time in which each channel was busy, at its busiest gateway."""
    return f"""SELECT to_timestamp(step * {step_s}) AS time, frequency_hz, bandwidth_hz,
            round(100 * least(max(busy_s) / {step_s}, 1), 4) AS busy_percent
        FROM (SELECT frequency_hz, bandwidth_hz, gateway, floor(start_s / {step_s}) AS step, sum(busy_s) AS busy_s
            FROM lzn_airtime WHERE day != 'epoch' GROUP BY ALL)
        GROUP BY ALL ORDER BY ALL"""


#: For a row of `frames`, the ways in which a LoRa chip would have lost it. Semtech's limit is -7.5 dB at SF7.
GAINS = {
    "faint": "crc != 'bad' AND snr_db < -2.5 * (sf - 4)",
    "recovered": "crc != 'bad' AND recovered",
    "combined": "crc != 'bad' AND combined",
}
IS_GAINED = f"({' OR '.join(GAINS.values())})"
#: One row, with the count of frames, of those that were gained, and of each kind of gain.
TOTALS = f"""SELECT count(*) AS frames, count(*) FILTER ({IS_GAINED}) AS gained,
    {", ".join(f"count(*) FILTER ({test}) AS {name}" for name, test in GAINS.items())} FROM frames"""
SUMMARIES = {
    "gateway": _GATEWAY,
    "device": _DEVICE,
    "channel": _CHANNEL,
    "load": load_sql(3600),
    "link": _LINK,
    "overdue": _OVERDUE,
    "missing": _MISSING,
    "place": _PLACE,
    "sf": """SELECT sf, bandwidth_hz, count(*) AS frames, round(sum(airtime_s), 2) AS airtime_s,
        round(median(snr_db), 1) AS median_snr_db FROM lzn_heard GROUP BY ALL ORDER BY ALL""",
    "hour": "SELECT date_trunc('hour', time) AS hour, count(*) AS frames FROM frames GROUP BY ALL ORDER BY hour",
}
