"""Read a store while it may be written to: its files, and what the journal's rows will change in them."""

import functools
import logging
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset

from lzn.pipeline.records import InputError
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter

from . import journal
from .compaction import is_compacting, unfinished
from .files import DAY_S, DamagedFileError, File
from .location import Location
from .merging import plan_edits, uncertainty_of
from .migration import is_current
from .schema import FORMAT_VERSION, SCHEMAS
from .table import Edits, Table, seconds

_DAY = pa.field("day", pa.date32())
_VERIFYING = pyarrow.dataset.ParquetFileFormat(page_checksum_verification=True)
_UNREADABLE = ".damaged"  # a damaged file stands in a dataset under a name that fails, but only if it is needed
_SMALL_BYTES = 1 << 19
_FEW_FILES = 16
_HELD_BYTES = 1 << 29
log = logging.getLogger("lzn")


def open_store(address: str) -> Location:
    location = Location(address)
    if not Table(location, "frames").days_s():
        raise InputError(
            f"{location.address} holds no frames table: give the output folder of `serve` or `decode --out`"
        )
    return location


def with_day(table: pa.Table) -> pa.Table:
    """Add the column that readers take from a folder's name."""
    return table.append_column(_DAY, table["time"].cast(pa.date32()).fill_null(pa.scalar(0, pa.date32())))


def _bounds(file: File) -> pc.Expression:
    """Return what is known of a file's rows without opening it."""
    first, stop = (
        pa.scalar(datetime.fromtimestamp(time_s, UTC), SCHEMAS["frames"].field("time").type) for time_s in file[3:]
    )
    day = pc.field("day") == pa.scalar(first.as_py().date())
    return day & (pc.field("time") >= first) & (pc.field("time") < stop) if file.first_s > 0 else day


