"""The stored tables, and their rows from the pipeline's records."""

from dataclasses import asdict
from typing import Any

import pyarrow as pa

from lzn.pipeline.deduplicate.identity import digest
from lzn.pipeline.records import FailedFrame, Frame, Gap, HealthRecord, Reception, Site
from lzn.sinks.payloads.interpreter import CLEAR_FIELDS
from lzn.sinks.rows import as_row

FORMAT_KEY, FORMAT_VERSION = b"lzn.format_version", 2
Row = dict[str, Any]
#: Rows by table.
Rows = dict[str, list[Row]]

_TIME = pa.timestamp("us", "UTC")
_REAL = pa.float64()
_WHOLE = pa.int32()
_LONG = pa.int64()
_TEXT = pa.string()
_FLAG = pa.bool_()
_TRANSMISSION = {
    "time": _TIME, "frequency_hz": _REAL, "bandwidth_hz": _REAL, "sf": _WHOLE, "cr": _WHOLE, "sync_word": _WHOLE,
    "inverted": _FLAG, "ldro": _FLAG, "implicit": _FLAG, "preamble_symbols": _WHOLE, "airtime_s": _REAL,
    "length": _WHOLE, "crc": _TEXT, "payload": pa.binary(), "snr_db": _REAL, "recovered": _FLAG, "combined": _FLAG,
    "message_type": _TEXT, "dev_addr": _TEXT, "fcnt": _WHOLE, "fport": _WHOLE, "dev_eui": _TEXT,
    "mesh_from": _TEXT, "mesh_to": _TEXT, "mesh_id": _LONG,
}  # fmt: skip
_AT_GATEWAY = dict.fromkeys(
    ("sample", "sync_sample", "offset_hz", "power_dbfs", "rssi_dbm", "cfo_hz", "clock_ppm"), _REAL
)
#: New columns come last, so that the older ones keep their places.
ADDED_IN_2 = {
    "sync_time_ns": _LONG, "long_interleaving": _FLAG, "receiver": _TEXT,
    "protocol": _TEXT, "address": _TEXT, "packet_id": _TEXT, "hops": _WHOLE, "relay": _TEXT,
}  # fmt: skip
_OF_FAILURE = {
    "gateway": _TEXT, "time": _TIME, "sample": _REAL, "frequency_hz": _REAL, "offset_hz": _REAL, "bandwidth_hz": _REAL,
    "sf": _WHOLE, "sync_word": _WHOLE, "inverted": _FLAG, "preamble_symbols": _WHOLE, "snr_db": _REAL, "cfo_hz": _REAL,
    "cr": _WHOLE, "length": _WHOLE, "airtime_s": _REAL, "receiver": _TEXT,
}  # fmt: skip
_NAMES = dict.fromkeys(("reception_id", "frame_id", "gateway"), _TEXT)
_COLUMNS = {
    "receptions": _NAMES | _TRANSMISSION | _AT_GATEWAY | ADDED_IN_2,
    "frames": {"frame_id": _TEXT} | _TRANSMISSION | {"gateways": pa.list_(_TEXT)} | ADDED_IN_2,
    "failures": {"failure_id": _TEXT} | _OF_FAILURE | {"reason": _TEXT, "skipped": _LONG},
    "gaps": {"gap_id": _TEXT, "gateway": _TEXT, "time": _TIME, "duration_s": _REAL, "cause": _TEXT},
    "health": {
        "health_id": _TEXT, "gateway": _TEXT, "time": _TIME, "duration_s": _REAL, "state": _TEXT, "signal_s": _REAL,
        "frames": _LONG, "noise_dbfs": _REAL, "clipped": _REAL, "decoded_until_ns": _LONG,
    },
    "positions": {
        "frame_id": _TEXT, "time": _TIME, "latitude": _REAL, "longitude": _REAL, "error_m": _REAL, "n_gateways": _WHOLE,
    },
    "sites": {
        "gateway": _TEXT, "time": _TIME, "latitude": _REAL, "longitude": _REAL, "height_m": _REAL, "timed": _FLAG,
    },
}  # fmt: skip
#: The first column of each is its key.
SCHEMAS = {name: pa.schema(columns, {FORMAT_KEY: str(FORMAT_VERSION)}) for name, columns in _COLUMNS.items()}
#: The columns of `receptions` that the receiver gives. The others are worked out from these.
MEASURED = [name for name in SCHEMAS["receptions"].names[2:] if name not in CLEAR_FIELDS]


def measured(heard: Reception) -> Row:
    return {name: getattr(heard, name) for name in MEASURED}


def frame_row(frame: Frame) -> Row:
    best = as_row(frame.best) | {
        "frame_id": frame.frame_id,
        "gateways": [heard.gateway for heard in frame.receptions],
        "recovered": all(heard.recovered for heard in frame.receptions),
        "combined": all(heard.combined for heard in frame.receptions),
    }
    return {name: best[name] for name in _COLUMNS["frames"]}


def reception_row(heard: Reception, reception_id: str, frame_id: str) -> Row:
    row = as_row(heard) | {"reception_id": reception_id, "frame_id": frame_id}
    return {name: row[name] for name in _COLUMNS["receptions"]}


def failure_row(failure: FailedFrame) -> Row:
    heard = failure.reception
    place = heard.gateway, heard.frequency_hz, heard.offset_hz, round(heard.sync_sample), round(heard.sync_s, 3)
    failure_id = digest((*place, heard.sf, heard.bandwidth_hz, heard.inverted, heard.receiver))
    own = {name: getattr(heard, name) for name in _OF_FAILURE}
    return {"failure_id": failure_id} | own | {"reason": failure.reason, "skipped": failure.skipped}


def gap_row(gap: Gap) -> Row:
    return {"gap_id": f"{gap.gateway} {gap.time} {gap.duration_s:.6f}"} | asdict(gap)


def health_row(health_record: HealthRecord) -> Row:
    return {"health_id": f"{health_record.gateway} {health_record.time}"} | asdict(health_record)


def site_row(gateway: str, site: Site) -> Row:
    return {"gateway": gateway, "time": None} | site._asdict()
