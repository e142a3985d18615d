"""Ask a store questions in SQL. What payloads say is worked out here, and is never stored."""

import functools
import json
import math
import re
import secrets
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from lzn.pipeline.records import InputError
from lzn.sinks.parquet.reading import SmallFiles, Snapshot, follow_joins, open_store
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.payloads.meaning import Meaning
from lzn.sinks.rows import iso

from .directory import DeviceFilter, Directory, with_device_ids
from .filters import Filters
from .senders import COLUMNS
from .shared import shared_views

_MEANING = pa.schema(dict.fromkeys(("device", "text", "content"), pa.string()) | {"mic_ok": pa.bool_()})  # as Meaning
#: The columns that `frames` and `receptions` have beyond the stored ones.
ADDED = _MEANING.names
_KEPT_COLUMNS = (*COLUMNS, "snr_db", "hops", "gateways", "bandwidth_hz", "length")
_BATCH_ROWS = 50_000
_CATALOGUE = re.compile(r"\b(show|information_schema|duckdb_\w+|pragma|export)\b")
_SHARED_NAME = re.compile(r"\blzn_\w+")
_ANY_SF = "_any_sf"
_WITH_IDS = "_with_ids"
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
    """Tell whether an answer has frames as they are stored, with room for the ADDED columns."""
    types = dict(zip(schema.names, schema.types, strict=True))
    stored = SCHEMAS["frames"]
    as_stored = all(types.get(name) == stored.field(name).type for name in (*READ_FROM, "frame_id", "time"))
    return as_stored and len(types) == len(schema) and types.keys().isdisjoint(ADDED)


class Memory:
    """This is what one reader of a store keeps from one question to the next.

    If it `lasts`, it keeps small files too. `most_bytes` limits the memory of each question's SQL.
    """

    def __init__(self, address: str, keys: Keys | None = None, lasts: bool = False, most_bytes: float = 0) -> None:
        self.location = open_store(address)
        self._keys = keys or Keys()
        self.most_bytes = most_bytes
        self.interpreter = follow_joins(self.location, Interpreter(self._keys))
        self.small_files = SmallFiles() if lasts else None

    @functools.cached_property
    def directory(self) -> Directory:
        return Directory(self.location, self._keys)


