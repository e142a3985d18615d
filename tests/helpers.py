import socket
import sys
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from bench.captures import ABSENT, captures
from bench.scenarios import record
from lzn.pipeline.receiver.local import search
from lzn.pipeline.records import Excerpt, Reception
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simulate.transmitter import Transmission, air

LZN = [sys.executable, "-m", "lzn"]
START = datetime(2026, 1, 1, 12, tzinfo=UTC)
CAPTURES = captures()
needs_captures = pytest.mark.skipif(not CAPTURES, reason=ABSENT)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def free_address():
    return f"tcp://127.0.0.1:{free_port()}"


def until(condition, what="", timeout_s=120):
    """The limit only ends a test that would otherwise hang."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never happened: {what}"
        time.sleep(0.03)
    return value


def beacons(count, every_s=0.1, label=b"frame", **fields):
    fields = {"snr_db": 10, "cfo_hz": 1500.0} | fields
    return [Transmission(b"%s %d" % (label, k), 0.03 + k * every_s, **fields) for k in range(count)]


def on_air(frames, rate_hz=250e3, duration_s=None, seed=0):
    """Well inside full scale."""
    duration_s = duration_s or max(frame.stop_s for frame in frames) + 0.02
    return np.concatenate(list(air(frames, rate_hz, duration_s, seed, noise_power=2e-3)))


def payloads(things):
    return sorted(bytes.fromhex(thing["payload"]) if isinstance(thing, dict) else thing.payload for thing in things)


def reception(gateway="a", at_s=0.0, payload=b"hello", **fields):
    fields = {
        "sample": at_s * 1e6, "sync_sample": at_s * 1e6 + 10240, "time": START + timedelta(seconds=at_s),
        "frequency_hz": 868.1e6, "offset_hz": 0.0, "bandwidth_hz": 125e3, "sf": 7, "cr": 1, "sync_word": 0x34,
        "inverted": False, "crc": "ok", "snr_db": 5.0, "power_dbfs": -30.0, "rssi_dbm": None, "cfo_hz": 100.0,
        "clock_ppm": 0.1, "ldro": False, "implicit": False, "length": len(payload), "preamble_symbols": 8,
        "airtime_s": 0.04, "receiver": "best",
    } | fields  # fmt: skip
    return Reception(gateway=gateway, payload=payload, **fields)


def uplink(dev_addr, fcnt, port=b"\x07data"):
    return b"\x40" + dev_addr.to_bytes(4, "little") + b"\x00" + fcnt.to_bytes(2, "little") + port + b"MIC!"


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count, np.float32).view(np.complex64)


def channel_excerpt(frames, seed=0):
    """At 250 kS/s a 125 kHz channel needs no channeliser. The noise has power 1."""
    return Excerpt(record(frames, seed), 0)


def strongest_hypothesis(excerpt, channel):
    found = search(make_scanner(channel, 0), excerpt.samples, True)
    return max((one for one in found if not one.ongoing), key=lambda one: one.level)
