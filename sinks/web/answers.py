"""Answer each of the page's questions from the store, with the SQL that `lzn query` and the report use."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

import pyarrow as pa

from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.payloads.interpreter import READ_FROM
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.rows import to_json
from lzn.sinks.views.query import Database, Memory
from lzn.sinks.views.summaries import DEVICE, SUMMARIES, TOTALS, load_sql

from .asking import Answer, Asking, moment
from .frames import frame, frames
from .question import Question

_PAGE_ROWS = 100
_MOST_PLACES = 2000
_VALUE_FRAMES = 600
_MOST_SERIES = 12
_STEPS_S = (1, 10, 60, 300, 1200, 3600, 3 * 3600, 12 * 3600, DAY_S, 7 * DAY_S, 30 * DAY_S, 365 * DAY_S)
_MOST_STEPS = 100
_DUCKDB_BYTES = 600e6  # beyond which a question spills to the disk
_NO_VALUES = {"time", "fcnt", "channel_hash", "latitude", "longitude", "gps_time_s", "port", "request_id", "reply_id"}
# A gateway's latest state, and since when it has been in it.
_STATES = """SELECT gateway, arg_max(state, time) AS state, max(time) AS noted,
        coalesce(max(time) FILTER (signal_s > 0), min(time)) AS since FROM health GROUP BY gateway ORDER BY gateway"""
_REPORTED = f"""SELECT {DEVICE} AS device, device_id, place[1] AS latitude, place[2] AS longitude FROM lzn_devices
    WHERE place IS NOT NULL AND device_id IN (SELECT device_id FROM lzn_sent)"""


def _paged(database: Database, sql: str, page: int) -> Answer:
    first = page * _PAGE_ROWS
    rows = database.rows(f"SELECT *, count(*) OVER () AS n_rows FROM ({sql}) LIMIT {_PAGE_ROWS} OFFSET {first}")
    return {"rows": rows, "first": first, "count": rows[0]["n_rows"] if rows else 0}


def _with_words(database: Database, sql: str, columns: str, words: tuple[str, ...]) -> str:
    database.register("words", pa.table({"word": pa.array([word.removeprefix("!") for word in words], pa.string())}))
    lacking = f"FROM words WHERE NOT contains(lower(concat_ws(' ', {columns})), word)"
    return f"FROM ({sql}) WHERE NOT EXISTS ({lacking}) ORDER BY {columns}" if words else sql


def _chart(asking: Asking, first: datetime | None) -> Answer:
    """Return the ends of a chart's time, and the length of its steps. It starts no earlier than its `first` data."""
    first_s = max(asking.first_s, first.timestamp() if first else asking.stop_s - 1)
    step_s = next((one for one in _STEPS_S if (asking.stop_s - first_s) / one <= _MOST_STEPS), _STEPS_S[-1])
    return {"first_s": first_s, "stop_s": asking.stop_s, "step_s": step_s}


def _overview(asking: Asking) -> Answer:
    """Return the headline, and the gateways' states as the store last has them."""
    latest = asking.database(since=moment(asking.latest_s - DAY_S), until=None, gateway=None, device=None)
    database = asking.filtered
    heard_by = database.rows("SELECT DISTINCT unnest(gateways) AS gateway FROM frames ORDER BY 1", _MOST_PLACES)
    return {"totals": database.rows(TOTALS)[0], "states": latest.rows(_STATES), "gateways": heard_by}


def _devices(asking: Asking) -> Answer:
    question = asking.question
    database = asking.filtered
    overdue, devices = (
        _with_words(database, SUMMARIES[name], "device, device_id", question.words) for name in ("overdue", "device")
    )
    return {"overdue": _paged(database, overdue, 0), "devices": _paged(database, devices, question.page)}


