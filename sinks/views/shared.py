"""The views that several summaries rest on. `Database` makes each one when SQL first names it."""

from typing import NamedTuple

#: A reception's start in seconds. Without a time it counts from its recording's start, whose rate the preamble tells.
AT_S = "coalesce(epoch(time), sample * (preamble_symbols + 2) * 2 ** sf / bandwidth_hz / (sync_sample - sample))"
# Old Meshtastic firmware does not count hops. Any other packet that has an address and no count was not relayed.
_IS_DIRECT = "coalesce(hops = 0, protocol != 'meshtastic' AND address IS NOT NULL)"
_IS_UPLINK = "coalesce(message_type, '') NOT LIKE '%down' AND coalesce(message_type, '') != 'join_accept'"
_IS_A_FRAME = "reason NOT IN ('off frequency', 'bandwidth')"

# Each reception's share of its channel's busy time, at its own gateway.
_AIRTIME = f"""WITH spans AS (
        SELECT gateway, frequency_hz, bandwidth_hz, day, hash(frame_id) AS frame, {AT_S} AS start_s, airtime_s
        FROM receptions)
    SELECT *, greatest(start_s + airtime_s - greatest(start_s, max(start_s + airtime_s) OVER earlier), 0) AS busy_s,
        coalesce(busy_s < airtime_s - 1e-5 OR lead(start_s) OVER in_turn < start_s + airtime_s, false) AS is_overlapped
    FROM spans WINDOW in_turn AS (PARTITION BY gateway, frequency_hz, bandwidth_hz ORDER BY start_s),
        earlier AS (in_turn ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"""

# On each day a gateway listened for as long as its health says, or else from its first frame to its last.
_LISTENED = """WITH spans AS (
        SELECT gateway, day, max(start_s + airtime_s) - if(day = 'epoch', 0, min(start_s)) AS span_s
        FROM lzn_airtime GROUP BY gateway, day),
    signals AS (SELECT gateway, day, nullif(sum(signal_s), 0) AS signal_s FROM health GROUP BY ALL)
    SELECT gateway, sum(coalesce(signal_s, span_s)) AS listened_s
    FROM spans FULL JOIN signals USING (gateway, day) GROUP BY gateway"""

# A copy of a recent frame says nothing of loss, and a counter may come a little late. One that jumps further back,
# or back to 0, or far ahead, has been reset, and starts a new run.
_MISSING = f"""WITH uplinks AS (
        SELECT device_id, address, time, fcnt, sf, bandwidth_hz, length,
            epoch(time) - epoch(lag(time) OVER (PARTITION BY hash(payload) ORDER BY time)) < 60 AS again
        FROM lzn_frames_any_sf_with_ids WHERE fcnt IS NOT NULL AND device_id IS NOT NULL AND {_IS_UPLINK}),
    steps AS (
        SELECT *, (fcnt - lag(fcnt) OVER (PARTITION BY device_id, address ORDER BY time, fcnt) + 98304)
            % 65536 - 32768 AS step
        FROM uplinks WHERE again IS NOT TRUE),
    counted AS (
        SELECT *, sum(coalesce(step, 0)) OVER so_far AS counter,
            count(*) FILTER (step NOT BETWEEN -8 AND 16384 OR (step < 0 AND fcnt = 0)) OVER so_far AS run
        FROM steps WINDOW so_far AS (PARTITION BY device_id, address ORDER BY time, fcnt ROWS UNBOUNDED PRECEDING))
    SELECT device_id, (fcnt + 1) % 65536 AS fcnt, CAST(lead(counter) OVER in_turn - counter - 1 AS BIGINT) AS lost,
        time AS after, lead(time) OVER in_turn AS before, bandwidth_hz,
        [sf, lead(sf) OVER in_turn] AS sfs, [length, lead(length) OVER in_turn] AS lengths
    FROM counted WINDOW in_turn AS (PARTITION BY device_id, address, run ORDER BY counter, time) QUALIFY lost > 0"""


class Shared(NamedTuple):
    sql: str
    is_kept: bool = False  # it is worked out once, and kept as a table


def shared_views(by_gateway: bool) -> dict[str, Shared]:
    """Return the views by name. If one gateway is asked about, a frame's SNR is the one that it had there."""
    heard = "receptions" if by_gateway else "frames"
    senders = f"*, {_IS_DIRECT} AS is_direct"
    return {
        "lzn_heard": Shared(f"FROM {heard}"),
        "lzn_sent": Shared(f"SELECT {senders} FROM lzn_{heard}_with_ids WHERE device_id IS NOT NULL AND {_IS_UPLINK}"),
        "lzn_received": Shared(f"SELECT {senders} FROM lzn_receptions_with_ids WHERE {_IS_UPLINK}"),
        "lzn_failed": Shared(f"FROM failures WHERE {_IS_A_FRAME}"),
        "lzn_airtime": Shared(_AIRTIME, is_kept=True),
        "lzn_listened": Shared(_LISTENED),
        "lzn_missing": Shared(_MISSING, is_kept=True),
    }