class SmallFiles:
    """Keep the rows of a day's many small files in memory, for a reader that asks again and again."""

    def __init__(self) -> None:
        self._days: dict[str, tuple[set[File], pa.Table]] = {}  # by folder; the one that was used last comes last

    def take(self, table: Table, files: list[File]) -> tuple[list[pa.Table], list[File]]:
        """Return the rows of the small files of these files' days, and the files that are left to be read."""
        held = list[pa.Table]()
        in_memory = set[File]()
        for day_s in {int(file.first_s // DAY_S * DAY_S) for file in files}:
            small = {file for file in table.files_of(day_s) if file.size_bytes < _SMALL_BYTES}
            if len(small) > _FEW_FILES and sum(part.nbytes for part in held) < _HELD_BYTES / 2:
                held.append(self._rows(table, table.folder(day_s), small))
                in_memory |= small
        while sum(rows.nbytes for _, rows in self._days.values()) > _HELD_BYTES:
            del self._days[next(iter(self._days))]
        return held, [file for file in files if file not in in_memory]

    def _rows(self, table: Table, folder: str, files: set[File]) -> pa.Table:
        known, rows = self._days.pop(folder, (set(), table.schema.empty_table()))
        if not known <= files:  # one has been replaced, or they have been compacted
            known = set()
            rows = table.schema.empty_table()
        rows = pa.concat_tables([rows, *map(table.read, sorted(files - known))])
        self._days[folder] = files, rows.combine_chunks() if rows[0].num_chunks > _FEW_FILES else rows
        return self._days[folder][1]


class Published(NamedTuple):
    current: pyarrow.dataset.Dataset  # the files of today's format
    older: Iterator[pa.Table]  # the rows of each file of an older format
    in_memory: pa.Table  # the rows of the files that are kept in memory


class Snapshot:
    """The journal is read before the files are listed, so a row that is being published is never missed."""

    def __init__(self, location: Location, small_files: SmallFiles | None = None) -> None:
        self.location = location
        self._small_files = small_files
        self._pending = journal.read(journal.segments(location, journal.PENDING))
        self.tables = {name: Table(location, name) for name in SCHEMAS}
        self._is_current = is_current(location)
        self._scanned: dict[File, Table] = {}

    @functools.cached_property
    def edits(self) -> dict[str, Edits]:
        return plan_edits(self.tables, self._pending, uncertainty_of(self.tables, self._pending))

    def days_s(self, name: str) -> list[int]:
        pending = (int(seconds(row) // 86_400 * 86_400) for row in self.edits[name].written.values())
        return sorted({*self.tables[name].days_s(), *pending})

    def unpublished(self, name: str) -> tuple[pa.Table, pa.Array]:
        """Return the rows that the journal adds to a table, and the keys of the published ones that it outdates."""
        edits = self.edits[name]
        rows = pa.Table.from_pylist(list(edits.written.values()), SCHEMAS[name])
        return with_day(rows), pa.array([*edits.written, *edits.deleted], pa.string())

    def published(self, name: str, first_s: float = 0, stop_s: float = math.inf) -> Published:
        """Return a table's files that may have rows in this time."""
        table = self.tables[name]
        current = dict[str, File]()
        older = list[File]()
        held = list[pa.Table]()
        files = unfinished(table, table.files(first_s, stop_s))
        if self._small_files and not is_compacting(self.location):
            held, files = self._small_files.take(table, files)
        for file in files:
            try:  # S3 keeps checksums of its own, and each look costs a request there
                trusted = self._is_current and not self.location.is_local
                if trusted or table.version(file) == FORMAT_VERSION:
                    current[file.path] = file
                    self._scanned[file] = table
                else:
                    older.append(file)
            except DamagedFileError:
                current[file.path + _UNREADABLE] = file
                self._scanned[file] = table
        in_memory = pa.concat_tables(map(with_day, [table.schema.empty_table(), *held]))
        return Published(_dataset(table, current), (with_day(table.read(file)) for file in older), in_memory)

    def day(self, name: str, day_s: int, columns: list[str]) -> pa.Table:
        """Return these columns of one day's published rows."""
        current, older, in_memory = self.published(name, day_s, day_s + DAY_S)
        return pa.concat_tables([current.to_table(columns), *(part.select(columns) for part in (in_memory, *older))])

    def explain(self, error: Exception) -> InputError | None:
        """Name the file behind a failed scan. Parquet's errors do not, so the files may have to be read one by one."""
        if named := [file for file in self._scanned if file.path + _UNREADABLE in str(error)]:
            return DamagedFileError(self.location, named[0].path)
        for file, table in self._scanned.items():
            try:
                table.read(file)
            except DamagedFileError as damage:
                return damage
            except FileNotFoundError:
                return InputError(f"{self.location.address} was compacted during this query: run it again")
        return None


def _dataset(table: Table, files: dict[str, File]) -> pyarrow.dataset.Dataset:
    paths = [f"{table.location.root}/{path}" for path in files]
    return pyarrow.dataset.FileSystemDataset.from_paths(
        paths, table.schema.append(_DAY), _VERIFYING, table.location.filesystem, list(map(_bounds, files.values()))
    )


def follow_joins(location: Location, interpreter: Interpreter) -> Interpreter:
    """Give the interpreter every stored join, since a session can be far older than the frames that are asked for."""
    if not any(device.app_key for device in interpreter.keys.lorawan):
        return interpreter
    snapshot = Snapshot(location)
    wanted = pc.field("message_type").isin(["join_request", "join_accept"])
    table = snapshot.tables["frames"]
    columns = [*READ_FROM, "time"]
    parts = [snapshot.unpublished("frames")[0].filter(wanted).select(columns)]
    for file in table.files():
        try:
            parts.append(_dataset(table, {file.path: file}).to_table(columns, wanted))
        except (OSError, pa.ArrowException):
            log.warning(DamagedFileError(location, file.path))
    for row in pa.concat_tables(parts).sort_by("time").to_pylist():
        interpreter.read_row(row)
    return interpreter