class Database:
    """It has a view of each table, already filtered, and the views that summaries share.

    A table's files are looked at only when SQL names it.
    """

    def __init__(self, memory: Memory, filters: Filters, snapshot: Snapshot | None = None) -> None:
        self.filters = filters
        self._memory = memory
        self.snapshot = snapshot or Snapshot(memory.location, memory.small_files)
        self._duckdb = duckdb.connect()
        self._duckdb.execute("SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
        if memory.most_bytes:
            spill = Path(tempfile.gettempdir(), f"lzn-{secrets.token_hex(8)}")  # DuckDB makes it only if it needs it
            self._duckdb.execute("SET memory_limit = $1", [f"{memory.most_bytes:.0f}B"])
            self._duckdb.execute("SET temp_directory = $1", [str(spill)])
        bounds = pa.array([filters.since, filters.until], SCHEMAS["frames"].field("time").type)
        self._duckdb.register("lzn_span", pa.table({"since": bounds[:1], "until": bounds[1:]}))
        self.narrow(ALWAYS)

    def close(self) -> None:
        self._duckdb.close()

    def narrow(self, span: Span) -> None:
        """Answer from only this span of time from here on. Rows without a time lie at 0."""
        self._span = span
        self._has_meanings = False
        self._made: set[str] = set()

    def ask(self, sql: str, limit: int | None = None) -> tuple[list[str], Rows]:
        """Return the names of the columns, and the rows. With a `limit`, a sort keeps only that many.

        The ADDED columns take a pass over all frames, so they are there only for SQL that cannot do without them. An
        answer that has whole frames gets them afterwards.
        """
        try:
            if (answer := self._bind(sql)) is None:  # such as COPY
                return [], iter([])
            reader = (answer if limit is None else answer.limit(limit)).to_arrow_reader(_BATCH_ROWS)
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            raise self._explained(error) from None
        whole = _has_whole_frames(reader.schema)
        return reader.schema.names + ADDED * whole, self._rows(reader, whole)

    def rows(self, sql: str, limit: int | None = None) -> list[dict[str, Any]]:
        """Return the answer's rows, each by its columns' names."""
        names, rows = self.ask(sql, limit)
        return [dict(zip(names, row, strict=True)) for row in rows]

    def register(self, name: str, table: pa.Table) -> None:
        """Let SQL read this table. Values from outside reach a question only in this way, and never as its text."""
        self._duckdb.register(name, table)

    def keep(self, name: str) -> None:
        """Read a table's wanted rows only once, for a few rows among many that several questions will ask about."""
        self._filtered(name, self.filters).select(", ".join(_KEPT_COLUMNS)).create(f"kept_{name}")
        for view in (f"wanted_{name}", f"lzn_{name}{_ANY_SF}"):
            self._duckdb.execute(f"CREATE OR REPLACE VIEW {view} AS FROM kept_{name}")
            self._made.add(view)

    def device_name(self) -> str | None:
        """Return the name of the device that is asked about, if one is known."""
        self._fill_directory()
        named = self._duckdb.sql("SELECT name FROM lzn_devices WHERE device_id = $1", params=[self.filters.device])
        return next((name for (name,) in named.fetchall()), None)

    def wanted(self, frames: pa.Table) -> Rows:
        """Return those of these rows of `frames` that pass the filters, with the ADDED columns."""
        passed = self._duckdb.from_arrow(frames).filter(self.filters.condition("frames")).to_arrow_reader()
        names = [*frames.schema.names, *ADDED]
        device = self._device
        rows = self._rows(passed, True)
        return (row for row in rows if not device or device.passes(dict(zip(names, row, strict=True))))

    @functools.cached_property
    def _device(self) -> DeviceFilter | None:
        if not self.filters.device:
            return None
        self._fill_directory()
        return DeviceFilter(self._duckdb, self.filters.device)

    @functools.cached_property
    def _has_claims(self) -> bool:
        self._fill_directory()
        return bool(self._duckdb.sql("FROM lzn_claims LIMIT 1").fetchall())

    def _fill_directory(self) -> None:
        if not self._duckdb.sql("FROM duckdb_tables() WHERE table_name = 'lzn_claims'").fetchall():
            self._memory.directory.fill(self._duckdb, self.snapshot, self.filters)

    def _explained(self, error: Exception) -> InputError:
        is_the_sql = isinstance(error, duckdb.ProgrammingError) and not isinstance(error, duckdb.InvalidInputException)
        damage = None if is_the_sql else self.snapshot.explain(error)
        return damage or InputError(f"{str(error).splitlines()[0]} (the tables are {', '.join(SCHEMAS)})")

    def _bind(self, sql: str) -> duckdb.DuckDBPyRelation | None:
        named = [name for name in SCHEMAS if re.search(rf"\b{name}\b", sql.lower()) or _CATALOGUE.search(sql.lower())]
        for name in named:
            self._make_view(name, enriched=False)
        self._make_shared(sql)
        try:
            return self._duckdb.sql(sql)
        except duckdb.BinderException as error:
            if not any(f'"{name}"' in str(error).lower().splitlines()[0] for name in ADDED):
                raise
        self._read_meanings()
        for name in named:
            self._make_view(name, enriched=True)
        return self._duckdb.sql(sql)

    def _make_shared(self, sql: str) -> None:
        """Make the views that this SQL names, and first those that they name."""
        for name in dict.fromkeys(_SHARED_NAME.findall(sql)):
            if name in self._made:
                continue
            if name in ("lzn_devices", "lzn_readings", "lzn_recent"):
                self._fill_directory()
            elif name == "lzn_health_before":
                self._register_health_before()
            elif name.endswith((_ANY_SF, _WITH_IDS)):
                self._make_variant(name)
            elif name in (shared := shared_views(by_gateway=self.filters.gateway is not None)):
                self._bind(shared[name].sql)
                kind = "TEMPORARY TABLE" if shared[name].is_kept else "VIEW"
                self._duckdb.execute(f"CREATE OR REPLACE {kind} {name} AS {shared[name].sql}")
            self._made.add(name)

    def _make_variant(self, name: str) -> None:
        """Make `lzn_VIEW_with_ids`, which has each row's `device_id`, or `lzn_TABLE_any_sf`."""
        if name.endswith(_ANY_SF):
            self._filtered(name.removeprefix("lzn_").removesuffix(_ANY_SF), replace(self.filters, sfs=())).create_view(
                name
            )
            return
        plain = name.removesuffix(_WITH_IDS)
        plain = plain.removeprefix("lzn_") if plain.removeprefix("lzn_") in SCHEMAS else plain
        self._bind(f"FROM {plain}")
        self._duckdb.execute(f"CREATE OR REPLACE VIEW {name} AS {with_device_ids(plain, self._has_claims)}")

    def _register_health_before(self) -> None:
        """Add the last health files before the wanted time, which tell which gateways were there already."""
        table = self.snapshot.tables["health"]
        first_s = self.filters.within(0, math.inf)[0]
        days_s = [day_s for day_s in table.days_s() if day_s < first_s][-2:]
        files = [file for day_s in days_s for file in table.files_of(day_s) if file.first_s < first_s][-4:]
        rows = pa.concat_tables([table.schema.empty_table(), *(table.read(file, (1, first_s)) for file in files)])
        self._duckdb.register("lzn_health_before", rows)

    def _open(self, name: str) -> None:
        """Make the view `stored_NAME`: the published rows, as the journal will leave them."""
        if f"stored_{name}" in self._made:
            return
        first_s, stop_s = ALWAYS if name == "sites" else self.filters.within(*self._span)
        current, older, in_memory = self.snapshot.published(name, first_s, stop_s)
        added, outdated = self.snapshot.unpublished(name)
        for prefix, rows in {"files": current, "held": in_memory, "added": added}.items():
            self._duckdb.register(f"{prefix}_{name}", rows)
        self._duckdb.register(f"outdated_{name}", pa.table({"key": outdated}))
        sql = f"FROM files_{name}" + f" UNION ALL FROM held_{name}" * bool(len(in_memory))
        for index, rows in enumerate(older):
            if not index:
                self._duckdb.execute(f"CREATE OR REPLACE TEMPORARY TABLE older_{name} AS FROM added_{name} LIMIT 0")
                sql += f" UNION ALL FROM older_{name}"
            self._duckdb.from_arrow(rows).insert_into(f"older_{name}")
        if len(outdated):
            key = SCHEMAS[name].names[0]
            sql = f"FROM ({sql}) ANTI JOIN outdated_{name} ON {key} = key UNION ALL FROM added_{name}"
        if self._span != ALWAYS and name != "sites":
            first, stop = (f"TIMESTAMPTZ '{iso(datetime.fromtimestamp(time_s, UTC))}'" for time_s in self._span)
            sql = f"FROM ({sql}) WHERE " + (
                f"time >= {first} AND time < {stop}" if self._span[0] else f"coalesce(time < {stop}, true)"
            )
        self._duckdb.execute(f"CREATE OR REPLACE VIEW stored_{name} AS {sql}")
        self._made.add(f"stored_{name}")

    def _filtered(self, name: str, filters: Filters) -> duckdb.DuckDBPyRelation:
        self._open(name)
        rows = self._duckdb.view(f"stored_{name}").filter(filters.condition(name))
        if name not in ("frames", "receptions") or not (device := self._device):
            return rows
        rows.filter(device.roughly()).create_view(rough := f"rough_{name}_{len(filters.sfs)}")
        with_ids = self._duckdb.sql(with_device_ids(rough, self._has_claims))
        return with_ids.filter(device.exactly()).select("* EXCLUDE (device_id)")

    def _make_view(self, name: str, enriched: bool) -> None:
        filters = self.filters
        sql = f"SELECT * FROM wanted_{name}"
        if f"wanted_{name}" not in self._made:
            self._filtered(name, filters).create_view(f"wanted_{name}")
            self._made.add(f"wanted_{name}")
        if name in ("frames", "receptions") and enriched:
            added = "device, text, content::JSON AS content, mic_ok"
            sql = f"SELECT own.*, {added} FROM wanted_{name} own LEFT JOIN meanings USING (frame_id)"
        elif name == "positions" and (filters.gateway is not None or filters.sfs or filters.device or filters.packet):
            self._make_view("frames", enriched)
            sql += " WHERE frame_id IN (SELECT frame_id FROM frames)"
        self._duckdb.execute(f"CREATE OR REPLACE VIEW {name} AS {sql}")

    def _read_meanings(self) -> None:
        if self._has_meanings:
            return
        self._make_view("frames", enriched=False)
        frames = self._duckdb.sql(f"SELECT frame_id, {', '.join(READ_FROM)} FROM frames ORDER BY time")
        tables = [_MEANING.append(pa.field("frame_id", pa.string())).empty_table()]
        tables += [
            self._meanings(batch).append_column("frame_id", batch["frame_id"])
            for batch in frames.to_arrow_reader(_BATCH_ROWS)
        ]
        self._duckdb.register("meanings", pa.concat_tables(tables))
        self._has_meanings = True

    def _meanings(self, batch: pa.RecordBatch) -> pa.Table:
        found: list[Meaning] = list(
            map(self._memory.interpreter.read, *(batch[name].to_pylist() for name in READ_FROM))
        )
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


def unknown_gateway(memory: Memory, filters: Filters) -> str | None:
    """Return what to tell a user who has asked for a gateway that the store does not have."""
    if filters.gateway is None:
        return None
    names = "SELECT gateway FROM receptions UNION {} SELECT gateway FROM health"
    for own in (Filters(filters.since, filters.until, filters.gateway), Filters(gateway=filters.gateway)):
        if Database(memory, own).rows(names.format("ALL"), limit=1):
            return None
    known = [row["gateway"] for row in Database(memory, Filters()).rows(f"{names.format('')} ORDER BY 1", limit=20)]
    return f"the store has no gateway {filters.gateway!r}: choose from {', '.join(map(repr, known)) or 'none'}"
