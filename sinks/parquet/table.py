"""One table of the store: a folder for each day, with files that are written once.

Only a change to a row that is already published replaces its file, in one step and under the same name.
"""

import logging
import math
import operator
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.compute as pc

from . import files
from .files import DAY_S, SLACK_S, DamagedFileError, File
from .location import Location
from .schema import SCHEMAS, Row
from .upgrades import upgraded

_CACHED_BYTES = 1 << 26  # of files on S3, which would otherwise be fetched again for each batch
log = logging.getLogger("lzn")


def seconds(row: Row) -> float:
    """Return a row's time in Unix seconds. Rows without a time lie at the start of 1970."""
    return row["time"].timestamp() if row["time"] else 0.0


def during(first_s: float, stop_s: float) -> pc.Expression:
    first, stop = (datetime.fromtimestamp(max(time_s, 0), UTC) for time_s in (first_s, stop_s))
    timed = (pc.field("time") >= first) & (pc.field("time") < stop)
    return timed | pc.field("time").is_null() if first_s <= 0 else timed


@dataclass(slots=True)
class Edits:
    """These are the changes to a table, by key. A row that is both deleted and written is written."""

    written: dict[str, Row] = field(default_factory=dict)
    deleted: dict[str, float] = field(default_factory=dict)  # with the time of each row

    def __bool__(self) -> bool:
        return bool(self.written or self.deleted)


