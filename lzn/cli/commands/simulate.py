"""`lzn simulate`."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lzn.cli.console import Progress, log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.sample_formats import CF32, find_format
from lzn.pipeline.records import Channel, ChannelPlan, InputError, Run
from lzn.pipeline.simulate.interference import dirty
from lzn.pipeline.simulate.transmitter import Transmission, air
from lzn.settings import values
from lzn.settings.radio import RADIO
from lzn.settings.setting import Setting, Settings
from lzn.settings.simulated_paths import PATHS, make_band, make_path
from lzn.sinks.rows import to_json
from lzn.sinks.sigmf import new_meta, write_meta

_MAX_SAMPLES = 1 << 34
_RMS = 0.2  # of noise, interferers and the loudest frame together, which leaves integer formats room for overlaps


def _snr_range(value: Any) -> list[float]:
    ends = [values.number(-60, 100)(part) for part in value.split(":", 1)]
    return sorted([ends[0], ends[-1]])


def _payload(value: Any) -> bytes:
    if len(value) > 510 or len(value) % 2 or value.strip("0123456789abcdefABCDEF"):
        raise ValueError("write up to 255 bytes in hex")
    return bytes.fromhex(value)


ARGUMENTS = Arguments(
    [Positional("file", "the recording to write: .sigmf-meta, .cf32, .cs16, .cs8 or .cu8")],
    own={
        "rate": replace(RADIO["rate"], help="sample rate (default: twice the bandwidth, and at least 250k)"),
        "center": replace(RADIO["center"], help="tuned frequency", default="868.1M"),
        "offset": replace(RADIO["offset"], default="0"),
        "bw": RADIO["bw"],
        "sf": replace(RADIO["sf"], help="spreading factors to draw from", default="7"),
        "cr": Setting(values.whole(1, 4), "coding rate, 1 to 4", "1"),
        "frames": Setting(values.whole(0, 1_000_000), "how many", "10"),
        "load": Setting(values.number(1e-3, 1e5), "Poisson arrivals a second (default: no overlap)"),
        "snr": Setting(_snr_range, "dB, or a range as LOW:HIGH", "10"),
        "length": Setting(values.whole(0, 255), "payload bytes", "12"),
        "payload": Setting(_payload, "this payload, in hex, instead of random ones"),
        "sync_word": replace(RADIO["sync_word"], help="sync words to draw from", default="0x34"),
        "preamble": replace(RADIO["preamble"], help="symbols", default="8"),
        "max_cfo": replace(RADIO["max_cfo"], help="largest carrier offset", default="4880"),
        "ldro": RADIO["ldro"],
        "iq": Setting(values.choice(normal=False, inverted=True), "normal or inverted", "normal"),
        "seed": Setting(values.whole(0, 10**18), "of the random numbers", "0"),
        "no_crc": Setting(values.flag, "leave out the CRC"),
        "no_header": Setting(values.flag, "implicit header"),
        "textbook": Setting(values.flag, "the waveform of software transmitters, not of hardware"),
        "ppm": Setting(values.number(-1000, 1000), "the SDR's clock error, in tuning and in sample rate", "0"),
        **PATHS,
    },
)


def _traffic(flags: Settings, channels: list[Channel], center_hz: float) -> list[Transmission]:
    random, frames, at_s = np.random.default_rng(flags["seed"]), [], 0.0
    path = make_path(flags)
    for _ in range(flags["frames"]):
        cfo_hz, channel = (
            random.uniform(-1, 1) * flags["max_cfo"],
            channels[random.integers(len(channels))],
        )
        frame = Transmission(
            flags.get("payload", random.bytes(flags["length"])), sf=int(random.choice(flags["sf"])),
            bandwidth_hz=channel.bandwidth_hz, cr=flags["cr"], has_crc="no_crc" not in flags,
            implicit="no_header" in flags, ldro=flags["ldro"], hardware="textbook" not in flags,
            sync_word=int(random.choice(flags["sync_word"] or [0x34])),
            preamble_symbols=flags["preamble"], inverted=flags["iq"],
            snr_db=random.uniform(*flags["snr"]), offset_hz=channel.offset_hz,
            cfo_hz=min(max(cfo_hz, -channel.bandwidth_hz / 4), channel.bandwidth_hz / 4),
            clock_ppm=min(max(cfo_hz / center_hz * 1e6, -40), 40), phase_turns=random.random(),
        )  # fmt: skip
        wait_s = random.exponential(1 / flags["load"]) if "load" in flags else random.uniform(5, 20) * frame.symbol_s
        own_path = path and replace(path, seed=int(random.integers(1 << 31)))
        cfo_hz, clock_ppm = (
            frame.cfo_hz - flags["ppm"] * 1e-6 * (center_hz + channel.offset_hz),
            frame.clock_ppm - flags["ppm"],
        )
        frames.append(replace(frame, start_s=at_s + wait_s, path=own_path, cfo_hz=cfo_hz, clock_ppm=clock_ppm))
        at_s = frames[-1].start_s if "load" in flags else frames[-1].stop_s
    return frames


def run(given: Given) -> None:
    flags, path = given.own, Path(given.typed.file)
    bandwidth_hz, center_hz = flags["bw"], flags["center"]
    rate_hz, is_sigmf = (
        flags.get("rate", max(250e3, 2 * bandwidth_hz)),
        path.suffix in (".sigmf-meta", ".sigmf-data", ""),
    )
    sample_format = CF32 if is_sigmf else find_format(path.suffix[1:])
    if sample_format is None or sample_format.bits == 24 or not path.name:
        raise InputError(f"cannot tell a format from {path}: end it in .sigmf-meta, .cf32, .cs16, .cs8 or .cu8")
    wanted = tuple(Channel(table["offset"], bandwidth_hz) for table in flags["offset"])
    frames = _traffic(flags, ChannelPlan(wanted).place(Run(rate_hz)), center_hz)
    duration_s = max((frame.stop_s for frame in frames), default=1.0) + 0.02
    if duration_s * rate_hz > _MAX_SAMPLES or any((f.stop_s - f.start_s) * rate_hz > 1 << 28 for f in frames):
        raise InputError(
            f"that is {duration_s * rate_hz:.2g} samples, too many: ask for fewer or shorter frames, or a lower rate"
        )
    loudest = bandwidth_hz / rate_hz * math.pow(10, max((frame.snr_db for frame in frames), default=-60) / 10)
    band = make_band(flags)
    loudest += sum(
        10 ** (one.level_db / 10) * (1 if one.keying == "noise" else bandwidth_hz / rate_hz) for one in band.interferers
    )
    noise_power = _RMS**2 / (1 + loudest)
    data, progress = path.with_suffix(".sigmf-data") if is_sigmf else path, Progress()
    truth = path.with_suffix(".truth.jsonl")
    if data.exists() and not truth.exists():
        raise InputError(f"{data} exists and is no simulation: choose another name")
    with data.open("wb") as file, truth.open("w") as lines:
        for frame in frames:
            place = {"sample": frame.start_s * rate_hz, "sync_sample": frame.sync_s * rate_hz}
            print(to_json(place | asdict(frame)), file=lines)
        blocks = air(frames, rate_hz, duration_s, flags["seed"], noise_power)
        for block in dirty(blocks, band, rate_hz, noise_power, flags["seed"]):
            file.write(sample_format.encode(block))
            progress.show(f"{file.tell() / sample_format.sample_bytes / rate_hz:.0f} of {duration_s:.0f} s")
    progress.clear()
    described = new_meta(
        sample_format.datatype, rate_hz, {"frequency": center_hz}, dataset=None if is_sigmf else data.name
    )
    write_meta(path.with_suffix(".sigmf-meta"), described)
    log.info(f"{len(frames)} frames in {duration_s:.1f} s are in {data}, and their truth in {truth}")
