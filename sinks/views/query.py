"""Ask a store questions in SQL. What payloads say is worked out here, and is never stored."""

import json
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.records import InputError
from lzn.sinks.parquet.reading import dataset, follow_joins, open_store
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.payloads.meaning import Meaning

from .filters import Filters

_MEANING = pa.schema(
    dict.fromkeys(("protocol", "device", "text", "content"), pa.string()) | {"mic_ok": pa.bool_()}
)  # as Meaning
#: The columns that `frames` and `receptions` have beyond the stored ones.
ADDED = ["sync_time_ns", *_MEANING.names]
_BATCH_ROWS = 50_000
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


def _explained(error: Exception) -> InputError:
    return InputError(f"{str(error).splitlines()[0]} (the tables are {', '.join(SCHEMAS)})")


def _has_whole_frames(schema: pa.Schema) -> bool:
    """As they are stored, and with room for the ADDED columns."""
    types, stored = dict(zip(schema.names, schema.types, strict=True)), SCHEMAS["frames"]
    as_stored = all(types.get(name) == stored.field(name).type for name in (*READ_FROM, "frame_id", "time"))
    return as_stored and len(types) == len(schema) and types.keys().isdisjoint(ADDED)


class Database:
    """A view of each table, already filtered."""

    def __init__(self, address: str, filters: Filters, keys: Keys | None = None) -> None:
        self.location, self._filters, self._duckdb = open_store(address), filters, duckdb.connect()
        self._interpreter = follow_joins(self.location, Interpreter(keys))
        self._duckdb.execute("SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
        self._has_meanings = False
        for table in SCHEMAS:
            rows = self._duckdb.from_arrow(dataset(self.location, table))
            rows.filter(filters.condition(table)).create_view(f"stored_{table}")
        if filters.device_name:
            self._read_meanings()
        self._make_views(enriched=False)

    def ask(self, sql: str, limit: int | None = None) -> tuple[list[str], Rows]:
        """The names of the columns, and the rows. With a `limit`, a sort keeps only that many.

        The ADDED columns take a pass over all frames, so they are there only for SQL that cannot do without them.
        An answer that has whole frames gets them afterwards.
        """
        try:
            if (answer := self._bind(sql)) is None:  # such as COPY
                return [], iter([])
            reader = (answer if limit is None else answer.limit(limit)).to_arrow_reader(_BATCH_ROWS)
        except duckdb.Error as error:
            raise _explained(error) from None
        whole = _has_whole_frames(reader.schema)
        return reader.schema.names + ADDED * whole, self._rows(reader, whole)

    def wanted(self, frames: pa.Table) -> Rows:
        """Those of these rows of `frames` that pass the filters, with the ADDED columns."""
        passed = self._duckdb.from_arrow(frames).filter(self._filters.condition("frames")).to_arrow_reader()
        name, place = self._filters.device_name, len(frames.schema) + ADDED.index("device")
        return (row for row in self._rows(passed, True) if name in (None, (row[place] or "").lower()))

    def _bind(self, sql: str) -> duckdb.DuckDBPyRelation | None:
        try:
            return self._duckdb.sql(sql)
        except duckdb.BinderException as error:
            if not any(f'"{name}"' in str(error).lower().splitlines()[0] for name in ADDED):
                raise
        self._read_meanings()
        self._make_views(enriched=True)
        return self._duckdb.sql(sql)

    def _make_views(self, enriched: bool) -> None:
        filters = self._filters
        named = "frame_id IN (SELECT frame_id FROM meanings)" if filters.device_name else "true"
        of_frames = filters.gateway is not None or filters.sfs or filters.device
        times = {
            "frames": "(SELECT frame_id, time, min(sync_time_ns) AS sync_time_ns FROM stored_timings GROUP BY ALL) t "
            "USING (frame_id, time)",
            "receptions": "(SELECT reception_id, sync_time_ns FROM stored_timings) t USING (reception_id)",
        }
        for table, schema in SCHEMAS.items():
            sql = f"SELECT * FROM stored_{table}"
            if table in times and enriched:
                sql = (
                    f"SELECT own.*, sync_time_ns, protocol, device, text, content::JSON AS content, mic_ok "
                    f"FROM stored_{table} own LEFT JOIN {times[table]} LEFT JOIN meanings USING (frame_id)"
                )
            if table in times:
                sql += f" WHERE {named}"
            elif "frame_id" in schema.names and of_frames:
                sql += " WHERE frame_id IN (SELECT frame_id FROM frames)"
            self._duckdb.execute(f"CREATE OR REPLACE VIEW {table} AS {sql}")

    def _read_meanings(self) -> None:
        if self._has_meanings:
            return
        frames = self._duckdb.sql(f"SELECT frame_id, {', '.join(READ_FROM)} FROM stored_frames ORDER BY time")
        tables = [_MEANING.append(pa.field("frame_id", pa.string())).empty_table()]
        tables += [
            self._meanings(batch).append_column("frame_id", batch["frame_id"])
            for batch in frames.to_arrow_reader(_BATCH_ROWS)
        ]
        meanings, self._has_meanings = pa.concat_tables(tables), True
        if name := self._filters.device_name:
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

    def _sync_times(self, batch: pa.RecordBatch) -> list[int | None]:
        """A frame has that of the reception which gave it its time."""
        key = ["reception_id"] if "reception_id" in batch.schema.names else ["frame_id", "time"]
        if not (ends := pc.min_max(batch["time"]))["min"].is_valid:
            return [None] * len(batch)
        during = (pc.field("time") >= ends["min"]) & (pc.field("time") <= ends["max"])
        during &= pc.field("frame_id").isin(batch["frame_id"])
        timings = dataset(self.location, "timings").to_table([*key, "sync_time_ns"], during, use_threads=False)
        known = {row[:-1]: row[-1] for row in zip(*(one.to_pylist() for one in timings.columns), strict=True)}
        return [known.get(row) for row in zip(*(batch[name].to_pylist() for name in key), strict=True)]

    def _rows(self, batches: pa.RecordBatchReader, add: bool) -> Rows:
        try:
            for batch in batches:
                columns = list(map(_values, batch))
                if add:
                    columns += [self._sync_times(batch), *self._meanings(batch).to_pydict().values()]
                yield from map(list, zip(*columns, strict=True))
        except (duckdb.Error, OSError, pa.ArrowException, OverflowError, ValueError, TypeError) as error:
            raise _explained(error) from None
