"""`lzn simulate`."""

import json
import math
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from lzn.cli.console import Progress, log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.sample_formats import CF32, find_format
from lzn.pipeline.locate.earth import from_metres
from lzn.pipeline.records import MAX_ANTENNAS, Channel, ChannelPlan, InputError, Run
from lzn.pipeline.simulate.fleet import on_another_path, ring, with_jammer
from lzn.pipeline.simulate.interference import dirty
from lzn.pipeline.simulate.transmitter import Transmission, air
from lzn.settings import values
from lzn.settings.radio import RADIO
from lzn.settings.setting import Setting, Settings
from lzn.settings.simulated_paths import PATHS, make_band, make_path
from lzn.sinks.rows import iso, to_json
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
        "antennas": replace(
            RADIO["antennas"], help="on one clock, each with a phase and a fading of its own", default="1"
        ),
        "jammer": Setting(values.number(-100, 100), "noise from one direction, in dB over the noise"),
        "gateways": Setting(
            values.whole(1, 64), "a fleet on a ring: NAME-1 and so on, with a config in NAME.toml", "1"
        ),
        "spacing": Setting(values.number(1, 1e5), "metres between neighbouring gateways", "3000"),
        "position": replace(
            RADIO["position"], help="the fleet's middle, as LATITUDE,LONGITUDE", default="48.137,11.575"
        ),
        "clock": replace(RADIO["clock"], help="the fleet's clocks: gps, or free for up to 2 s and 6 ppm apart"),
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


@dataclass(frozen=True, slots=True)
class _Gateway:
    path: Path
    frames: list[Transmission]  # in its own time
    described: dict[str, Any] = field(default_factory=dict)  # in its SigMF capture


def _fleet(
    flags: Settings, path: Path, frames: list[Transmission], places: np.ndarray, random: np.random.Generator
) -> list[_Gateway]:
    gateways, began = [], datetime.now(UTC).replace(microsecond=0)
    for number, station in enumerate(ring(flags["gateways"], flags["spacing"]), 1):
        error_ppm, error_s = random.uniform(-1, 1, 2) * [3, 0.95] * (not flags["clock"])
        station = replace(station, clock_ppm=float(error_ppm), carrier_hz=flags["center"])
        site = from_metres(station.east_m, station.north_m, flags["position"])
        described = {
            "datetime": iso(began + timedelta(seconds=error_s)),
            "geolocation": {"type": "Point", "coordinates": [site.longitude, site.latitude, site.height_m]},
        }
        own = [station.hears(frame, *place) for frame, place in zip(frames, places.tolist(), strict=True)]
        gateways.append(_Gateway(path.with_stem(f"{path.stem}-{number}"), own, described))
    return gateways


def _config(gateways: list[_Gateway], given: Given) -> str:
    """For `lzn serve`. JSON's texts and lists are TOML's too."""
    flags = given.own
    radio = {key: flags[key] for key in ("bw", "sf")} | {"offset": [table["offset"] for table in flags["offset"]]}
    radio |= {"clock": "gps" if flags["clock"] else "free", "iq": "inverted" if flags["iq"] else "normal"}
    tables: list[tuple[str, dict[str, Any]]] = [("[output]", {"path": "frames"}), ("[radio]", radio)]
    for one in gateways:
        tables.append(
            ("[[gateway]]", {"name": one.path.stem[-64:], "source": str(one.path.with_suffix(".sigmf-meta"))})
        )
    return "\n".join(
        f"{name}\n" + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        for name, table in tables
    )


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
    jammer_power = 10 ** (flags.get("jammer", -math.inf) / 10)
    noise_power, truth = _RMS**2 / (1 + loudest + jammer_power), path.with_suffix(".truth.jsonl")
    random = np.random.default_rng([flags["seed"], 1])
    places = random.uniform(-0.4, 0.4, (len(frames), 2)) * flags["spacing"]
    places[:] = places[:1] if "payload" in flags else places  # one payload is one device's
    gateways = _fleet(flags, path, frames, places, random) if flags["gateways"] > 1 else [_Gateway(path, frames)]
    data = [one.path.with_suffix(".sigmf-data") if is_sigmf else one.path for one in gateways]
    for taken in (
        one for one in [*data, *[path.with_suffix(".toml")] * (len(data) > 1)] if one.exists() and not truth.exists()
    ):
        raise InputError(f"{taken} exists and is no simulation: choose another name")
    with truth.open("w") as lines:
        for frame, place in zip(frames, places.tolist(), strict=True):
            row = {"sample": frame.start_s * rate_hz, "sync_sample": frame.sync_s * rate_hz} | asdict(frame)
            if len(gateways) > 1:
                row |= dict(
                    zip(("latitude", "longitude"), from_metres(place[0], place[1], flags["position"]), strict=False)
                )
            print(to_json(row), file=lines)
    progress = Progress()
    for index, (one, target) in enumerate(zip(gateways, data, strict=True)):
        branches = []
        for antenna in range(flags["antennas"]):
            own, seed = on_another_path(one.frames, random) if index or antenna else one.frames, flags["seed"]
            blocks = air(own, rate_hz, duration_s, seed + ((index * MAX_ANTENNAS + antenna) << 64), noise_power)
            branches.append(dirty(blocks, band, rate_hz, noise_power, seed + index))
        with target.open("wb") as file:
            for block in with_jammer(branches, jammer_power * noise_power, random):
                file.write(sample_format.encode(block))
                done_s = file.tell() / sample_format.sample_bytes / len(branches) / rate_hz
                progress.show(f"{target.name}: {done_s:.0f} of {duration_s:.0f} s")
        capture = {"frequency": center_hz} | one.described
        about = {"dataset": None if is_sigmf else target.name, "num_channels": len(branches)}
        write_meta(one.path.with_suffix(".sigmf-meta"), new_meta(sample_format.datatype, rate_hz, capture, **about))
    progress.clear()
    if len(gateways) > 1:
        path.with_suffix(".toml").write_text(_config(gateways, given), encoding="utf-8")
    log.info(
        f"{len(frames)} frames in {duration_s:.1f} s are in {', '.join(map(str, data))}, and their truth in {truth}"
    )
