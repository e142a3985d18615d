"""Read from one day's frames who sent them. Only a few of them have to be decrypted for that."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.payloads import meshtastic
from lzn.sinks.payloads.interpreter import READ_FROM, Interpreter
from lzn.sinks.payloads.keys import Keys

#: The columns of `frames` that are read.
COLUMNS = ["frame_id", "time", "protocol", "address", "packet_id", "message_type", "fcnt", *READ_FROM]
#: A device's rhythm is judged from so many of its last messages.
RECENT_MESSAGES = 12
_TEXT = pa.string()
_TIME = SCHEMAS["frames"].field("time").type
#: A frame's *handle* is its address, or failing that its packet id, or failing that its frame id.
READINGS = pa.schema({
    "protocol": _TEXT, "handle": _TEXT, "handle_column": _TEXT, "time": _TIME, "name": _TEXT,
    "latitude": pa.float64(), "longitude": pa.float64(),
})  # fmt: skip

# Relayed copies and repeats of a message come within minutes, and count once.
_RECENT = f"""SELECT protocol, address, unnest(max(time, {RECENT_MESSAGES})) AS time
    FROM (SELECT protocol, address, min(time) AS time FROM rows
        WHERE address IS NOT NULL AND time IS NOT NULL AND coalesce(message_type, '') NOT LIKE '%down'
        GROUP BY protocol, address, if(packet_id IS NULL, hash(payload), hash(packet_id)), floor(epoch(time) / 300))
    GROUP BY protocol, address"""
# A frame whose counter follows the last one's is taken to be of the same device.
_LORAWAN = """FROM rows
    WHERE protocol = 'lorawan' AND (address IN (SELECT unnest($addresses)) OR message_type = 'join_accept')
    WINDOW in_turn AS (PARTITION BY address, message_type LIKE '%down' ORDER BY time, fcnt)
    QUALIFY coalesce(fcnt - lag(fcnt) OVER in_turn NOT BETWEEN 0 AND 16 OR lead(fcnt) OVER in_turn IS NULL, true)"""
_FIRST_AND_LAST = """QUALIFY row_number() OVER (PARTITION BY address, kind ORDER BY time) = 1
    OR row_number() OVER (PARTITION BY address, kind ORDER BY time DESC) <= 2"""
_MESHTASTIC = "FROM rows WHERE protocol = 'meshtastic' AND octet_length(payload) > 18"
_OTHERS = f"""FROM (SELECT *, protocol AS kind FROM rows WHERE protocol IN ('meshcore', 'aprs') AND address IS NOT NULL)
    {_FIRST_AND_LAST}"""
# The first byte of a MeshCore packet has its type, which is 5 for a group's text.
_GROUP_TEXTS = """SELECT DISTINCT ON (packet_id) * FROM rows
    WHERE protocol = 'meshcore' AND hex(payload[1:1]) IN ('14', '15', '16', '17')"""


class Senders(NamedTuple):
    readings: pa.Table  # as READINGS
    recent: pa.Table  # the times of each address's last messages


def with_names(keys: Keys) -> Keys:
    """Name each LoRaWAN device that has no name after its DevEUI, which outlasts its addresses."""
    return replace(keys, lorawan=tuple(replace(d, name=d.name or d.dev_eui or d.dev_addr) for d in keys.lorawan))


class SenderReader:
    """Its `interpreter` must have been given the joins before the frames that follow them."""

    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter
        self._meshtastic = meshtastic.PacketParser(interpreter.keys.meshtastic)
        self._duckdb = duckdb.connect()

    def read(self, rows: pa.Table) -> Senders:
        self._duckdb.register("rows", rows)
        protocols = set(rows["protocol"].unique().to_pylist())
        telling = self._ask(_OTHERS) + self._ask(_GROUP_TEXTS) if protocols & {"meshcore", "aprs"} else []
        if "meshtastic" in protocols:
            telling += self._names_and_places()
        if "lorawan" in protocols and self._interpreter.keys.lorawan:
            telling += self._keyed_lorawan()
        readings: dict[str, list[Any]] = defaultdict(list)
        for row in telling:
            for column, value in zip(READINGS.names, self._reading(row), strict=True):
                readings[column].append(value)
        recent = self._duckdb.sql(_RECENT).to_arrow_table()
        self._duckdb.unregister("rows")
        return Senders(pa.table(readings, READINGS) if readings else READINGS.empty_table(), recent)

    def _ask(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        return list(self._duckdb.sql(sql, params=parameters or None).to_arrow_table().to_pylist())

    def _keyed_lorawan(self) -> list[dict[str, Any]]:
        for join in self._ask("FROM rows WHERE message_type LIKE 'join%' ORDER BY time"):
            self._interpreter.read_row(join)
        euis = [device.dev_eui for device in self._interpreter.keys.lorawan if device.dev_eui]
        return self._ask(_LORAWAN, addresses=[*self._interpreter.lorawan_addresses, *euis])

    def _names_and_places(self) -> list[dict[str, Any]]:
        packets = self._duckdb.sql(f"SELECT *, payload[1:18] AS head {_MESHTASTIC}").to_arrow_table()
        if not len(packets):
            return []
        heads = packets["head"].combine_chunks().cast(pa.binary(18))
        ports = self._meshtastic.ports(np.frombuffer(heads.buffers()[1], np.uint8, 18 * len(heads)).reshape(-1, 18))
        kinds = (ports == meshtastic.NODE_PORT).any(axis=0) + 2 * (ports == meshtastic.POSITION_PORT).any(axis=0)
        self._duckdb.register("sifted", packets.append_column("kind", pa.array(kinds)).filter(kinds > 0))
        return self._ask(f"FROM sifted {_FIRST_AND_LAST}")

    def _reading(self, row: dict[str, Any]) -> tuple[Any, ...]:
        meaning = self._interpreter.read_row(row)
        column = next(c for c in ("address", "packet_id", "frame_id") if row[c])
        content = meaning.content or {}
        name = (
            content.get("long_name") if row["protocol"] == "meshtastic" else meaning.device if meaning.mic_ok else None
        )
        is_own_place = content.get("type") != "waypoint"
        place = (content.get("latitude"), content.get("longitude")) if is_own_place else (None, None)
        return row["protocol"], row[column], column, row["time"], name or None, *place
