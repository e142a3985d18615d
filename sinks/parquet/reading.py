"""Read a store, while it may be written to."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset

from lzn.pipeline.records import InputError
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter

from .location import Location
from .schema import SCHEMAS

_PARTITIONING = pyarrow.dataset.partitioning(pa.schema({"day": pa.date32()}), flavor="hive")
_FILES_KNOWN = 16  # whose rows are known by their keys. Of any other, only their number is


def open_store(address: str) -> Location:
    location = Location(address)
    if not location.files("frames"):
        raise InputError(
            f"{location.address} holds no frames table: give the output folder of `serve` or `decode --out`"
        )
    return location


def dataset(location: Location, table: str) -> pyarrow.dataset.Dataset:
    """It is empty if the store is older than that table."""
    paths = location.files(table)
    for path in list(paths)[-1:]:
        location.open(path)
    return pyarrow.dataset.dataset(
        [f"{location.root}/{path}" for path in paths], SCHEMAS[table].append(pa.field("day", pa.date32())), "parquet",
        location.filesystem, _PARTITIONING, location.root,
    )  # fmt: skip


def follow_joins(location: Location, interpreter: Interpreter) -> Interpreter:
    """Have it read every stored join, since a session can be far older than the frames that are asked for."""
    if any(device.app_key for device in interpreter.keys.lorawan):
        wanted = pc.field("message_type").isin(["join_request", "join_accept"])
        for row in dataset(location, "frames").to_table([*READ_FROM, "time"], wanted).sort_by("time").to_pylist():
            interpreter.read_row(row)
    return interpreter


class Tail:
    """The rows that come into a table. One counts as new if it differs from the known ones in these columns."""

    def __init__(self, location: Location, table: str, columns: Sequence[str]) -> None:
        self._location, self._table, self._columns = location, table, list(columns)
        self._written, self._known = location.files(table), dict[str, set[object]]()
        self._counts = {path: location.open(path).metadata.num_rows for path in self._written}
        for path in sorted(self._written, key=self._written.__getitem__)[-_FILES_KNOWN // 4 :]:
            self._news(path, location.open(path).read(self._columns))

    def latest(self, count: int) -> pa.Table:
        """Up to so many rows that are there already, in order of time."""
        tables = [SCHEMAS[self._table].empty_table()]
        for _, paths in itertools.groupby(reversed(self._written), lambda path: path.rpartition("/")[0]):
            if sum(map(len, tables)) < count:
                tables += [self._location.open(path).read().cast(SCHEMAS[self._table]) for path in paths]
        table = pa.concat_tables(tables).sort_by("time")
        return table.slice(max(len(table) - count, 0))

    def poll(self) -> pa.Table:
        """What has come since the last call, in order of time."""
        return pa.concat_tables([SCHEMAS[self._table].empty_table(), *self._changes()]).sort_by("time")

    def _changes(self) -> Iterator[pa.Table]:
        for path, written in self._location.files(self._table).items():
            if written != self._written.get(path):
                with contextlib.suppress(OSError, pa.ArrowInvalid):  # it is being replaced, and is read next time
                    yield self._news(path, self._location.open(path).read().cast(SCHEMAS[self._table]))
                    self._written[path] = written

    def _news(self, path: str, table: pa.Table) -> pa.Table:
        keys = list(zip(*(table[name].to_pylist() for name in self._columns), strict=True))
        known = self._known.pop(path) if path in self._known else set(keys[: self._counts.get(path, 0)])
        self._known[path], self._counts[path] = set(keys), len(keys)
        if len(self._known) > _FILES_KNOWN:
            del self._known[next(iter(self._known))]
        return table.filter(pa.array([key not in known for key in keys], pa.bool_()))
