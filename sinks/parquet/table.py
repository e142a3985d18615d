"""One Hive-partitioned table, which grows without its readers noticing.

No file is ever removed, and no row moves between files, so no listing can miss a row or show it
twice. A writer's newest file of the day is replaced whole, as one row group, until it is full.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import PurePosixPath

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lzn.pipeline.records import EPOCH

from .location import Location
from .schema import SCHEMAS, Row

FILE_ROWS = 50_000
_MAGIC_BYTES = 4
_SLACK = timedelta(seconds=70)  # by which a frame's time can move, when a better reception joins it
_DAYS_KEPT = 3


@dataclass(slots=True)
class _File:
    path: str
    first: datetime
    last: datetime
    rows: int


def _rows_extent(content: bytes) -> tuple[int, int]:
    metadata = pq.read_metadata(pa.BufferReader(content))
    if not metadata.num_row_groups:
        return _MAGIC_BYTES, _MAGIC_BYTES
    group = metadata.row_group(0)
    first, last = group.column(0), group.column(group.num_columns - 1)
    start, last_start = (column.dictionary_page_offset or column.data_page_offset for column in (first, last))
    return start, last_start + last.total_compressed_size


def _write(table: pa.Table, start: int = _MAGIC_BYTES) -> bytes:
    """A Parquet file whose rows begin at this offset."""
    sink = pa.BufferOutputStream()
    with pq.ParquetWriter(sink, table.schema, compression="zstd") as writer:
        sink.write(bytes(start - _MAGIC_BYTES))
        if len(table):
            writer.write_table(table, len(table))
    return sink.getvalue().to_pybytes()


def _split(content: bytes, start: int) -> tuple[bytes, bytes]:
    """The rows and the footer."""
    footer_at = len(content) - 4 - _MAGIC_BYTES - int.from_bytes(content[-8:-4], "little")
    return content[start:footer_at], content[footer_at:]


def _replacing(old: bytes, table: pa.Table) -> bytes:
    """A file that a reader who has begun on `old` can finish on.

    Readers open a file more than once: for its size, its footer and its rows. So the old rows stay
    where they are, in one half, and the size stays too. When it must grow, all of `old` stays.
    """
    old_start, old_stop = _rows_extent(old)
    free = (_MAGIC_BYTES, old_start) if old_start > _MAGIC_BYTES else (max(len(old) // 2, old_stop), len(old))
    start, size = free[0], len(old)
    rows, footer = _split(_write(table, start), start)
    if start + len(rows) > free[1] or max(start + len(rows), old_stop) + len(footer) > size:
        start = len(old)
        rows, footer = _split(_write(table, start), start)
        size = start + max(start, len(rows) + len(footer))
    new = bytearray(old.ljust(size, b"\0"))
    new[start : start + len(rows)], new[-len(footer) :] = rows, footer
    return bytes(new)


def _time(row: Row) -> datetime:
    return row["time"] or EPOCH


class Table:
    """`writer` names the files that this one may change."""

    def __init__(self, location: Location, name: str, writer: str) -> None:
        self._location, self._name, self._writer, self._schema = location, name, writer, SCHEMAS[name]
        self._key = self._schema.names[0]
        self._days: dict[str, list[_File]] = {}

    def create(self, now: datetime) -> None:
        """An empty table is one file without rows, so that readers can learn the columns."""
        if paths := self._location.files(self._name):
            self._location.open(paths[-1])
        else:
            self._save(self._newest(f"{now:%Y-%m-%d}"), self._schema.empty_table())

    def upsert(self, rows: list[Row]) -> None:
        """Add rows, or replace those of the same key. Rows that another writer has stored are left out."""
        pending = {row[self._key]: row for row in rows}
        times = [_time(row) for row in rows]
        changed: dict[str, tuple[_File, pa.Table]] = {}
        for day in sorted({f"{time + step:%Y-%m-%d}" for time in times for step in (-_SLACK, _SLACK)}):
            for file in self._files(day):
                if pending and any(file.first - _SLACK <= time <= file.last + _SLACK for time in times):
                    self._update(file, pending, changed)
        by_day = defaultdict(list)
        for row in pending.values():
            if not row.get("withdrawn"):
                by_day[f"{_time(row):%Y-%m-%d}"].append(row)
        for day, new in by_day.items():
            file = self._newest(day)
            table = changed[file.path][1] if file.path in changed else self._read(file)
            changed[file.path] = file, pa.concat_tables([table, pa.Table.from_pylist(new, self._schema)])
        for file, table in changed.values():
            self._save(file, table)
        while len(self._days) > _DAYS_KEPT:
            del self._days[next(iter(self._days))]

    def latest(self, span: timedelta) -> list[Row]:
        """This writer's rows within `span` of its newest."""
        paths = [path for path in self._location.files(self._name) if self._owns(path)]
        days = sorted({PurePosixPath(path).parent.name.removeprefix("day=") for path in paths})
        files = [file for day in days[-_DAYS_KEPT:] for file in self._files(day) if self._owns(file.path)]
        since = max((file.last for file in files), default=EPOCH) - span
        recent = (self._read(file).filter(pc.field("time") >= since) for file in files if file.last >= since)
        return [row for table in recent for row in table.to_pylist()]

    def _update(self, file: _File, pending: dict[str, Row], changed: dict[str, tuple[_File, pa.Table]]) -> None:
        keys = self._location.open(file.path).read([self._key], use_threads=False)[self._key]
        known = pc.is_in(keys, pa.array(pending, pa.string()))
        rows = [pending.pop(key) for key in keys.filter(known).to_pylist() if key in pending]
        if rows and self._owns(file.path):
            kept = pa.Table.from_pylist([row for row in rows if not row.get("withdrawn")], self._schema)
            changed[file.path] = file, pa.concat_tables([self._read(file).filter(pc.invert(known)), kept])

    def _owns(self, path: str) -> bool:
        return PurePosixPath(path).name.startswith(f"{self._writer}-")

    def _files(self, day: str) -> list[_File]:
        if day not in self._days:
            paths = self._location.files(f"{self._name}/day={day}")
            self._days[day] = [self._describe(path, self._location.open(path).read(["time"])) for path in paths]
        return self._days[day]

    @staticmethod
    def _describe(path: str, table: pa.Table) -> _File:
        times = pc.min_max(table["time"]).as_py()
        return _File(path, times["min"] or EPOCH, times["max"] or EPOCH, len(table))

    def _newest(self, day: str) -> _File:
        own = [file for file in self._files(day) if self._owns(file.path)]
        if own and own[-1].rows < FILE_ROWS:
            return own[-1]
        number = int(PurePosixPath(own[-1].path).stem.rpartition("-")[2]) + 1 if own else 0
        return _File(f"{self._name}/day={day}/{self._writer}-{number:05}.parquet", EPOCH, EPOCH, 0)

    def _read(self, file: _File) -> pa.Table:
        if not file.rows:
            return self._schema.empty_table()
        return self._location.open(file.path).read(use_threads=False).cast(self._schema)

    def _save(self, file: _File, table: pa.Table) -> None:
        files = self._files(PurePosixPath(file.path).parent.name.removeprefix("day="))
        kept = file in files and self._location.is_local  # S3 readers check that an object has not changed
        self._location.replace(
            file.path, _replacing(self._location.read_bytes(file.path), table) if kept else _write(table)
        )
        files[:] = sorted(
            [*(f for f in files if f.path != file.path), self._describe(file.path, table)],
            key=lambda f: f.path,
        )
