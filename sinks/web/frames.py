"""The page's list of frames, which goes back through the whole store, and one frame in full."""

import time
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.rows import message
from lzn.sinks.views.query import Database
from lzn.sinks.views.shared import AT_S
from lzn.sinks.views.summaries import DEVICE, GAINS, IS_GAINED

from .asking import UNTIMED_S, Answer, Asking, moment

_PAGE_FRAMES, _SEARCHED_FRAMES = 50, 4000
_SEARCH_S = 0.5  # after which a search answers with what it has, and the browser asks it to go on
_FIRST_INTERVAL_S = 900.0
_WIDENING = 8
_COPIES_S, _MOST_COPIES = 3600.0, 200  # before and after a frame
_COLUMNS = f"""frame_id, frequency_hz, bandwidth_hz, sf, snr_db, crc, payload, sync_word, implicit, own.protocol, hops,
    relay, device_id, {DEVICE} AS sender, {", ".join(f"{test} AS {name}" for name, test in GAINS.items())}"""
_TIMED = "(SELECT *, epoch(time) AS at_s FROM lzn_frames_with_ids WHERE time IS NOT NULL)"
# Nothing joins a reception that has no time, so it is a frame by itself.
_UNTIMED = f"(SELECT *, {AT_S} AS at_s, [gateway] AS gateways FROM lzn_receptions_with_ids WHERE time IS NULL)"
_RECEPTIONS = """SELECT gateway, snr_db, rssi_dbm, power_dbfs, cfo_hz, clock_ppm, recovered, combined FROM receptions
    WHERE frame_id = (SELECT frame_id FROM asked) ORDER BY snr_db DESC"""


def _listed(source: str, condition: str, limit: int, more: str = "") -> str:
    return f"""SELECT at_s, gateways, {_COLUMNS} {more}
        FROM (FROM {source} WHERE {condition} ORDER BY at_s DESC, frame_id DESC LIMIT {limit}) own
        LEFT JOIN lzn_devices USING (device_id) ORDER BY at_s DESC, frame_id DESC"""


def _shown(row: dict[str, Any], asking: Asking) -> Answer:
    meaning = asking.memory.interpreter.read_row(row)
    row |= {"message": message(meaning, row["payload"]), "mic_ok": meaning.mic_ok, "content": meaning.content}
    row |= {"sender": row["sender"] or meaning.device, "gains": [name for name in GAINS if row.pop(name)]}
    return row | {"place": f"{row['at_s']!r}_{row['frame_id']}"}


def _has_words(frame: Answer, words: tuple[str, ...]) -> bool:
    fields = (
        frame["sender"],
        frame["device_id"],
        frame["message"],
        f"sf{frame['sf']}",
        *frame["gateways"],
        *frame["gains"],
    )
    text = " ".join(filter(None, fields)).lower()
    return all(word.removeprefix("!") in text for word in words)


def _with_frame(database: Database, at_s: float, frame_id: str) -> Database:
    database.register("asked", pa.table({"at_s": [float(at_s)], "frame_id": [frame_id]}))
    return database


def _batches(asking: Asking, limit: int) -> Iterator[tuple[list[dict[str, Any]], tuple[float, str]]]:
    """Give frames, the latest first, each batch with the place that it has reached. Those without a time come last."""
    question = asking.question
    database = asking.filtered
    days_s = asking.snapshot.days_s("frames")
    place = question.frame or (asking.stop_s + DAY_S * (not question.until_s), "")
    interval_s = _FIRST_INTERVAL_S
    condition = "(at_s, frame_id) < (SELECT (at_s, frame_id) FROM asked)" + f" AND {IS_GAINED}" * question.only_gained
    earliest_s = max(asking.first_s, min((day_s for day_s in days_s if day_s), default=place[0]))
    while place[0] > max(earliest_s, UNTIMED_S):
        first_s = max(min(place[0], asking.stop_s) - interval_s, earliest_s)
        database.narrow((first_s, place[0] + 1e-3))
        rows = _with_frame(database, *place).rows(_listed(_TIMED, condition, limit))
        place = (rows[-1]["at_s"], rows[-1]["frame_id"]) if len(rows) == limit else (first_s, "")
        interval_s *= 1 if len(rows) == limit else _WIDENING
        yield rows, place
    database.narrow((0, DAY_S))
    while 0 in days_s and not asking.filters.since:
        if not (rows := _with_frame(database, *place).rows(_listed(_UNTIMED, condition, limit))):
            return
        yield rows, (place := (rows[-1]["at_s"], rows[-1]["frame_id"]))


def frames(asking: Asking) -> Answer:
    """`older` is the place from which the list goes on, if it does."""
    words = asking.question.words
    deadline_s = time.monotonic() + _SEARCH_S
    found = list[Answer]()
    for rows, (at_s, frame_id) in _batches(asking, _SEARCHED_FRAMES if words else _PAGE_FRAMES + 1):
        for frame in (_shown(row, asking) for row in rows):
            if _has_words(frame, words):
                if len(found) == _PAGE_FRAMES:
                    return {"frames": found, "older": found[-1]["place"], "is_full": True}
                found.append(frame)
        if time.monotonic() > deadline_s:
            return {"frames": found, "older": f"{at_s!r}_{frame_id}", "is_full": False}
    return {"frames": found, "older": None, "is_full": True}


def frame(asking: Asking) -> Answer:
    """A better reception may have moved the frame's time a little since it was listed."""
    at_s, frame_id = asking.question.frame or (0.0, "")
    source = _TIMED if at_s > UNTIMED_S else _UNTIMED
    database = _with_frame(asking.database(since=None, until=None, gateway=None, device=None), at_s, frame_id)
    database.narrow((at_s - 60, at_s + 60) if at_s > UNTIMED_S else (0, DAY_S))
    more = ", cr, length, airtime_s, address, packet_id, message_type, fcnt, fport, preamble_symbols, inverted"
    if not (rows := database.rows(_listed(source, "frame_id = (SELECT frame_id FROM asked)", 1, more))):
        return {"frame": None}
    own = _shown(rows[0], asking)
    positions = database.rows("FROM positions WHERE frame_id = (SELECT frame_id FROM asked)")
    copies = []
    if own["packet_id"]:
        around = [moment(at_s + step_s) if at_s > UNTIMED_S else None for step_s in (-_COPIES_S, _COPIES_S)]
        alike = asking.database(since=around[0], until=around[1], gateway=None, device=None, packet=own["packet_id"])
        copies = [_shown(row, asking) for row in reversed(alike.rows(_listed(source, "true", _MOST_COPIES)))]
    return {"frame": own, "receptions": database.rows(_RECEPTIONS), "copies": copies, "located": positions}
