"""A store of a made-up town: a week of LoRaWAN meters and a Meshtastic mesh, heard by three gateways.

The rows are written straight into files, since passing millions through the journal would take hours.
"""

import functools
import struct
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.records import Gap, HealthRecord, Site
from lzn.sinks.parquet import files
from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.parquet.schema import SCHEMAS
from lzn.sinks.parquet.store import Store
from lzn.sinks.parquet.table import Table
from lzn.sinks.payloads.ciphers import aes_ctr
from lzn.sinks.payloads.meshtastic import DEFAULT_KEY

SITES = {"church": Site(48.14, 11.57), "mast": Site(48.16, 11.60), "school": Site(48.13, 11.62)}
#: The names of the first mesh nodes. The last of them stands far away.
NAMES = ("Ann", "Joanna", "<b>Hill</b> relay", "Far away")
#: The meter that stops two days before the end.
SILENT_METER = 0x26000007
_TEXTS = (b"anyone on the hill?", b"coffee at ten", b"testing my new antenna", b"all quiet here")
_LOST_SHARE = 0.02
_FILE_ROWS = 400_000


def mesh_packet(sender: int, number: int, port: int, body: bytes, hops: int = 0, relay: int | None = None) -> bytes:
    """Return a broadcast on LongFast with the default key."""
    head = struct.pack("<3I4B", 0xFFFFFFFF, sender, number, 0x63 - hops, 8, 0, sender & 255 if relay is None else relay)
    counter = head[8:12] + bytes(4) + head[4:8] + bytes(4)
    return head + aes_ctr(DEFAULT_KEY, counter, bytes([8, port, 0x12, len(body)]) + body)


def node_info(name: str) -> bytes:
    return bytes([0x12, len(name.encode())]) + name.encode()


def position(latitude: float, longitude: float) -> bytes:
    return struct.pack("<BiBi", 0x0D, round(latitude * 1e7), 0x15, round(longitude * 1e7))


