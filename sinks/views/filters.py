"""Which rows of a store are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import duckdb
from duckdb import ColumnExpression, ConstantExpression, FunctionExpression

from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.rows import iso


def _moment(time: datetime) -> duckdb.Expression:
    return ConstantExpression(iso(time)).cast(duckdb.dtype("TIMESTAMPTZ"))


@dataclass(frozen=True, slots=True)
class Filters:
    since: datetime | None = None
    until: datetime | None = None
    gateway: str | None = None
    sfs: Sequence[int] = ()
    device: str | None = None  # a name, an address or a device id
    packet: str | None = None  # a `packet_id`

    def within(self, first_s: float, stop_s: float) -> tuple[float, float]:
        """Return the part of this time that is wanted, in seconds since 1970."""
        since_s = self.since.timestamp() if self.since else first_s
        until_s = self.until.timestamp() if self.until else stop_s
        return max(first_s, since_s), min(stop_s, until_s)

    def condition(self, table: str) -> duckdb.Expression:
        """Return what a table's own columns can test. Only the directory knows which frames are a device's."""
        columns = SCHEMAS[table].names
        wanted = ConstantExpression(True)
        if self.since and table != "sites":
            wanted &= ColumnExpression("time") >= _moment(self.since)
        if self.until and table != "sites":
            wanted &= ColumnExpression("time") < _moment(self.until)
        if self.gateway is not None and "gateways" in columns:
            name = ConstantExpression(self.gateway)
            wanted &= FunctionExpression("list_contains", ColumnExpression("gateways"), name)
        if self.gateway is not None and "gateway" in columns:
            wanted &= ColumnExpression("gateway") == ConstantExpression(self.gateway)
        if self.sfs and "sf" in columns:
            wanted &= ColumnExpression("sf").isin(*map(ConstantExpression, self.sfs))
        if self.packet and "packet_id" in columns:
            wanted &= ColumnExpression("packet_id") == ConstantExpression(self.packet.lower().removeprefix("0x"))
        return wanted

    def in_words(self) -> list[str]:
        """Return a phrase for each filter that is set."""
        phrases = [
            self.since and f"from {self.since:%Y-%m-%d %H:%M:%S} UTC",
            self.until and f"before {self.until:%Y-%m-%d %H:%M:%S} UTC",
            self.gateway and f"heard by the gateway {self.gateway}",
            self.sfs and f"at SF{', SF'.join(map(str, self.sfs))}",
            self.device and f"of the device {self.device}",
            self.packet and f"with the packet id {self.packet}",
        ]
        return [str(phrase) for phrase in phrases if phrase]
