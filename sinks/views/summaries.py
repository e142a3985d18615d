"""The SQL of `lzn query --summary`."""

_ADDRESS = "coalesce(dev_addr, dev_eui, mesh_from)"
_CLOCKS_M = 5  # what GPS clocks leave of an error, however many frames are averaged
SUMMARIES = {
    "gateway": """WITH heard AS (
            SELECT gateway, count(*) AS receptions, round(median(snr_db), 1) AS median_snr_db,
                count(*) FILTER (recovered) AS recovered, min(time) AS first, max(time) AS last
            FROM receptions GROUP BY ALL),
        watched AS (
            SELECT gateway, arg_max(state, time) AS state, round(median(noise_dbfs), 1) AS noise_dbfs,
                round(100 * least(sum(signal_s) / greatest(sum(duration_s), 1e-3), 1), 1) AS uptime_percent
            FROM health GROUP BY ALL)
        SELECT * REPLACE (coalesce(receptions, 0) AS receptions, coalesce(recovered, 0) AS recovered)
        FROM heard FULL JOIN watched USING (gateway) ORDER BY gateway""",
    "sf": """SELECT sf, bandwidth_hz, count(*) AS frames, round(sum(airtime_s), 2) AS airtime_s,
        round(median(snr_db), 1) AS median_snr_db FROM frames GROUP BY ALL ORDER BY ALL""",
    "hour": "SELECT date_trunc('hour', time) AS hour, count(*) AS frames FROM frames GROUP BY ALL ORDER BY hour",
    # A copy of a recent frame says nothing of loss, and a counter may come a little late. One that jumps further back,
    # or back to 0, or far ahead, has been reset, and starts a new run.
    "device": f"""WITH named AS (SELECT {_ADDRESS} AS device, * FROM frames),
        uplinks AS (
            SELECT device, time, snr_db, fcnt,
                epoch(time) - epoch(lag(time) OVER (PARTITION BY device, payload ORDER BY time)) < 60 AS again
            FROM named WHERE coalesce(message_type, '') NOT LIKE '%down' AND device IS NOT NULL),
        steps AS (
            SELECT device, time, fcnt,
                (fcnt - lag(fcnt) OVER (PARTITION BY device ORDER BY time) + 98304) % 65536 - 32768 AS step
            FROM uplinks WHERE fcnt IS NOT NULL AND again IS NOT TRUE),
        counted AS (
            SELECT device, sum(coalesce(step, 0)) OVER so_far AS counter,
                count(*) FILTER (step NOT BETWEEN -8 AND 16384 OR (step < 0 AND fcnt = 0)) OVER so_far AS run
            FROM steps WINDOW so_far AS (PARTITION BY device ORDER BY time)),
        runs AS (
            SELECT device, max(counter) - min(counter) + 1 - count(DISTINCT counter) AS lost
            FROM counted GROUP BY device, run)
        SELECT device, count(*) AS frames,
            (SELECT CAST(sum(lost) AS BIGINT) FROM runs WHERE runs.device = uplinks.device) AS lost,
            round(median(snr_db), 1) AS median_snr_db, max(time) AS last_seen
        FROM uplinks GROUP BY device ORDER BY device""",
    # A radius that holds 9 in 10 is the root of 4.6 variances. The mean of a device that has moved means nothing.
    "place": f"""WITH fixes AS (
            SELECT {_ADDRESS} AS device, positions.*, 1 / greatest(error_m, 0.1) ** 2 AS weight
            FROM positions JOIN frames USING (frame_id) WHERE {_ADDRESS} IS NOT NULL),
        means AS (
            SELECT device, weighted_avg(latitude, weight) AS north, weighted_avg(longitude, weight) AS east
            FROM fixes GROUP BY device),
        judged AS (
            SELECT device, count(*) AS frames, north, east, sum(weight) AS weight, max(time) AS last_seen,
                arg_max([latitude, longitude, error_m], time) AS latest,
                2.3 * sum(weight * 111.2e3 ** 2 * ((latitude - north) ** 2 + ((longitude - east) * cos(radians(north)))
                    ** 2)) / greatest(count(*) - 1, 1) AS scatter,
                scatter < 1.5 + 4 / sqrt(count(*)) AS still
            FROM fixes JOIN means USING (device) GROUP BY device, north, east)
        SELECT device, frames, still, round(if(still, north, latest[1]), 7) AS latitude,
            round(if(still, east, latest[2]), 7) AS longitude,
            round(if(still, sqrt(greatest(scatter, 1) / weight + {_CLOCKS_M} ** 2 * (frames > 1)::INT), latest[3]), 1)
                AS error_m,
            last_seen
        FROM judged ORDER BY device""",
}
