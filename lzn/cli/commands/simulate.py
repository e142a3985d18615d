"""`lzn simulate`."""

import math
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lzn.cli.console import Progress, log
from lzn.cli.options import read_flags
from lzn.ingest.sample_formats import CF32, find_format
from lzn.pipeline.records import Channel, ChannelPlan, InputError, Run
from lzn.pipeline.simulate.transmitter import Transmission, air
from lzn.settings import values
from lzn.settings.radio import RADIO, Settings
from lzn.sinks.rows import to_json
from lzn.sinks.sigmf import new_meta, write_meta

_MAX_SAMPLES = 1 << 34
_RMS = 0.2  # of noise and the loudest frame together, which leaves integer formats room for overlaps


def _snr_range(value: Any) -> list[float]:
    ends = [values.number(-60, 100)(part) for part in value.split(":", 1)]
    return sorted([ends[0], ends[-1]])


def _payload(value: Any) -> bytes:
    if len(value) > 510 or len(value) % 2 or value.strip("0123456789abcdefABCDEF"):
        raise ValueError("write up to 255 bytes in hex")
    return bytes.fromhex(value)


_SHARED = ("rate", "center", "offset", "bw", "sf", "sync_word", "preamble", "max_cfo", "ldro")
_FLAGS = {key: RADIO[key] for key in _SHARED} | {
    "cr": values.whole(1, 4), "frames": values.whole(0, 1_000_000), "load": values.number(1e-3, 1e5), "snr": _snr_range,
    "length": values.whole(0, 255), "payload": _payload, "iq": values.choice(normal=False, inverted=True),
    "seed": values.whole(0, 10**18), "no_crc": values.flag, "no_header": values.flag, "textbook": values.flag,
}  # fmt: skip


def _traffic(flags: Settings, channels: list[Channel], center_hz: float) -> list[Transmission]:
    random, frames, at_s = np.random.default_rng(flags.get("seed", 0)), [], 0.0
    for _ in range(flags.get("frames", 10)):
        cfo_hz, channel = (
            random.uniform(-1, 1) * flags.get("max_cfo", 4880.0),
            channels[random.integers(len(channels))],
        )
        frame = Transmission(
            flags.get("payload", random.bytes(flags.get("length", 12))), sf=int(random.choice(flags.get("sf", [7]))),
            bandwidth_hz=channel.bandwidth_hz, cr=flags.get("cr", 1), has_crc="no_crc" not in flags,
            implicit="no_header" in flags, ldro=flags.get("ldro"), hardware="textbook" not in flags,
            sync_word=int(random.choice(flags.get("sync_word") or [0x34])),
            preamble_symbols=flags.get("preamble", 8), inverted=flags.get("iq", False),
            snr_db=random.uniform(*flags.get("snr", [10, 10])), offset_hz=channel.offset_hz,
            cfo_hz=min(max(cfo_hz, -channel.bandwidth_hz / 4), channel.bandwidth_hz / 4),
            clock_ppm=min(max(cfo_hz / center_hz * 1e6, -40), 40), phase_turns=random.random(),
        )  # fmt: skip
        wait_s = random.exponential(1 / flags["load"]) if "load" in flags else random.uniform(5, 20) * frame.symbol_s
        frames.append(replace(frame, start_s=at_s + wait_s))
        at_s = frames[-1].start_s if "load" in flags else frames[-1].stop_s
    return frames


def run(given: Namespace) -> None:
    flags, path = read_flags(given, _FLAGS), Path(given.file)
    bandwidth_hz, center_hz = flags.get("bw", 125e3), flags.get("center", 868.1e6)
    rate_hz, is_sigmf = (
        flags.get("rate", max(250e3, 2 * bandwidth_hz)),
        path.suffix in (".sigmf-meta", ".sigmf-data", ""),
    )
    sample_format = CF32 if is_sigmf else find_format(path.suffix[1:])
    if sample_format is None or sample_format.bits == 24 or not path.name:
        raise InputError(f"cannot tell a format from {path}: end it in .sigmf-meta, .cf32, .cs16, .cs8 or .cu8")
    wanted = tuple(Channel(table["offset"], bandwidth_hz) for table in flags.get("offset", [{"offset": 0.0}]))
    frames = _traffic(flags, ChannelPlan(wanted).place(Run(rate_hz)), center_hz)
    duration_s = max((frame.stop_s for frame in frames), default=1.0) + 0.02
    if duration_s * rate_hz > _MAX_SAMPLES or any((f.stop_s - f.start_s) * rate_hz > 1 << 28 for f in frames):
        raise InputError(
            f"that is {duration_s * rate_hz:.2g} samples, too many: ask for fewer or shorter frames, or a lower rate"
        )
    loudest = bandwidth_hz / rate_hz * math.pow(10, max((frame.snr_db for frame in frames), default=-60) / 10)
    data, progress = path.with_suffix(".sigmf-data") if is_sigmf else path, Progress()
    truth = path.with_suffix(".truth.jsonl")
    if data.exists() and not truth.exists():
        raise InputError(f"{data} exists and is no simulation: choose another name")
    with data.open("wb") as file, truth.open("w") as lines:
        for frame in frames:
            place = {"sample": frame.start_s * rate_hz, "sync_sample": frame.sync_s * rate_hz}
            print(to_json(place | asdict(frame)), file=lines)
        for block in air(frames, rate_hz, duration_s, flags.get("seed", 0), _RMS**2 / (1 + loudest)):
            file.write(sample_format.encode(block))
            progress.show(f"{file.tell() / sample_format.sample_bytes / rate_hz:.0f} of {duration_s:.0f} s")
    progress.clear()
    described = new_meta(
        sample_format.datatype, rate_hz, {"frequency": center_hz}, dataset=None if is_sigmf else data.name
    )
    write_meta(path.with_suffix(".sigmf-meta"), described)
    log.info(f"{len(frames)} frames in {duration_s:.1f} s are in {data}, and their truth in {truth}")
