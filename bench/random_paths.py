"""Scenarios drawn at random from wide ranges: a few frames of one kind, on one kind of path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lzn.pipeline.records import Samples
from lzn.pipeline.simulate.interference import Band, Interferer, dirty, pulses
from lzn.pipeline.simulate.path import Break, Echo, RadioPath
from lzn.pipeline.simulate.transmitter import Transmission, air

from .breaks import TROUBLES
from .lorarx import BANDWIDTHS_HZ
from .scenarios import duration_s

FRAMES = 4  # in a scenario
_CARRIER_HZ = 868e6


@dataclass(frozen=True, slots=True)
class Scenario:
    kind: str
    seed: int
    rate_hz: float
    frames: list[Transmission]
    band: Band = field(default_factory=Band)
    others: list[Transmission] = field(default_factory=list)  # of another bandwidth, which nobody is asked to decode

    def samples(self) -> Samples:
        """With room after the last frame, which some receivers need to finish it."""
        seconds = duration_s(self.frames) + 8 * self.frames[0].symbol_s
        clean = air([*self.frames, *self.others], self.rate_hz, seconds, self.seed, 1e-4)
        return np.concatenate(list(dirty(clean, self.band, self.rate_hz, 1e-4, self.seed)))


class _Draw:
    """Speeds go up to what radios meet, or to a bin in a symbol, where LoRa itself gives out."""

    def __init__(self, random: np.random.Generator, frame: Transmission) -> None:
        self.random = random
        self.frame = frame
        self.bin_hz = 1 / frame.symbol_s

    def log(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def up_to(self, most: float, span: float) -> float:
        return self.log(most / span, most)

    def signed(self, value: float) -> float:
        return value * self.random.choice([-1, 1])

    def doppler_hz(self) -> float:
        return self.up_to(min(300, self.bin_hz), 100)

    def echoes(self) -> tuple[Echo, ...]:
        return tuple(Echo(self.log(3e-7, 2e-5), self.random.uniform(-12, 2)) for _ in range(self.random.integers(1, 4)))

    def ramp_hz_per_s(self) -> float:
        return self.signed(self.up_to(min(1000, self.bin_hz**2), 30))

    def offset_hz(self, bandwidths: float) -> float:
        return self.random.uniform(-bandwidths, bandwidths) * self.frame.bandwidth_hz

    def keyed(self, keying: str) -> dict[str, Any]:
        baud = self.frame.bandwidth_hz * self.log(0.005, 0.4)
        burst_s = self.frame.symbol_s * self.log(1, 100)
        level_db = self.frame.snr_db + self.random.uniform(0, 25)
        per_s = self.log(0.03, 1) / burst_s
        one = Interferer(level_db, self.offset_hz(0.9), keying, baud, baud * self.log(0.25, 1), burst_s, per_s)
        return {"interferers": (one,)}

    def broken(self) -> dict[str, Any]:
        trouble = TROUBLES[self.random.choice(list(TROUBLES))]
        symbol_s = self.frame.symbol_s
        return {"broken": Break(self.random.uniform(0, 12) * symbol_s, **trouble(self.random, symbol_s))}

    def pulses(self) -> dict[str, Any]:
        length_s = self.log(0.3, 60) / self.frame.bandwidth_hz
        return {"interferers": (pulses(self.random.uniform(10, 45), length_s, self.log(1e-3, 0.1) / length_s),)}


_Kind = Callable[[_Draw], dict[str, Any]]
_ALONE: dict[str, _Kind] = {
    "still": lambda d: {},
    "Rayleigh": lambda d: {"doppler_hz": d.doppler_hz()},
    "Rician": lambda d: {"doppler_hz": d.doppler_hz(), "rician_k_db": d.random.uniform(-3, 12)},
    "echoes": lambda d: {"echoes": d.echoes()},
    "fading echoes": lambda d: {"echoes": d.echoes(), "doppler_hz": d.doppler_hz()},
    "phase noise": lambda d: {"linewidth_hz": d.up_to(min(300, d.bin_hz / 2), 100)},
    "warm-up": lambda d: {
        "settle_hz": d.signed(d.up_to(min(1000, 10 * d.bin_hz), 30)),
        "settle_s": d.log(0.03, 1) * max(1, 30 / d.bin_hz),
    },
    "ramp": lambda d: {"ramp_hz_per_s": d.ramp_hz_per_s()},
    "retunes": lambda d: {"ramp_hz_per_s": d.ramp_hz_per_s(), "retune_s": max(d.log(0.1, 2), 8 / d.bin_hz)},
    "gain step": lambda d: {"gain_step_db": d.random.uniform(-25, 25), "gain_step_share": d.random.random()},
    "carriers": lambda d: {
        "interferers": tuple(
            Interferer(d.random.uniform(-5, 40), d.offset_hz(0.7)) for _ in range(d.random.integers(1, 6))
        )
    },
    "pulses": _Draw.pulses,
    "FSK": lambda d: d.keyed("fsk"),
    "OOK": lambda d: d.keyed("ook"),
    "clipping": lambda d: {"clip_db": max(d.frame.snr_db, 3) + d.random.uniform(-20, 3)},
}
KINDS = (*_ALONE, "several")
#: Seeds from here on draw any of those kinds, with a break near each frame's end as well.
FIRST_BROKEN_SEED = 1_000_000
#: Seeds from here on draw any of those kinds, with frames that overlap or with frames of another bandwidth on top.
FIRST_OVERLAID_SEED = 2_000_000


def _overlaid(scenario: Scenario, random: np.random.Generator) -> Scenario:
    frames = scenario.frames
    model = scenario.frames[0]
    if scenario.seed // len(KINDS) % 2:
        for k in range(1, FRAMES, 2):
            start_s = random.uniform(frames[k - 1].start_s, frames[k - 1].stop_s)
            snr_db = random.uniform(0, 15)
            frames[k] = replace(
                frames[k], start_s=start_s, snr_db=model.snr_db + snr_db, cfo_hz=random.uniform(0, 1) * model.cfo_hz
            )
        return replace(scenario, kind="overlapping pairs")
    bandwidth_hz = model.bandwidth_hz * random.choice([0.25, 0.5, 2])
    other = Transmission(
        b"", sf=int(random.integers(7, 11)), bandwidth_hz=bandwidth_hz, snr_db=random.uniform(5, 35),
        offset_hz=random.uniform(-0.5, 0.5) * model.bandwidth_hz,
    )  # fmt: skip
    others = [replace(other, payload=random.bytes(30), start_s=random.uniform(f.start_s, f.sync_s)) for f in frames]
    return replace(scenario, kind="under another bandwidth", rate_hz=4 * model.bandwidth_hz, others=others)


def draw(seed: int) -> Scenario:
    """Seeds take the kinds in turn. The mean SNR is from 1 dB under a plain receiver's floor to 35 dB over it."""
    random = np.random.default_rng([seed, 12])
    kind = KINDS[seed % len(KINDS)]
    sf = int(random.choice(range(5, 13), p=[0.05, 0.05, *[0.15] * 6]))
    bandwidth_hz = float(random.choice(BANDWIDTHS_HZ, p=[*[0.04] * 6, 0.1, 0.34, 0.16, 0.16]))
    error_ppm = random.uniform(-1, 1) * min(25, 0.15e6 * bandwidth_hz / _CARRIER_HZ)
    model = Transmission(
        b"", sf=sf, bandwidth_hz=bandwidth_hz, cr=int(random.integers(1, 5)), hardware=random.random() < 0.8,
        preamble_symbols=int(random.choice([8, 8, 8, 12, 16])) if sf > 6 else 12, clock_ppm=error_ppm,
        cfo_hz=error_ppm * 1e-6 * _CARRIER_HZ, snr_db=-7.5 - 2.7 * (sf - 7) + random.triangular(-1, 5, 35),
    )  # fmt: skip
    drawn = _Draw(random, model)
    fields = dict[str, Any]()
    for name in random.choice(list(_ALONE), 3, replace=False) if kind == "several" else [kind]:
        fields |= _ALONE[name](drawn)
    if FIRST_BROKEN_SEED <= seed < FIRST_OVERLAID_SEED:
        kind = "late break"
        fields = fields | drawn.broken()
    band = Band(fields.pop("interferers", ()), fields.pop("clip_db", None), bandwidth_hz)
    length = round(drawn.log(4, 255))
    frames = []
    at_s = 0.0
    for _ in range(FRAMES):
        path = RadioPath(**fields, seed=int(random.integers(1 << 31)))
        start_s = at_s + random.uniform(12, 20) * model.symbol_s
        frames.append(
            replace(model, payload=random.bytes(length), start_s=start_s, path=path, phase_turns=random.random())
        )
        at_s = frames[-1].stop_s
    scenario = Scenario(kind, seed, bandwidth_hz * int(random.choice([2, 2, 2, 4])), frames, band)
    return _overlaid(scenario, random) if seed >= FIRST_OVERLAID_SEED else scenario
