"""Ask a store questions in SQL. What payloads say is worked out here, and is never stored."""

import json
import math
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import duckdb
import pyarrow as pa

from lzn.pipeline.records import InputError
from lzn.sinks.parquet.reading import Snapshot, follow_joins, open_store
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.payloads.meaning import Meaning

from .filters import Filters

_MEANING = pa.schema(dict.fromkeys(("device", "text", "content"), pa.string()) | {"mic_ok": pa.bool_()})  # as Meaning
#: The columns that `frames` and `receptions` have beyond the stored ones.
ADDED = _MEANING.names
_BATCH_ROWS = 50_000
_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma|export)\b")
#: From and until when, in seconds since 1970.
Span = tuple[float, float]
ALWAYS: Span = 0, math.inf
Rows = Iterator[list[Any]]


def _values(column: pa.Array) -> list[Any]:
    return _with_intervals_as_text(column.to_pylist()) if "interval" in str(column.type) else column.to_pylist()


def _with_intervals_as_text(value: Any) -> Any:
    if isinstance(value, pa.MonthDayNano):
        span = timedelta(days=value.days, microseconds=value.nanoseconds // 1000)
        return f"{value.months} months, " * bool(value.months) + (f"-{-span}" if span.days < 0 else str(span))
    if isinstance(value, dict):
        return {key: _with_intervals_as_text(one) for key, one in value.items()}
    return list(map(_with_intervals_as_text, value)) if isinstance(value, list) else value


def _has_whole_frames(schema: pa.Schema) -> bool:
    """As they are stored, and with room for the ADDED columns."""
    types, stored = dict(zip(schema.names, schema.types, strict=True)), SCHEMAS["frames"]
    as_stored = all(types.get(name) == stored.field(name).type for name in (*READ_FROM, "frame_id", "time"))
    return as_stored and len(types) == len(schema) and types.keys().isdisjoint(ADDED)


class Database:
    """It has a view of each table, already filtered. A table's files are looked at only when SQL names it."""

    def __init__(self, address: str, filters: Filters, keys: Keys | None = None) -> None:
        self.location, self.filters, self._duckdb = open_store(address), filters, duckdb.connect()
        self._interpreter = follow_joins(self.location, Interpreter(keys))
        self._duckdb.execute("SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
        self.snapshot, self._span = Snapshot(self.location), ALWAYS
        self._opened: set[str] = set()
        self._has_meanings = False

    def narrow(self, span: Span) -> None:
        """From here on, answer from only the days of this time."""
        self._span, self._opened, self._has_meanings = span, set(), False

    def ask(self, sql: str, limit: int | None = None) -> tuple[list[str], Rows]:
        """The names of the columns, and the rows. With a `limit`, a sort keeps only that many.

        The ADDED columns take a pass over all frames, so they are there only for SQL that cannot do without them.
        An answer that has whole frames gets them afterwards.
        """
        try:
            if (answer := self._bind(sql)) is None:  # such as COPY
                return [], iter([])
            reader = (answer if limit is None else answer.limit(limit)).to_arrow_reader(_BATCH_ROWS)
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            raise self._explained(error) from None
        whole = _has_whole_frames(reader.schema)
        return reader.schema.names + ADDED * whole, self._rows(reader, whole)

    def wanted(self, frames: pa.Table) -> Rows:
        """Those of these rows of `frames` that pass the filters, with the ADDED columns."""
        passed = self._duckdb.from_arrow(frames).filter(self.filters.condition("frames")).to_arrow_reader()
        name, place = self.filters.device_name, len(frames.schema) + ADDED.index("device")
        return (row for row in self._rows(passed, True) if name in (None, (row[place] or "").lower()))

    def _explained(self, error: Exception) -> InputError:
        is_the_sql = isinstance(error, duckdb.ProgrammingError) and not isinstance(error, duckdb.InvalidInputException)
        damage = None if is_the_sql else self.snapshot.explain(error)
        return damage or InputError(f"{str(error).splitlines()[0]} (the tables are {', '.join(SCHEMAS)})")

    def _bind(self, sql: str) -> duckdb.DuckDBPyRelation | None:
        named = [name for name in SCHEMAS if name in sql.lower() or _CATALOGUE.search(sql.lower())]
        if self.filters.device_name:
            self._read_meanings()
        for name in named:
            self._make_view(name, enriched=False)
        try:
            return self._duckdb.sql(sql)
        except duckdb.BinderException as error:
            if not any(f'"{name}"' in str(error).lower().splitlines()[0] for name in ADDED):
                raise
        self._read_meanings()
        for name in named:
            self._make_view(name, enriched=True)
        return self._duckdb.sql(sql)

    def _open(self, name: str) -> None:
        """Make the view `stored_NAME`: the published rows, as the journal will leave them."""
        if name in self._opened:
            return
        first_s, stop_s = ALWAYS if name == "sites" else self.filters.within(*self._span)
        (current, older), (added, outdated) = (
            self.snapshot.published(name, first_s, stop_s),
            self.snapshot.unpublished(name),
        )
        self._duckdb.register(f"files_{name}", current)
        self._duckdb.register(f"added_{name}", added)
        self._duckdb.register(f"outdated_{name}", pa.table({"key": outdated}))
        sql = f"FROM files_{name}"
        for index, rows in enumerate(older):
            if not index:
                self._duckdb.execute(f"CREATE OR REPLACE TEMPORARY TABLE older_{name} AS FROM added_{name} LIMIT 0")
                sql += f" UNION ALL FROM older_{name}"
            self._duckdb.from_arrow(rows).insert_into(f"older_{name}")
        if len(outdated):
            sql = (
                f"FROM ({sql}) ANTI JOIN outdated_{name} ON {SCHEMAS[name].names[0]} = key UNION ALL FROM added_{name}"
            )
        if self._span != ALWAYS:
            sql = f"FROM ({sql}) WHERE epoch(day) >= {self._span[0]} AND epoch(day) < {self._span[1]}"
        self._duckdb.sql(sql).filter(self.filters.condition(name)).create_view(f"stored_{name}")
        self._opened.add(name)

    def _make_view(self, name: str, enriched: bool) -> None:
        self._open(name)
        filters, sql = self.filters, f"SELECT * FROM stored_{name}"
        if name in ("frames", "receptions"):
            if enriched:
                added = "device, text, content::JSON AS content, mic_ok"
                sql = f"SELECT own.*, {added} FROM stored_{name} own LEFT JOIN meanings USING (frame_id)"
            sql += " WHERE frame_id IN (SELECT frame_id FROM meanings)" if filters.device_name else ""
        elif name == "positions" and (filters.gateway is not None or filters.sfs or filters.device):
            self._make_view("frames", enriched)
            sql += " WHERE frame_id IN (SELECT frame_id FROM frames)"
        self._duckdb.execute(f"CREATE OR REPLACE VIEW {name} AS {sql}")

    def _read_meanings(self) -> None:
        if self._has_meanings:
            return
        self._open("frames")
        frames = self._duckdb.sql(f"SELECT frame_id, {', '.join(READ_FROM)} FROM stored_frames ORDER BY time")
        tables = [_MEANING.append(pa.field("frame_id", pa.string())).empty_table()]
        tables += [
            self._meanings(batch).append_column("frame_id", batch["frame_id"])
            for batch in frames.to_arrow_reader(_BATCH_ROWS)
        ]
        meanings, self._has_meanings = pa.concat_tables(tables), True
        if name := self.filters.device_name:
            meanings = meanings.filter(
                pa.array([(one or "").lower() == name for one in meanings["device"].to_pylist()], pa.bool_())
            )
        self._duckdb.register("meanings", meanings)

    def _meanings(self, batch: pa.RecordBatch) -> pa.Table:
        found: list[Meaning] = list(map(self._interpreter.read, *(batch[name].to_pylist() for name in READ_FROM)))
        rows = [
            one._asdict() | {"content": one.content and json.dumps(one.content, ensure_ascii=False)} for one in found
        ]
        return pa.Table.from_pylist(rows, _MEANING)

    def _rows(self, batches: pa.RecordBatchReader, add: bool) -> Rows:
        try:
            for batch in batches:
                columns = list(map(_values, batch))
                if add:
                    columns += self._meanings(batch).to_pydict().values()
                yield from map(list, zip(*columns, strict=True))
        except (duckdb.Error, OSError, pa.ArrowException, OverflowError, ValueError, TypeError) as error:
            raise self._explained(error) from None
