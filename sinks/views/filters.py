"""Which rows of a store are wanted."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import duckdb
from duckdb import ColumnExpression, ConstantExpression, FunctionExpression

from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.rows import iso

_ADDRESS = re.compile(r"(?:0x|!)?([0-9a-f]{8}|[0-9a-f]{16})")


@dataclass(frozen=True, slots=True)
class Filters:
    since: datetime | None = None
    until: datetime | None = None
    gateway: str | None = None
    sfs: Sequence[int] = ()
    device: str | None = None

    @property
    def device_name(self) -> str | None:
        """In lower case. Only a frame's meaning can tell it, so `condition` does not."""
        return self.device.lower() if self.device and not _ADDRESS.fullmatch(self.device.lower()) else None

    def within(self, first_s: float, stop_s: float) -> tuple[float, float]:
        """Return the part of this time that is wanted, in seconds since 1970."""
        since_s, until_s = (
            self.since.timestamp() if self.since else first_s,
            self.until.timestamp() if self.until else stop_s,
        )
        return max(first_s, since_s), min(stop_s, until_s)

    def condition(self, table: str) -> duckdb.Expression:
        """As far as the table's own columns go."""
        columns, wanted = SCHEMAS[table].names, ConstantExpression(True)
        if self.since and table != "sites":
            wanted &= ColumnExpression("time") >= ConstantExpression(iso(self.since)).cast(duckdb.dtype("TIMESTAMPTZ"))
        if self.until and table != "sites":
            wanted &= ColumnExpression("time") < ConstantExpression(iso(self.until)).cast(duckdb.dtype("TIMESTAMPTZ"))
        if self.gateway is not None and "gateways" in columns:
            wanted &= FunctionExpression(
                "list_contains", ColumnExpression("gateways"), ConstantExpression(self.gateway)
            )
        if self.gateway is not None and "gateway" in columns:
            wanted &= ColumnExpression("gateway") == ConstantExpression(self.gateway)
        if self.sfs and "sf" in columns:
            wanted &= ColumnExpression("sf").isin(*map(ConstantExpression, self.sfs))
        if "dev_addr" in columns and (address := _ADDRESS.fullmatch((self.device or "").lower())):
            wanted &= ConstantExpression(address[1]) == ColumnExpression("address")
        return wanted
