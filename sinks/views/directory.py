"""Who is who in a store. A device has one id through renames and rejoins.

The id is `PROTOCOL:ADDRESS`. It is `PROTOCOL:=NAME` for a LoRaWAN device whose keys are given, and for the sender of
a MeshCore text whom no advert names.
"""

import math
import re
from collections.abc import Hashable
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.reading import Snapshot, follow_joins
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.payloads.keys import Keys

from .filters import Filters
from .senders import COLUMNS, SenderReader, Senders, with_names

#: Names, places and rhythms are looked for so far beyond the time that is asked about.
REACH_S = 30 * DAY_S
_DAYS_KEPT = 400
_ADDRESS = re.compile(r"(?:0x|!)?([0-9a-f]{8}|[0-9a-f]{16})")

# `lzn_claims` says from when on a handle is another device's than its address alone would say.
_TABLES = """
CREATE OR REPLACE TEMPORARY TABLE lzn_readings AS
    WITH adverts AS (
        SELECT name, min(handle) AS address FROM readings WHERE protocol = 'meshcore' AND handle_column = 'address'
        GROUP BY name HAVING count(DISTINCT handle) = 1)
    SELECT readings.*, protocol || ':' || CASE
        WHEN protocol = 'lorawan' AND name IS NOT NULL THEN '=' || name
        WHEN handle_column = 'address' THEN handle
        ELSE coalesce(adverts.address, '=' || name) END AS device_id
    FROM readings LEFT JOIN adverts USING (name);
CREATE OR REPLACE TEMPORARY TABLE lzn_claims AS
    SELECT protocol, handle, handle_column, device_id,
        if(lag(device_id) OVER in_turn IS NULL, '-infinity', coalesce(time, '-infinity')) AS since
    FROM lzn_readings WHERE device_id IS NOT NULL AND (protocol = 'lorawan' OR handle_column != 'address')
    WINDOW in_turn AS (PARTITION BY protocol, handle ORDER BY time)
    QUALIFY device_id IS DISTINCT FROM lag(device_id) OVER in_turn;
CREATE OR REPLACE TEMPORARY TABLE lzn_devices AS
    SELECT device_id, any_value(protocol) AS protocol, arg_max(name, coalesce(time, '-infinity')) AS name,
        arg_max([latitude, longitude], coalesce(time, '-infinity'))
            FILTER (latitude IS NOT NULL AND coalesce(time < (SELECT until FROM lzn_span), true)) AS place,
        bool_or(is_keyed) AS is_keyed
    FROM (SELECT *, false AS is_keyed FROM lzn_readings UNION ALL BY NAME
        SELECT 'lorawan:=' || name AS device_id, 'lorawan' AS protocol, name, true AS is_keyed FROM keyed)
    WHERE device_id IS NOT NULL GROUP BY device_id"""


def with_device_ids(view: str, has_claims: bool) -> str:
    """Return SQL that gives a view of frames or receptions the column `device_id`."""
    if not has_claims:
        return f"SELECT *, protocol || ':' || address AS device_id FROM {view}"
    handle = "coalesce(own.address, own.packet_id, own.frame_id)" if view != "lzn_recent" else "own.address"
    return f"""SELECT own.*, coalesce(claim.device_id, own.protocol || ':' || own.address) AS device_id
        FROM {view} own ASOF LEFT JOIN lzn_claims claim
        ON claim.protocol = own.protocol AND claim.handle = {handle} AND coalesce(own.time, 'epoch') >= claim.since"""