def _mesh_message(node: int, turn: int) -> tuple[int, bytes]:
    place = (41.9, 12.5) if node == len(NAMES) - 1 else (48.12 + node * 37 % 50 / 1e3, 11.55 + node * 53 % 90 / 1e3)
    metrics = struct.pack("<BBBf", 8, 100 - turn // 20 % 60, 0x15, 4.1 - turn % 1200 / 3e3)
    return (
        (4, node_info(NAMES[node] if node < len(NAMES) else f"Node {node}")),
        (3, position(*place)),
        (67, bytes([0x12, len(metrics)]) + metrics),
        (1, _TEXTS[(turn // 4 + node) % len(_TEXTS)] if turn > 3 else b"first words of node %d" % node),
    )[turn % 4]


def _frames(first_s: float, stop_s: float, n_devices: int, period_s: float) -> Iterator[tuple[object, ...]]:
    """Give them in about the order of time. A quarter of the devices are mesh nodes, and each message has one relay."""
    random = np.random.default_rng(0)
    phases = np.sort(random.random(n_devices))
    levels_db = random.uniform(-14, 10, n_devices).tolist()
    for turn in range(int((stop_s - first_s) / period_s)):
        times_s = first_s + (turn + phases + random.normal(0, 0.002, n_devices)).clip(0) * period_s
        for device in np.flatnonzero(random.random(n_devices) > _LOST_SHARE * (turn > 3)).tolist():
            at_s = min(times_s[device], stop_s - 2)
            snr_db = levels_db[device]
            if device % 4 == 0:
                sender = 0x0A0B0000 + device // 4
                message = _mesh_message(device // 4, turn)
                for hops, relay in enumerate((sender & 255, 0x22)):
                    packet = mesh_packet(sender, turn + 1, *message, hops, relay)
                    ids = (f"{sender:08x}", f"{sender:08x}{turn + 1:08x}")
                    yield (
                        at_s + hops,
                        869.525e6,
                        250e3,
                        9,
                        0x2B,
                        0.12,
                        packet,
                        8.0 if hops else snr_db,
                        None,
                        None,
                        "meshtastic",
                        *ids,
                        hops,
                        f"{relay:02x}",
                    )
            elif 0x26000000 + device != SILENT_METER or at_s < stop_s - 2 * DAY_S:
                address = 0x26000000 + device
                fcnt = turn % 65536
                packet = struct.pack("<BIBHB", 0x40, address, 0, fcnt, 1) + random.bytes(10)
                frequency_hz = 868.1e6 + 200e3 * ((turn + device) % 3)
                yield (
                    at_s,
                    frequency_hz,
                    125e3,
                    7,
                    0x34,
                    0.051,
                    packet,
                    snr_db,
                    "unconfirmed_up",
                    fcnt,
                    "lorawan",
                    f"{address:08x}",
                    None,
                    None,
                    None,
                )


def _complete(name: str, columns: dict[str, object], count: int) -> pa.Table:
    def column(field: pa.Field) -> pa.Array:
        value = columns.get(field.name)
        is_array = isinstance(value, np.ndarray | tuple | list | pa.Array)
        return pa.array(value, field.type) if is_array else pa.repeat(pa.scalar(value, field.type), count)

    return pa.table(list(map(column, SCHEMAS[name])), SCHEMAS[name])


def _tables(rows: list[tuple[object, ...]], random: np.random.Generator) -> Iterator[tuple[str, pa.Table]]:
    names = "time frequency_hz bandwidth_hz sf sync_word airtime_s payload snr_db message_type fcnt protocol address"
    own = dict[str, object](zip([*names.split(), "packet_id", "hops", "relay"], zip(*rows, strict=True), strict=True))
    count = len(rows)
    times_s = np.array(own["time"])
    snrs_db = (np.array(own["snr_db"]) + random.normal(0, 1.5, count)).round(2)

    def ids() -> list[str]:
        return [f"{number:016x}" for number in random.integers(1 << 63, size=count).tolist()]

    own |= {
        "time": (times_s * 1e6).astype("datetime64[us]"), "frame_id": ids(), "crc": "ok", "cr": 1, "snr_db": snrs_db,
        "length": pc.binary_length(pa.array(own["payload"])), "recovered": random.random(count) < 0.03,
        "preamble_symbols": 8, "receiver": "best", "power_dbfs": -40.0, "cfo_hz": 120.0, "clock_ppm": 0.5,
        "offset_hz": 0.0, "sample": times_s % DAY_S * 1e6, "sync_sample": times_s % DAY_S * 1e6 + 10_240,
    } | dict.fromkeys(("inverted", "ldro", "implicit", "combined"), False)  # fmt: skip
    yield "frames", _complete("frames", own | {"gateways": [list(SITES)] * count}, count)
    heard = (own | {"gateway": name, "reception_id": ids(), "snr_db": snrs_db - 2 * k} for k, name in enumerate(SITES))
    yield "receptions", pa.concat_tables(_complete("receptions", one, count) for one in heard)


def write_town(address: str, stop: datetime, n_devices: int = 300, period_s: float = 1800.0, days: int = 7) -> int:
    """Write the days up to `stop`, and return the count of receptions. The last day is left in small files."""
    store = Store(address, clock=stop.timestamp)
    stop_s = stop.timestamp()
    random = np.random.default_rng(1)
    tables = functools.cache(lambda name: Table(store.location, name))
    count = 0
    by_day: dict[int, list[tuple[object, ...]]] = {}
    for row in _frames(stop_s - days * DAY_S, stop_s, n_devices, period_s):
        by_day.setdefault(int(row[0] // DAY_S * DAY_S), []).append(row)  # type: ignore[operator]
    for day_s, rows in by_day.items():
        for name, table in _tables(rows, random):
            size = (
                max(len(table) // min(int(stop_s - day_s) // 60 + 1, 999), 50)
                if stop_s - day_s <= DAY_S
                else _FILE_ROWS
            )
            table, count = table.sort_by("time"), count + len(table) * (name == "receptions")
            for part in (table.slice(first, size) for first in range(0, len(table), size)):
                store.location.write(f"{tables(name).folder(day_s)}/{files.new_name(part)}", files.encode(part))
    times = [datetime.fromtimestamp(time_s, UTC) for time_s in np.arange(stop_s, stop_s - days * DAY_S, -600).tolist()]
    lost_at = stop - timedelta(hours=3)
    health_records = [
        HealthRecord(
            name, time, 600, *(("silent", 0) if name == "school" and time > lost_at else ("up", 600)), 0, -62.0, 0, None
        )
        for time in times
        for name in SITES
    ]
    store.write(
        health_records=health_records, gaps=[Gap("mast", stop - timedelta(hours=9), 1500.0, "lost")], sites=SITES
    )
    store.close()
    return count