class Table:
    """This reads and edits one table's files. It remembers what it has listed, until it is told to `forget`."""

    def __init__(self, location: Location, name: str) -> None:
        self.location = location
        self.name = name
        self.schema = SCHEMAS[name]
        self.key = SCHEMAS[name].names[0]
        self._key_of = operator.itemgetter(self.key)
        self.metadata: Mapping[bytes, bytes] = {}  # that new files get, beside the format's version
        self._listed: dict[int, list[File]] = {}
        self._cached: dict[tuple[str, int], bytes] = {}
        self._damaged: set[str] = set()

    def forget(self) -> None:
        self._listed = {}

    def has_changed(self, days_s: Iterable[int]) -> bool:
        """List these days again, and tell whether another writer has been at work in them."""
        before = self._listed
        self._listed = {}
        return any(
            {file[:2] for file in self.files_of(day_s)} != {file[:2] for file in before.get(day_s, ())}
            for day_s in list(days_s)
        )

    def folder(self, day_s: float) -> str:
        return f"{self.name}/{files.day_name(day_s)}"

    def days_s(self) -> list[int]:
        """Return the start of each day that has a folder, in order."""
        found = (files.day_start_s(info.base_name) for info in self.location.entries(self.name) if not info.is_file)
        return [day_s for day_s in found if day_s is not None]

    def files_of(self, day_s: int) -> list[File]:
        """A file with another kind of name counts only if lzn wrote it. Anything else is a stray, and is left alone."""
        if day_s not in self._listed:
            folder = self.folder(day_s)
            found = [
                files.describe(folder, day_s, info.base_name, info.size, info.mtime_ns / 1e9)
                for info in self.location.entries(folder)
                if info.is_file and info.extension == "parquet" and info.base_name[0] not in "._"
            ]
            self._listed[day_s] = [file for file in found if file.has_our_name or self._is_renamed(file)]
        return self._listed[day_s]

    def files(self, first_s: float = 0, stop_s: float = math.inf) -> list[File]:
        """Return those that may have rows in this time."""
        brief = stop_s - first_s < 3 * DAY_S
        days_s = range(int(max(first_s, 0) // DAY_S * DAY_S), math.ceil(stop_s), DAY_S) if brief else self.days_s()
        found = (file for day_s in days_s if first_s - DAY_S < day_s < stop_s for file in self.files_of(day_s))
        return [file for file in found if file.first_s < stop_s and first_s < file.stop_s]

    def version(self, file: File) -> int:
        with self.location.open(file.path) as source:
            if found := files.version(self.location, file.path, source):
                return found
        raise DamagedFileError(self.location, file.path)

    def read(self, file: File, during_s: tuple[float, float] | None = None) -> pa.Table:
        """Return its rows in today's format, or those of them in that time."""
        with self.location.open(file.path) if self.location.is_local else pa.BufferReader(self._fetch(file)) as source:
            table = upgraded(self.location, file, files.read(self.location, file.path, source, during_s), self.schema)
        return table.filter(during(*during_s)) if during_s else table

    def read_if_sound(self, file: File, during_s: tuple[float, float] | None = None) -> pa.Table | None:
        """Damage must not stop a writer, so it is only a warning here."""
        try:
            return self.read(file, during_s)
        except DamagedFileError as error:
            if file.path not in self._damaged:
                self._damaged.add(file.path)
                log.warning(error)
            return None

    def parts(self, first_s: float, stop_s: float) -> list[pa.Table]:
        """Return each sound file's rows in this time."""
        found = (self.read_if_sound(file, (first_s, stop_s)) for file in self.files(first_s, stop_s))
        return [part for part in found if part is not None]

    def between(self, first_s: float, stop_s: float) -> pa.Table:
        return pa.concat_tables([self.schema.empty_table(), *self.parts(first_s, stop_s)])

    def latest(self, count: int) -> pa.Table:
        """Return up to so many of the last rows, in order of time."""
        parts = [self.schema.empty_table()]
        for file in (file for day_s in reversed(self.days_s()) for file in reversed(self.files_of(day_s))):
            parts += filter(None, [self.read_if_sound(file)])
            if sum(map(len, parts)) >= count:
                break
        table = pa.concat_tables(parts).sort_by("time")
        return table.slice(max(len(table) - count, 0))

    def create(self, now_s: float) -> None:
        """An empty table is one file without rows, so that readers can learn the columns."""
        if not any(map(self.files_of, reversed(self.days_s()))):
            self.add(int(now_s // DAY_S * DAY_S), self.schema.empty_table())

    def add(self, day_s: int, table: pa.Table) -> None:
        listed = self.files_of(day_s)
        name = files.new_name(table)
        listed.append(self._write(files.describe(self.folder(day_s), day_s, name, 0, 0), table))

    def replace(self, file: File, table: pa.Table) -> None:
        listed = self.files_of(int(file.first_s // DAY_S * DAY_S))
        self._cached.pop(file[:2], None)
        listed[listed.index(file)] = self._write(file, table)

    def apply(self, edits: Edits) -> None:
        """Each file is rewritten at most once, and not at all if it has these rows already."""
        times_s = pa.array([*map(seconds, edits.written.values()), *edits.deleted.values()], pa.float64())
        keys = pa.array([*edits.written, *edits.deleted], pa.string())
        unplaced = dict(edits.written)
        for file in self._near(times_s):
            if (part := self.read_if_sound(file, self._span(times_s, file))) is None:
                continue
            stored = part.filter(pc.is_in(part[self.key], keys)).to_pylist()
            kept = self._place(file, stored, unplaced)
            if kept != stored and (whole := self.read_if_sound(file)) is not None:
                others = whole.filter(pc.invert(pc.is_in(whole[self.key], pa.array(map(self._key_of, stored)))))
                self.replace(file, pa.concat_tables([others, pa.Table.from_pylist(kept, self.schema)]))
        by_day: dict[int, list[Row]] = defaultdict(list)
        for row in unplaced.values():
            by_day[int(seconds(row) // DAY_S * DAY_S)].append(row)
        for day_s, rows in by_day.items():
            self.add(day_s, pa.Table.from_pylist(rows, self.schema))

    def delete_before(self, first_day_s: float, now_s: float) -> None:
        """Delete the days before this one. Rows without a time stay."""
        days_s = self.days_s()
        old_s = [day_s for day_s in days_s if 0 < day_s < first_day_s]
        if old_s and old_s == days_s:
            self.add(int(now_s // DAY_S * DAY_S), self.schema.empty_table())
        for day_s in old_s:
            self.location.delete_folder(self.folder(day_s))
            self._listed.pop(day_s, None)

    def _place(self, file: File, stored: list[Row], unplaced: dict[str, Row]) -> list[Row]:
        """Take the rows that go where these stand. One that goes is replaced at once, so no reader misses a frame."""

        def fits(row: Row | None) -> bool:
            return row is not None and file.first_s <= seconds(row) < file.stop_s

        kept = [unplaced.pop(key) for key in map(self._key_of, stored) if fits(unplaced.get(key))]
        if len(kept) < len(stored) and self.name == "frames":
            payloads = {row["payload"] for row in stored}
            kept += [
                unplaced.pop(key) for key, row in list(unplaced.items()) if fits(row) and row["payload"] in payloads
            ]
        return kept

    def _near(self, times_s: pa.Array) -> list[File]:
        days_s = {
            int((time_s + step_s) // DAY_S * DAY_S) for time_s in times_s.to_pylist() for step_s in (-SLACK_S, SLACK_S)
        }
        return [
            file for day_s in sorted(days_s) if day_s >= 0 for file in self.files_of(day_s) if self._span(times_s, file)
        ]

    @staticmethod
    def _span(times_s: pa.Array, file: File) -> tuple[float, float] | None:
        """Return the time in which this file may have earlier forms of rows with these times."""
        all_s = times_s.to_numpy()
        near_s = all_s[(file.first_s - SLACK_S <= all_s) & (all_s < file.stop_s + SLACK_S)]
        return (near_s.min() - SLACK_S, near_s.max() + SLACK_S) if len(near_s) else None

    def _is_renamed(self, file: File) -> bool:
        try:
            return bool(self.version(file))
        except DamagedFileError:
            return False

    def _write(self, file: File, table: pa.Table) -> File:
        table = table.sort_by([("time", "ascending"), (self.key, "ascending")])
        content = files.encode(table.replace_schema_metadata({**self.schema.metadata, **self.metadata}))
        self.location.write(file.path, content)
        file = file._replace(size_bytes=len(content), written_s=time.time())
        self._cache(file, content)
        return file

    def _fetch(self, file: File) -> bytes:
        content = self._cached.pop(file[:2], None) or self.location.read(file.path)
        self._cache(file, content)
        return content

    def _cache(self, file: File, content: bytes) -> None:
        if not self.location.is_local:
            self._cached[file[:2]] = content
            while len(self._cached) > 200 or sum(map(len, self._cached.values())) > _CACHED_BYTES:
                del self._cached[next(iter(self._cached))]
