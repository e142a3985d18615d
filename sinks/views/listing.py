"""A store's frames in order of time, and those that follow."""

import json
import threading
from collections import deque
from typing import IO, Any

from lzn.sinks.parquet.reading import Tail
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads.meaning import Meaning
from lzn.sinks.rows import iso, message

from .query import ADDED, Database, Rows
from .tabulate import Tabulator

_NAMES = [*SCHEMAS["frames"].names, *ADDED]
_BRIEF = ["time", "frequency_hz", "sf", "snr_db", "crc", "gateways", "device"]
_POLL_S, _LISTED_KEPT = 0.5, 100_000


def _brief(row: list[Any]) -> list[Any]:
    fields = dict(zip(_NAMES, row, strict=True))
    meaning = Meaning(text=fields["text"], content=json.loads(fields["content"] or "{}"))
    return [*map(fields.get, _BRIEF), message(meaning, fields["payload"])]


class Listing:
    def __init__(self, database: Database, style: str, file: IO[str]) -> None:
        self._database, self._is_table = database, style == "table"
        self._tabulator = Tabulator([*_BRIEF, "message"] if self._is_table else _NAMES, style, file)
        self._listed: deque[str] = deque(maxlen=_LISTED_KEPT)

    def first(self, limit: int | None) -> None:
        self._write(self._database.ask(self._sql(limit, latest=False))[1])

    def follow(self, tail: Tail, last: int | None, stop: threading.Event) -> None:
        """The stored frames, or the `last` of them, and then new ones. The tail must be older than the database."""
        self._write(self._database.ask(self._sql(last, latest=True))[1])
        listed = set(self._listed)
        while not stop.wait(_POLL_S):
            self._write(row for row in self._database.wanted(tail.poll()) if row[0] not in listed)

    def _sql(self, limit: int | None, latest: bool) -> str:
        """For a `limit`, the times are sorted first, so that only a few files are read whole."""
        frames, order = "SELECT * EXCLUDE (day) FROM frames", f"ORDER BY time {'DESC' * latest} LIMIT {limit}"
        if limit is None:
            return f"{frames} ORDER BY time"
        times = f"SELECT count(time), {'min' if latest else 'max'}(time) FROM (SELECT time FROM frames {order})"
        ((count, end),) = self._database.ask(times)[1]
        within = f"WHERE time {'>=' if latest else '<='} TIMESTAMPTZ '{iso(end)}'" if 0 < count == limit else ""
        return f"FROM ({frames} {within} {order}) ORDER BY time"

    def _write(self, rows: Rows) -> None:
        self._tabulator.write(map(self._shown, rows))

    def _shown(self, row: list[Any]) -> list[Any]:
        self._listed.append(row[0])
        return _brief(row) if self._is_table else row
