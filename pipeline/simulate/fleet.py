"""The same frames at several antennas on one clock, or at gateways that each have a place and a clock."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.locate.earth import LIGHT_M_PER_S
from lzn.pipeline.records import Samples, side_by_side

from .transmitter import Transmission, air


def on_another_path(frames: Sequence[Transmission], random: np.random.Generator) -> list[Transmission]:
    """Give each frame a phase and a fading of its own. What its transmitter does stays the same."""
    return [
        replace(
            one,
            phase_turns=random.random(),
            path=one.path and replace(one.path, branch=int(random.integers(1, 1 << 31))),
        )
        for one in frames
    ]


def with_jammer(
    branches: Sequence[Iterator[Samples]], jammer_power: float, random: np.random.Generator
) -> Iterator[Samples]:
    """Yield the antennas side by side, under noise that comes from one direction."""
    gains = math.sqrt(jammer_power / 2) * np.exp(2j * np.pi * random.random(len(branches))).astype(np.complex64)
    for blocks in zip(*branches, strict=True):
        jammer = random.standard_normal(2 * len(blocks[0]), np.float32).view(np.complex64) if jammer_power else 0
        yield side_by_side([block + gain * jammer for block, gain in zip(blocks, gains, strict=True)])


def antenna_air(
    frames: Sequence[Transmission],
    antennas: int,
    rate_hz: float,
    duration_s: float,
    seed: int,
    jammer_power: float = 0.0,
) -> Iterator[Samples]:
    """Yield the frames at several antennas, in independent noise of power 1."""
    random = np.random.default_rng([seed, 15])
    branches = [air(on_another_path(frames, random), rate_hz, duration_s, 100 * seed + k) for k in range(antennas)]
    return with_jammer(branches, jammer_power, random)


@dataclass(frozen=True, slots=True)
class Station:
    """This is a gateway on a plane, whose one crystal sets its tuning and its sample rate."""

    east_m: float = 0.0
    north_m: float = 0.0
    clock_ppm: float = 0.0
    carrier_hz: float = 868e6

    def hears(self, frame: Transmission, east_m: float, north_m: float) -> Transmission:
        """Return a frame that is sent from there, in this station's own time."""
        delay_s = math.hypot(east_m - self.east_m, north_m - self.north_m) / LIGHT_M_PER_S
        return replace(
            frame,
            start_s=(frame.start_s + delay_s) * (1 + self.clock_ppm * 1e-6),
            clock_ppm=frame.clock_ppm - self.clock_ppm,
            cfo_hz=frame.cfo_hz - self.clock_ppm * 1e-6 * self.carrier_hz,
        )


def ring(count: int, spacing_m: float) -> list[Station]:
    """Neighbours are this far apart."""
    radius_m = spacing_m / 2 / math.sin(math.pi / max(count, 2))
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return [Station(radius_m * math.sin(angle), radius_m * math.cos(angle)) for angle in angles]