class Directory:
    """This finds the names and ids of a store's devices.

    It remembers what it has read of each day, for as long as that day's files stay the same.
    """

    def __init__(self, location: Location, keys: Keys) -> None:
        self._keys = with_names(keys)
        self._reader = SenderReader(follow_joins(location, Interpreter(self._keys)))
        self._days: dict[tuple[int, float], tuple[Hashable, Senders]] = {}

    def fill(self, connection: duckdb.DuckDBPyConnection, snapshot: Snapshot, filters: Filters) -> None:
        """Make the tables `lzn_readings`, `lzn_claims`, `lzn_devices` and `lzn_recent` for the time that is wanted."""
        first_s, stop_s = filters.within(0, math.inf)
        days_s = [one for one in snapshot.tables["frames"].days_s() if first_s - REACH_S < one < stop_s + REACH_S]
        parts = [self._of_day(snapshot, day_s, math.inf) for day_s in days_s]
        parts += [self._of_day(snapshot, day_s, stop_s) for day_s in days_s if day_s < stop_s < day_s + DAY_S]
        parts.append(self._reader.read(snapshot.unpublished("frames")[0].select(COLUMNS)))
        connection.register("readings", pa.concat_tables(part.readings for part in parts))
        connection.register("lzn_recent", pa.concat_tables(part.recent for part in parts))
        names = pa.array([device.name for device in self._keys.lorawan], pa.string())
        connection.register("keyed", pa.table({"name": names}))
        connection.execute(_TABLES)

    def _of_day(self, snapshot: Snapshot, day_s: int, stop_s: float) -> Senders:
        files = tuple(snapshot.tables["frames"].files_of(day_s))
        known_files, senders = self._days.pop((day_s, stop_s), (None, None))
        if senders is None or known_files != files:
            rows = snapshot.day("frames", day_s, COLUMNS)
            if stop_s < math.inf:
                stop = pa.scalar(datetime.fromtimestamp(stop_s, UTC), SCHEMAS["frames"].field("time").type)
                rows = rows.filter(pc.field("time") < stop)
            senders = self._reader.read(rows)
        self._days[day_s, stop_s] = files, senders
        if len(self._days) > _DAYS_KEPT:
            del self._days[next(iter(self._days))]
        return senders


class DeviceFilter:
    """This selects the frames of the devices that a text means.

    It may be any name that one has had, an address, or an id.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection, text: str) -> None:
        self._text = text.lower()
        match = _ADDRESS.fullmatch(text.lower())
        protocol, _, rest = text.partition(":")
        self.is_id = protocol in ("lorawan", "meshtastic", "meshcore", "meshcom", "aprs") and bool(rest)
        typed = (
            [] if self.is_id else [match[1]] if match else sorted({text, text.upper()})
        )  # a call sign has no other name
        named = "SELECT DISTINCT device_id FROM lzn_readings WHERE lower(name) = $1 OR list_contains($2, handle)"
        ids = [text] if self.is_id else [one for (one,) in connection.execute(named, [self._text, typed]).fetchall()]
        claims = "SELECT DISTINCT handle_column, handle FROM lzn_claims WHERE list_contains($1, device_id)"
        handles = [("address", one) for one in (*typed, *(one.partition(":")[2] for one in ids if one))]
        handles += connection.execute(claims, [ids]).fetchall()
        # A join accept has no address. To look for its frame id is slow, so the page, which gives ids, goes without.
        self._handles = {
            column: [handle for own, handle in handles if own == column]
            for column in {column for column, _ in handles} - ({"frame_id"} if self.is_id else set())
        }
        self._ids = [one for one in ids if one]
        self._typed = typed

    def roughly(self) -> duckdb.Expression:
        """Return a test that a scan can make at once. An address that two devices share passes it for both."""
        first, *others = (_is_one_of(column, handles) for column, handles in self._handles.items())
        for other in others:
            first |= other
        return first

    def exactly(self) -> duckdb.Expression:
        """Return the test for rows that have their `device_id`."""
        return _is_one_of("device_id", self._ids) | _is_one_of("address", self._typed)

    def passes(self, row: dict[str, object]) -> bool:
        """Tell whether a frame that has come since is wanted, by its address or by the name that it gives."""
        return row["address"] in self._handles["address"] or str(row["device"] or "").lower() == self._text


def _is_one_of(column: str, values: list[str]) -> duckdb.Expression:
    constants = map(duckdb.ConstantExpression, values)
    return duckdb.ColumnExpression(column).isin(*constants) if values else duckdb.ConstantExpression(False)