def _numbers(content: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in content.items() if isinstance(content, dict) else ():
        if isinstance(value, int | float) and not isinstance(value, bool) and name not in _NO_VALUES:
            yield prefix + name, value
        yield from _numbers(value, f"{prefix}{name} ")


def _values(asking: Asking, database: Database, n_frames: int) -> Answer:
    """Decrypt an even sample of its frames. A hash picks them, since every nth could be of one kind."""
    every = max(n_frames // _VALUE_FRAMES, 1)
    sampled = f"""SELECT epoch(time) AS at_s, {", ".join(READ_FROM)} FROM lzn_sent
        WHERE time IS NOT NULL AND hash(payload) % {every} = 0 ORDER BY time"""
    series = defaultdict(list)
    for row in database.rows(sampled, 2 * _VALUE_FRAMES):
        for name, value in _numbers(asking.memory.interpreter.read_row(row).content):
            series[name].append((row["at_s"], value))
    return {"values": sorted(series.items())[:_MOST_SERIES], "is_sampled": every > 1}


def _device(asking: Asking) -> Answer:
    database = asking.filtered if asking.question.device else asking.database(device=":")
    database.keep("frames")
    devices = database.rows(SUMMARIES["device"], _PAGE_ROWS)
    ((first, last),) = database.ask("SELECT min(time), max(time) FROM frames")[1]
    chart = _chart(asking, first)
    ids = {asking.question.device, *(row["device_id"] for row in devices)}
    signal = f"""SELECT (floor(epoch(time) / {chart["step_s"]}) + 0.5) * {chart["step_s"]} AS at_s,
        round(median(snr_db), 1) AS snr_db FROM lzn_sent WHERE is_direct AND time IS NOT NULL GROUP BY 1 ORDER BY 1"""
    history = {
        "devices": devices,
        "chart": chart,
        "signal": database.rows(signal),
        "missing": _paged(database, f"FROM ({SUMMARIES['missing']}) ORDER BY after DESC", asking.question.page),
    } | _values(asking, database, sum(row["frames"] for row in devices))
    database.narrow((max(asking.stop_s - DAY_S, 0), asking.stop_s + DAY_S))
    overdue = [row for row in database.rows(SUMMARIES["overdue"]) if row["device_id"] in ids]
    last_s = last.timestamp() if last else asking.stop_s
    database.narrow((max(last_s - DAY_S, 0), last_s + 1))
    return history | {"overdue": overdue, "links": database.rows(SUMMARIES["link"], _PAGE_ROWS)}


def _channels(asking: Asking) -> Answer:
    database = asking.filtered
    channels = _paged(database, SUMMARIES["channel"], asking.question.page)
    ((first,),) = database.ask("SELECT to_timestamp(min(start_s)) FROM lzn_airtime WHERE day != 'epoch'")[1]
    chart = _chart(asking, first)
    shown = {(row["frequency_hz"], row["bandwidth_hz"]) for row in channels["rows"]}
    load = [
        row for row in database.rows(load_sql(chart["step_s"])) if (row["frequency_hz"], row["bandwidth_hz"]) in shown
    ]
    return {"channels": channels, "chart": chart, "load": load}


def _gateways(asking: Asking) -> Answer:
    database = asking.filtered
    sql = _with_words(database, SUMMARIES["gateway"], "gateway", asking.question.words)
    return {"gateways": _paged(database, sql, asking.question.page)}


def _links(asking: Asking) -> Answer:
    database = asking.filtered
    sql = _with_words(database, SUMMARIES["link"], "transmitter, gateway, device_id", asking.question.words)
    return {"links": _paged(database, sql, asking.question.page)}


def _map(asking: Asking) -> Answer:
    """Answer for the map.

    For one device it has each located frame. Otherwise it has the located frames whose sender is not known.
    """
    database = asking.filtered
    words = asking.question.words
    reported, placed = (
        _with_words(database, sql, "device, device_id", words) for sql in (_REPORTED, SUMMARIES["place"])
    )
    single = "" if asking.question.device else "WHERE device_id IS NULL"
    fixes = f"""SELECT epoch(positions.time) AS at_s, frame_id, latitude, longitude, error_m
        FROM positions JOIN lzn_frames_with_ids USING (frame_id) {single} ORDER BY at_s DESC"""
    is_located = bool(database.rows("FROM positions", 1))
    return {
        "sites": database.rows("SELECT gateway, latitude, longitude FROM sites ORDER BY gateway", _MOST_PLACES),
        "reported": database.rows(reported, _MOST_PLACES),
        "located": database.rows(placed, _MOST_PLACES) if is_located else [],
        "fixes": database.rows(fixes, _PAGE_ROWS) if is_located and not words else [],
    }


#: By its name, each view's answer and the length of time that it covers by default.
VIEWS: dict[str, tuple[Callable[[Asking], Answer], float]] = {
    "overview": (_overview, DAY_S),
    "frames": (frames, math.inf),
    "frame": (frame, math.inf),
    "devices": (_devices, DAY_S),
    "device": (_device, 30 * DAY_S),
    "channels": (_channels, DAY_S),
    "gateways": (_gateways, DAY_S),
    "links": (_links, DAY_S),
    "map": (_map, DAY_S),
}


def _plain(value: Any) -> Any:
    """Make a value fit for JSON. Times become seconds since 1970, and a number that JSON does not have becomes null."""
    match value:
        case dict():
            return {key: _plain(one) for key, one in value.items()}
        case list() | tuple():
            return list(map(_plain, value))
        case datetime():
            return value.timestamp()
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Answers:
    def __init__(self, address: str, keys: Keys) -> None:
        self._memory = Memory(address, keys, lasts=True, most_bytes=_DUCKDB_BYTES)

    def answer(self, question: Question) -> bytes:
        answer_of, default_span_s = VIEWS[question.view]
        with Asking(self._memory, question, default_span_s) as asking:
            covered: Answer = {"first_s": asking.first_s, "stop_s": asking.stop_s}
            if question.device:
                covered["device"] = asking.filtered.device_name()
            return to_json(_plain(answer_of(asking) | covered), compact=True).encode()
