"""Ask a store questions in SQL, and print the answers."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import IO, Any

import duckdb
import pyarrow as pa
import pyarrow.dataset

from lzn.pipeline.records import InputError
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.rows import iso, printable, to_json

LISTING = "SELECT time, frequency_hz, sf, snr_db, crc, gateways, payload FROM frames ORDER BY time"
SUMMARIES = {
    "gateway": """WITH heard AS (
            SELECT gateway, count(*) AS receptions, round(median(snr_db), 1) AS median_snr_db,
                count(*) FILTER (recovered) AS recovered, min(time) AS first, max(time) AS last
            FROM receptions GROUP BY ALL),
        watched AS (
            SELECT gateway, arg_max(state, time) AS state, round(median(noise_dbfs), 1) AS noise_dbfs,
                round(100 * least(sum(signal_s) / greatest(sum(duration_s), 1e-3), 1), 1) AS uptime_percent
            FROM health GROUP BY ALL)
        SELECT * REPLACE (coalesce(receptions, 0) AS receptions, coalesce(recovered, 0) AS recovered)
        FROM heard FULL JOIN watched USING (gateway) ORDER BY gateway""",
    "sf": """SELECT sf, bandwidth_hz, count(*) AS frames, round(sum(airtime_s), 2) AS airtime_s,
        round(median(snr_db), 1) AS median_snr_db FROM frames GROUP BY ALL ORDER BY ALL""",
    "hour": "SELECT date_trunc('hour', time) AS hour, count(*) AS frames FROM frames GROUP BY ALL ORDER BY hour",
    # A copy of a recent frame says nothing of loss, and a counter may come a little late. One that jumps further back,
    # or back to 0, or far ahead, has been reset, and starts a new run.
    "device": """WITH named AS (SELECT coalesce(dev_addr, dev_eui, mesh_from) AS device, * FROM frames),
        uplinks AS (
            SELECT device, time, snr_db, fcnt,
                epoch(time) - epoch(lag(time) OVER (PARTITION BY device, payload ORDER BY time)) < 60 AS again
            FROM named WHERE coalesce(message_type, '') NOT LIKE '%down' AND device IS NOT NULL),
        steps AS (
            SELECT device, time, fcnt,
                (fcnt - lag(fcnt) OVER (PARTITION BY device ORDER BY time) + 98304) % 65536 - 32768 AS step
            FROM uplinks WHERE fcnt IS NOT NULL AND again IS NOT TRUE),
        counted AS (
            SELECT device, sum(coalesce(step, 0)) OVER so_far AS counter,
                count(*) FILTER (step NOT BETWEEN -8 AND 16384 OR (step < 0 AND fcnt = 0)) OVER so_far AS run
            FROM steps WINDOW so_far AS (PARTITION BY device ORDER BY time)),
        runs AS (
            SELECT device, max(counter) - min(counter) + 1 - count(DISTINCT counter) AS lost
            FROM counted GROUP BY device, run)
        SELECT device, count(*) AS frames,
            (SELECT CAST(sum(lost) AS BIGINT) FROM runs WHERE runs.device = uplinks.device) AS lost,
            round(median(snr_db), 1) AS median_snr_db, max(time) AS last_seen
        FROM uplinks GROUP BY device ORDER BY device""",
}
_PARTITIONING = pyarrow.dataset.partitioning(pa.schema({"day": pa.date32()}), flavor="hive")
_HEX_COLUMNS = {"frame_id", "reception_id", "dev_addr", "dev_eui", "mesh_from", "mesh_to", "device"}
_FORMULA = re.compile(r"\s*[=+\-@]")
_TABLE_ROWS = 1000  # that set the columns' widths


@dataclass(frozen=True, slots=True)
class Filters:
    since: datetime | None = None
    until: datetime | None = None
    gateway: str | None = None
    sfs: Sequence[int] = ()
    device: str | None = None

    def condition(self, table: str) -> duckdb.Expression:
        column, value, function = (
            duckdb.ColumnExpression,
            duckdb.ConstantExpression,
            duckdb.FunctionExpression,
        )
        wanted = value(True)
        if self.since:
            wanted &= column("time") >= value(iso(self.since)).cast(duckdb.dtype("TIMESTAMPTZ"))
        if self.until:
            wanted &= column("time") < value(iso(self.until)).cast(duckdb.dtype("TIMESTAMPTZ"))
        if self.gateway is not None and table == "frames":
            wanted &= function("list_contains", column("gateways"), value(self.gateway))
        elif self.gateway is not None:
            wanted &= column("gateway") == value(self.gateway)
        if self.sfs and table in ("frames", "receptions"):
            wanted &= column("sf").isin(*map(value, self.sfs))
        if self.device and table in ("frames", "receptions"):
            device = value(self.device.lower().removeprefix("0x").removeprefix("!"))
            wanted &= device.isin(column("dev_addr"), column("dev_eui"), column("mesh_from"))
        return wanted


def connect(address: str, filters: Filters) -> duckdb.DuckDBPyConnection:
    """With the views `frames`, `receptions`, `gaps` and `health`, already filtered."""
    location, database = Location(address), duckdb.connect()
    database.execute("SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
    for table, schema in SCHEMAS.items():
        paths = location.files(table)
        if not paths and table == "frames":
            raise InputError(
                f"{location.address} holds no frames table: give the output folder of `serve` or `decode --out`"
            )
        for path in list(paths)[-1:]:
            location.open(path)
        dataset = pyarrow.dataset.dataset(
            [f"{location.root}/{path}" for path in paths], schema.append(pa.field("day", pa.date32())), "parquet",
            location.filesystem, _PARTITIONING, location.root,
        )  # fmt: skip
        database.from_arrow(dataset).filter(filters.condition(table)).create_view(table)
    return database


def _values(column: pa.Array) -> list[Any]:
    return _with_intervals_as_text(column.to_pylist()) if "interval" in str(column.type) else column.to_pylist()


def _with_intervals_as_text(value: Any) -> Any:
    if isinstance(value, pa.MonthDayNano):
        span = timedelta(days=value.days, microseconds=value.nanoseconds // 1000)
        return f"{value.months} months, " * bool(value.months) + (f"-{-span}" if span.days < 0 else str(span))
    if isinstance(value, dict):
        return {key: _with_intervals_as_text(one) for key, one in value.items()}
    return list(map(_with_intervals_as_text, value)) if isinstance(value, list) else value


def ask(
    database: duckdb.DuckDBPyConnection, sql: str, limit: int | None = None
) -> tuple[list[str], Iterator[list[Any]]]:
    """The names of the columns, and the rows. With a `limit`, a sort keeps only that many."""

    def explained(error: Exception) -> InputError:
        return InputError(f"{str(error).splitlines()[0]} (the tables are frames, receptions, gaps and health)")

    def rows(batches: pa.RecordBatchReader) -> Iterator[list[Any]]:
        try:
            for batch in batches:
                yield from map(list, zip(*map(_values, batch), strict=True))
        except (duckdb.Error, OSError, pa.ArrowException, OverflowError, ValueError) as error:
            raise explained(error) from None

    try:
        answer = database.sql(sql)
        if answer is None:  # such as COPY
            return [], iter([])
        reader = (answer if limit is None else answer.limit(limit)).to_arrow_reader()
    except duckdb.Error as error:
        raise explained(error) from None
    return reader.schema.names, rows(reader)


def as_text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    if isinstance(value, float):
        return f"{value:.15g}"
    return (
        ""
        if value is None
        else value.hex()
        if isinstance(value, bytes)
        else iso(value)
        if isinstance(value, datetime)
        else str(value)
    )


def _cell(name: str, value: Any) -> str:
    """A spreadsheet must read no text as a formula, and no hex as a number."""
    text = printable(as_text(value))
    if text and (isinstance(value, bytes) or name in _HEX_COLUMNS):
        return f"0x{text}"
    return f"'{text}" if isinstance(value, str | list | dict) and _FORMULA.match(text) else text


def show(names: list[str], rows: Iterator[list[Any]], style: str, file: IO[str]) -> None:
    """`style` is "table", "csv" or "json"."""
    if style == "json":
        for row in rows:
            finite = [None if isinstance(value, float) and value - value != 0 else value for value in row]
            print(to_json(dict(zip(names, finite, strict=True))), file=file)
    elif style == "csv":
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_MINIMAL)
        writer.writerow(_cell("", name) for name in names)
        writer.writerows(map(_cell, names, row) for row in rows)
    else:
        lines = ([printable(as_text(value)) for value in row] for row in rows)
        head = [
            list(map(printable, names)),
            *(line for _, line in zip(range(_TABLE_ROWS), lines, strict=False)),
        ]
        widths = [max(map(len, column)) for column in zip(*head, strict=True)]
        for part in (head, lines):
            for line in part:
                print("  ".join(map(str.ljust, line, widths)).rstrip(), file=file)
