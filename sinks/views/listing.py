"""A store's frames in order of time, and those that follow."""

import json
import threading
from collections import OrderedDict, deque
from typing import IO, Any

import pyarrow as pa

from lzn.pipeline.records import Reception
from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.parquet.schema import SCHEMAS, frame_row
from lzn.sinks.parquet.tail import Tail
from lzn.sinks.payloads.meaning import Meaning
from lzn.sinks.rows import iso, message

from .query import ADDED, ALWAYS, Database, Rows
from .tabulate import Tabulator

_NAMES = [*SCHEMAS["frames"].names, *ADDED]
_BRIEF = ["time", "frequency_hz", "sf", "snr_db", "crc", "gateways", "device"]
_POLL_S = 0.5
_LISTED_KEPT = 100_000
_POLLS_HELD = 3  # for which a frame waits, so that it is listed with all its gateways


def _brief(row: list[Any], columns: list[str]) -> list[Any]:
    fields = dict(zip(_NAMES, row, strict=True))
    meaning = Meaning(text=fields["text"], content=json.loads(fields["content"] or "{}"))
    return [*map(fields.get, columns), message(meaning, fields["payload"])]


class Listing:
    def __init__(self, database: Database, style: str, file: IO[str]) -> None:
        self._database = database
        self._is_table = style == "table"
        self._brief = [*_BRIEF, "hops", "relay"] if database.filters.packet else _BRIEF
        self._tabulator = Tabulator([*self._brief, "message"] if self._is_table else _NAMES, style, file)
        self._listed: OrderedDict[str, None] = OrderedDict()

    def first(self, limit: int | None) -> None:
        self._write(self._database.ask(self._sql(limit, latest=False))[1])

    def follow(self, tail: Tail, last: int | None, stop: threading.Event) -> None:
        """Show the stored frames, or the `last` of them, and then new ones.

        The tail must be older than the database.
        """
        self._write(self._database.ask(self._sql(last, latest=True))[1])
        held: deque[list[Reception]] = deque()
        while not stop.wait(_POLL_S):
            held.append(tail.take(tail.poll()))
            if len(held) > _POLLS_HELD and (receptions := held.popleft()):
                rows = [frame_row(frame) for frame in tail.frames_of(receptions) if tail.is_new(frame)]
                wanted = self._database.wanted(pa.Table.from_pylist(rows, SCHEMAS["frames"]))
                self._write(row for row in wanted if row[0] not in self._listed)

    def _narrow(self, limit: int, latest: bool) -> None:
        """Take more and more days from one end, until they have enough frames."""
        days_s = [day_s for day_s in self._database.snapshot.days_s("frames") if day_s]
        count = 1
        while count < len(days_s):
            taken_s = days_s[-count:] if latest else days_s[:count]
            self._database.narrow((taken_s[0], taken_s[-1] + DAY_S))
            if next(self._database.ask("SELECT count(*) FROM frames")[1])[0] >= limit:
                return
            count *= 2
        self._database.narrow(ALWAYS)

    def _sql(self, limit: int | None, latest: bool) -> str:
        """For a `limit`, the times are sorted first, so that only a few files are read whole."""
        frames = "SELECT * EXCLUDE (day) FROM frames"
        order = f"ORDER BY time {'DESC' * latest} LIMIT {limit}"
        if limit is None:
            return f"{frames} ORDER BY time"
        self._narrow(limit, latest)
        times = f"SELECT count(time), {'min' if latest else 'max'}(time) FROM (SELECT time FROM frames {order})"
        ((count, end),) = self._database.ask(times)[1]
        within = f"WHERE time {'>=' if latest else '<='} TIMESTAMPTZ '{iso(end)}'" if 0 < count == limit else ""
        return f"FROM ({frames} {within} {order}) ORDER BY time"

    def _write(self, rows: Rows) -> None:
        self._tabulator.write(map(self._shown, rows))

    def _shown(self, row: list[Any]) -> list[Any]:
        self._listed[row[0]] = None
        if len(self._listed) > _LISTED_KEPT:
            self._listed.popitem(last=False)
        return _brief(row, self._brief) if self._is_table else row
