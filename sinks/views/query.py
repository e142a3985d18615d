"""Ask a store questions in SQL, and print the answers."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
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
    "gateway": """SELECT gateway, count(*) AS receptions, round(median(snr_db), 1) AS median_snr_db,
        count(*) FILTER (recovered) AS recovered, min(time) AS first, max(time) AS last
        FROM receptions GROUP BY ALL ORDER BY gateway""",
    "sf": """SELECT sf, bandwidth_hz, count(*) AS frames, round(sum(airtime_s), 2) AS airtime_s,
        round(median(snr_db), 1) AS median_snr_db FROM frames GROUP BY ALL ORDER BY ALL""",
    "hour": "SELECT date_trunc('hour', time) AS hour, count(*) AS frames FROM frames GROUP BY ALL ORDER BY hour",
    # A counter that jumps far, or back, has been reset: that is not loss.
    "device": """WITH steps AS (
            SELECT coalesce(dev_addr, dev_eui, mesh_from) AS device, snr_db,
                (fcnt - lag(fcnt) OVER (PARTITION BY dev_addr ORDER BY time) + 65536) % 65536 AS step
            FROM frames WHERE coalesce(message_type, '') NOT LIKE '%down')
        SELECT device, count(*) AS frames, CAST(sum(step - 1) FILTER (step BETWEEN 1 AND 16384) AS BIGINT) AS lost,
            round(median(snr_db), 1) AS median_snr_db
        FROM steps WHERE device IS NOT NULL GROUP BY ALL ORDER BY device""",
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
        if self.sfs and table != "gaps":
            wanted &= column("sf").isin(*map(value, self.sfs))
        if self.device and table != "gaps":
            device = value(self.device.lower().removeprefix("0x").removeprefix("!"))
            wanted &= device.isin(column("dev_addr"), column("dev_eui"), column("mesh_from"))
        return wanted


def connect(address: str, filters: Filters) -> duckdb.DuckDBPyConnection:
    """With the views `frames`, `receptions` and `gaps`, already filtered."""
    location, database = Location(address), duckdb.connect()
    database.execute("SET TimeZone = 'UTC'; SET autoinstall_known_extensions = false")
    for table, schema in SCHEMAS.items():
        paths = location.files(table)
        if not paths and table == "frames":
            raise InputError(
                f"{location.address} holds no frames table: give the output folder of `serve` or `decode --out`"
            )
        for path in paths[-1:]:
            location.open(path)
        dataset = pyarrow.dataset.dataset(
            [f"{location.root}/{path}" for path in paths], schema.append(pa.field("day", pa.date32())), "parquet",
            location.filesystem, _PARTITIONING, location.root,
        )  # fmt: skip
        database.from_arrow(dataset).filter(filters.condition(table)).create_view(table)
    return database


def ask(
    database: duckdb.DuckDBPyConnection, sql: str, limit: int | None = None
) -> tuple[list[str], Iterator[list[Any]]]:
    """The names of the columns, and the rows. With a `limit`, a sort keeps only that many."""

    def explained(error: Exception) -> InputError:
        return InputError(f"{str(error).splitlines()[0]} (the tables are frames, receptions and gaps)")

    def rows(batches: pa.RecordBatchReader) -> Iterator[list[Any]]:
        try:
            for batch in batches:
                yield from map(list, zip(*(column.to_pylist() for column in batch), strict=True))
        except (duckdb.Error, OSError, pa.ArrowException) as error:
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
