"""Turn the flags of `lzn simulate` into frames and samples, for the command and for Python."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lzn.pipeline.records import MAX_ANTENNAS, Channel, ChannelPlan, InputError, Run, Samples
from lzn.pipeline.simulate.fleet import on_another_path, with_jammer
from lzn.pipeline.simulate.interference import dirty
from lzn.pipeline.simulate.transmitter import Transmission, air
from lzn.settings import values
from lzn.settings.radio import RADIO
from lzn.settings.setting import Setting, Settings, SettingTable
from lzn.settings.simulated_paths import PATHS, make_band, make_path

_MOST_FRAME_SAMPLES = 1 << 28
_RMS = 0.2  # of noise, interferers and the loudest frame together, which leaves integer formats room for overlaps


def _snr_range(value: Any) -> list[float]:
    ends = [values.number(-60, 100)(part) for part in values.between_colons(value)]
    if len(ends) not in (1, 2):
        raise ValueError("write one level in dB, or a range as LOW:HIGH")
    return sorted([ends[0], ends[-1]])


def _payload(value: Any) -> bytes:
    digits = value.hex() if isinstance(value, bytes | bytearray) else str(value)
    if len(digits) > 510 or len(digits) % 2 or digits.strip("0123456789abcdefABCDEF"):
        raise ValueError("write up to 255 bytes in hex")
    return bytes.fromhex(digits)


SIMULATION: SettingTable = {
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
    "antennas": replace(RADIO["antennas"], help="on one clock, each with a phase and a fading of its own", default="1"),
    "jammer": Setting(values.number(-100, 100), "noise from one direction, in dB over the noise"),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Truth(Transmission):
    """This is a simulated frame, with its place in the samples. It is one line of a `.truth.jsonl` file."""

    sample: float  # where its preamble starts
    sync_sample: float  # where its downchirps start


def _traffic(flags: Settings, channels: list[Channel], center_hz: float) -> list[Transmission]:
    random = np.random.default_rng(flags["seed"])
    frames = []
    at_s = 0.0
    path = make_path(flags)
    for _ in range(flags["frames"]):
        cfo_hz = random.uniform(-1, 1) * flags["max_cfo"]
        channel = channels[random.integers(len(channels))]
        frame = Transmission(
            flags.get("payload", random.bytes(flags["length"])), sf=int(random.choice(flags["sf"])),
            bandwidth_hz=channel.bandwidth_hz, cr=flags["cr"], has_crc=not flags.get("no_crc"),
            implicit=flags.get("no_header", False), ldro=flags["ldro"], hardware=not flags.get("textbook"),
            sync_word=int(random.choice(flags["sync_word"] or [0x34])),
            preamble_symbols=flags["preamble"], inverted=flags["iq"],
            snr_db=random.uniform(*flags["snr"]), offset_hz=channel.offset_hz,
            cfo_hz=min(max(cfo_hz, -channel.bandwidth_hz / 4), channel.bandwidth_hz / 4),
            clock_ppm=min(max(cfo_hz / center_hz * 1e6, -40), 40), phase_turns=random.random(),
        )  # fmt: skip
        wait_s = random.exponential(1 / flags["load"]) if "load" in flags else random.uniform(5, 20) * frame.symbol_s
        own_path = path and replace(path, seed=int(random.integers(1 << 31)))
        cfo_hz = frame.cfo_hz - flags["ppm"] * 1e-6 * (center_hz + channel.offset_hz)
        clock_ppm = frame.clock_ppm - flags["ppm"]
        frames.append(replace(frame, start_s=at_s + wait_s, path=own_path, cfo_hz=cfo_hz, clock_ppm=clock_ppm))
        at_s = frames[-1].start_s if "load" in flags else frames[-1].stop_s
    return frames


class Simulation:
    """A simulation holds the frames that some flags ask for. More than `most_samples` on each antenna are refused."""

    def __init__(self, flags: Settings, most_samples: int) -> None:
        self._flags = flags
        self._band = make_band(flags)
        self._jammer_power = 10 ** (flags.get("jammer", -math.inf) / 10)
        self.rate_hz: float = flags.get("rate", max(250e3, 2 * flags["bw"]))
        wanted = tuple(Channel(table["offset"], flags["bw"]) for table in flags["offset"])
        self.frames = _traffic(flags, ChannelPlan(wanted).place(Run(self.rate_hz)), flags["center"])
        self.duration_s = max((frame.stop_s for frame in self.frames), default=1.0) + 0.02
        longest_s = max((frame.stop_s - frame.start_s for frame in self.frames), default=0.0)
        if (
            n_samples := self.duration_s * self.rate_hz
        ) > most_samples or longest_s * self.rate_hz > _MOST_FRAME_SAMPLES:
            raise InputError(
                f"that is {n_samples:.2g} samples, too many: ask for fewer or shorter frames, or a lower rate"
            )
        self.random = np.random.default_rng([flags["seed"], 1])
        #: (frame, 2): where each is sent from, east and north of a fleet's middle, in spacings of its gateways.
        self.places = self.random.uniform(-0.4, 0.4, (len(self.frames), 2))
        if "payload" in flags:  # one payload is one device's
            self.places[:] = self.places[:1]

    def truth(self) -> list[Truth]:
        return [
            Truth(
                **{field.name: getattr(frame, field.name) for field in fields(frame)},
                sample=frame.start_s * self.rate_hz,
                sync_sample=frame.sync_s * self.rate_hz,
            )
            for frame in self.frames
        ]

    def blocks(self, frames: Sequence[Transmission], gateway: int = 0) -> Iterator[Samples]:
        """Yield the samples of the gateway with this number, at which the frames arrive as given."""
        seed = self._flags["seed"]
        noise_power = self._noise_power()
        branches = []
        for antenna in range(self._flags["antennas"]):
            own = on_another_path(frames, self.random) if gateway or antenna else frames
            noise_seed = seed + ((gateway * MAX_ANTENNAS + antenna) << 64)
            clean = air(own, self.rate_hz, self.duration_s, noise_seed, noise_power)
            branches.append(dirty(clean, self._band, self.rate_hz, noise_power, seed + gateway))
        return with_jammer(branches, self._jammer_power * noise_power, self.random)

    def _noise_power(self) -> float:
        in_channel = self._flags["bw"] / self.rate_hz
        loudest = in_channel * math.pow(10, max((frame.snr_db for frame in self.frames), default=-60) / 10)
        loudest += sum(
            10 ** (one.level_db / 10) * (1 if one.keying == "noise" else in_channel) for one in self._band.interferers
        )
        return _RMS**2 / (1 + loudest + self._jammer_power)
