"""One Hive-partitioned table, which grows without its readers noticing.

No file is removed until it is too old to keep, and no row moves between files, so no listing can miss a row or
show it twice. A writer's newest file of the day is replaced whole, as one row group, until it is full.
"""

import contextlib
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath
from time import monotonic

import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.records import EPOCH

from .growing_file import is_padded, plain, replacing
from .location import Location
from .schema import SCHEMAS, Row

FILE_ROWS = 50_000
_SLACK = timedelta(seconds=70)  # by which a frame's time can move, when a better reception joins it
_DAYS_KEPT = 3
_ROWS_RECALLED = 2000
#: Without a write, after which a finished file shrinks. Its readers have had time to finish.
STILL_S = 30.0


@dataclass(slots=True)
class _File:
    path: str
    first: datetime
    last: datetime
    rows: int


def _day(path: str) -> str:
    return PurePosixPath(path).parent.name.removeprefix("day=")


def _time(row: Row) -> datetime:
    return row["time"] or EPOCH


class Table:
    """`writer` names the files that this one may change."""

    def __init__(self, location: Location, name: str, writer: str) -> None:
        self._location, self._name, self._writer, self._schema = location, name, writer, SCHEMAS[name]
        self._key = self._schema.names[0]
        self._days: dict[str, list[_File]] = {}
        self._padded: dict[str, tuple[int, float]] = {}  # by path: its rows, and when it was written

    def create(self, now: datetime) -> None:
        """An empty table is one file without rows, so that readers can learn the columns."""
        location = self._location
        if paths := location.files(self._name):
            location.open(max(paths))
        else:
            self._save(self._newest(f"{now:%Y-%m-%d}"), self._schema.empty_table())
        for path in (path for path in paths if location.is_local and self._owns(path)):
            if is_padded(file := location.open(path), location.size(path)):  # by a writer that was killed
                self._padded[path] = file.metadata.num_rows, monotonic()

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
        """This writer's last rows: those within `span` of each gateway's very last, and some thousands at any rate.

        It goes by the order of writing, since a gateway's clock may have been wrong.
        """
        written = {path: time for path, time in self._location.files(self._name).items() if self._owns(path)}
        since, rows = max(written.values(), default=EPOCH) - span, []
        for path in sorted((path for path in written if written[path] >= since), key=written.__getitem__):
            table = self._whole(path).filter(pc.field("time").is_valid())
            lasts = table.group_by("gateway", use_threads=False).aggregate([("time", "last")])
            own_last = lasts["time_last"].take(pc.index_in(table["gateway"], lasts["gateway"].combine_chunks()))
            wanted = pc.less_equal(pc.abs(pc.subtract(table["time"], own_last)), span).to_numpy().copy()
            wanted[-_ROWS_RECALLED:] = True
            if "frame_id" in table.column_names:  # each frame whole
                wanted = pc.is_in(table["frame_id"], table["frame_id"].filter(wanted).combine_chunks())
            rows += table.filter(wanted).to_pylist()
        return rows

    def shrink(self, everything: bool) -> None:
        """Take the padding out of the files that are finished and have lain still for a while, or out of all."""
        today = f"{datetime.now(UTC):%Y-%m-%d}"
        for path, (rows, written_s) in list(self._padded.items()):
            if everything or ((rows >= FILE_ROWS or _day(path) != today) and monotonic() > written_s + STILL_S):
                with contextlib.suppress(FileNotFoundError):  # it was deleted as too old
                    self._location.replace(path, plain(self._whole(path)))
                del self._padded[path]

    def forget_before(self, day: str) -> None:
        """Delete every writer's files of the earlier days. Rows without a time stay."""
        paths = self._location.files(self._name)
        old = [path for path in paths if f"{EPOCH:%Y-%m-%d}" < _day(path) < day]
        if old and len(old) == len(paths):
            self._save(self._newest(f"{datetime.now(UTC):%Y-%m-%d}"), self._schema.empty_table())
        for one in {_day(path) for path in old}:
            self._location.delete_folder(f"{self._name}/day={one}")
            self._days.pop(one, None)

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
        return self._whole(file.path) if file.rows else self._schema.empty_table()

    def _whole(self, path: str) -> pa.Table:
        return self._location.open(path).read(use_threads=False).cast(self._schema)

    def _save(self, file: _File, table: pa.Table) -> None:
        files = self._files(_day(file.path))
        kept = file in files and self._location.is_local  # S3 readers check that an object has not changed
        self._location.replace(
            file.path, replacing(self._location.read_bytes(file.path), table) if kept else plain(table)
        )
        if kept:
            self._padded[file.path] = len(table), monotonic()
        files[:] = sorted(
            [*(f for f in files if f.path != file.path), self._describe(file.path, table)],
            key=lambda f: f.path,
        )
