"""The stored tables, and their rows from the pipeline's records."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from lzn.pipeline.deduplicate.across_gateways import reception_id
from lzn.pipeline.records import Changes, Checkup, Frame, Gap, Site
from lzn.sinks.rows import as_row

FORMAT_KEY, FORMAT_VERSION = b"lzn.format_version", 1
Row = dict[str, Any]

_TIME, _REAL, _WHOLE, _TEXT, _FLAG = (
    pa.timestamp("us", "UTC"),
    pa.float64(),
    pa.int32(),
    pa.string(),
    pa.bool_(),
)
_TRANSMISSION = {
    "time": _TIME, "frequency_hz": _REAL, "bandwidth_hz": _REAL, "sf": _WHOLE, "cr": _WHOLE, "sync_word": _WHOLE,
    "inverted": _FLAG, "ldro": _FLAG, "implicit": _FLAG, "preamble_symbols": _WHOLE, "airtime_s": _REAL,
    "length": _WHOLE, "crc": _TEXT, "payload": pa.binary(), "snr_db": _REAL, "recovered": _FLAG, "combined": _FLAG,
    "message_type": _TEXT, "dev_addr": _TEXT, "fcnt": _WHOLE, "fport": _WHOLE, "dev_eui": _TEXT,
    "mesh_from": _TEXT, "mesh_to": _TEXT, "mesh_id": pa.int64(),
}  # fmt: skip
_AT_GATEWAY = dict.fromkeys(
    ("sample", "sync_sample", "offset_hz", "power_dbfs", "rssi_dbm", "cfo_hz", "clock_ppm"), _REAL
)
_COLUMNS = {
    "receptions": {"reception_id": _TEXT, "frame_id": _TEXT, "gateway": _TEXT} | _TRANSMISSION | _AT_GATEWAY,
    "frames": {"frame_id": _TEXT} | _TRANSMISSION | {"gateways": pa.list_(_TEXT)},
    "gaps": {"gap_id": _TEXT, "gateway": _TEXT, "time": _TIME, "duration_s": _REAL, "cause": _TEXT},
    "health": {
        "health_id": _TEXT, "gateway": _TEXT, "time": _TIME, "duration_s": _REAL, "state": _TEXT, "signal_s": _REAL,
        "frames": pa.int64(), "noise_dbfs": _REAL, "clipped": _REAL, "decoded_until_ns": pa.int64(),
    },
    # Readers take a table's columns from one of its files, so what is new goes in tables of its own.
    "timings": {"reception_id": _TEXT, "frame_id": _TEXT, "time": _TIME, "sync_time_ns": pa.int64()},
    "positions": {
        "frame_id": _TEXT, "time": _TIME, "latitude": _REAL, "longitude": _REAL, "error_m": _REAL, "n_gateways": _WHOLE,
    },
    "sites": {
        "gateway": _TEXT, "time": _TIME, "latitude": _REAL, "longitude": _REAL, "height_m": _REAL, "timed": _FLAG,
    },
}  # fmt: skip
#: The first column of each is its key.
SCHEMAS = {name: pa.schema(columns, {FORMAT_KEY: str(FORMAT_VERSION)}) for name, columns in _COLUMNS.items()}


def _frame_row(frame: Frame) -> Row:
    best = as_row(frame.best)
    return {name: best[name] for name in _TRANSMISSION} | {
        "frame_id": frame.frame_id,
        "gateways": [heard.gateway for heard in frame.receptions],
        "recovered": all(heard.recovered for heard in frame.receptions),
        "combined": all(heard.combined for heard in frame.receptions),
    }


def rows(
    changes: Changes, gaps: Iterable[Gap], checkups: Iterable[Checkup], sites: Mapping[str, Site]
) -> dict[str, list[Row]]:
    """By table, with only its columns. A row with `withdrawn` set deletes the stored one of its key."""
    found: dict[str, list[Row]] = {name: [] for name in SCHEMAS}
    for frame in changes.withdrawn:
        found["frames"].append(_frame_row(frame) | {"withdrawn": True})
        found["positions"].append({"frame_id": frame.frame_id, "time": frame.best.time, "withdrawn": True})
    for frame in changes.frames:
        found["frames"].append(_frame_row(frame))
        for heard in frame.receptions:
            row = {"reception_id": reception_id(heard), "frame_id": frame.frame_id} | as_row(heard)
            for table in ("receptions", "timings") if heard.sync_time_ns else ("receptions",):
                found[table].append({name: row[name] for name in _COLUMNS[table]})
    found["positions"] += map(asdict, changes.positions)
    found["sites"] += [{"gateway": name, "time": None} | site._asdict() for name, site in sites.items()]
    found["gaps"] += [{"gap_id": f"{gap.gateway} {gap.time} {gap.duration_s:.6f}"} | asdict(gap) for gap in gaps]
    found["health"] += [{"health_id": f"{one.gateway} {one.time}"} | asdict(one) for one in checkups]
    return found
