"""Crowds whose paths move, and networks of different bandwidths that overlap.

python -m bench.crowds [--frames 1000] [moving] [overlapping]

Beside each share stands its limit: what the same frames give on the same paths with no other frame on the air.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts
from .paths import on_path
from .scenarios import Score, crowd, duration_s, random_frame, receive, score
from .tables import header, row

LONG_FAST = {"sf": 11, "bandwidth_hz": 250e3, "preamble_symbols": 16, "sync_word": 0x2B, "cr": 1}
MESHCORE = {"sf": 8, "bandwidth_hz": 62.5e3, "preamble_symbols": 16, "sync_word": 0x12, "cr": 1, "offset_hz": 93e3}


@dataclass(frozen=True, slots=True)
class Traffic:
    """The receiver is told the bandwidth, the place and the spreading factor of the `wanted` frames alone."""

    wanted: list[Transmission]
    others: Sequence[Transmission] = ()
    rate_hz: float = 250e3

    @property
    def channel(self) -> Channel:
        frame = self.wanted[0]
        return Channel(frame.offset_hz, frame.bandwidth_hz, sfs=(frame.sf,))

    def receive(self, seed: int = 0) -> tuple[Score, float]:
        """Return the score, and the CPU seconds for each second of signal."""
        frames = [*self.wanted, *self.others]
        heard, cpu_s = receive(air(frames, self.rate_hz, duration_s(frames), seed), [self.channel], self.rate_hz)
        return score(self.wanted, heard, self.rate_hz), cpu_s / duration_s(frames)

    def one_by_one(self) -> "Traffic":
        frames = []
        at_s = 0.0
        for frame in self.wanted:
            frames.append(replace(frame, start_s=at_s + 6.3 * frame.symbol_s))
            at_s = frames[-1].stop_s
        return Traffic(frames, (), self.rate_hz)


def relayed(seed: int, count: int) -> list[Transmission]:
    """Return LongFast frames in threes, which start within 0.3 s."""
    random = np.random.default_rng(seed)
    return [
        random_frame(
            random, 40, start_s=0.1 + k // 3 + random.uniform(0, 0.3), snr_db=random.uniform(-5, 15), **LONG_FAST
        )
        for k in range(count)
    ]


def covered(seed: int, count: int, wanted: Transmission, other: Transmission) -> Traffic:
    """Return frames like `wanted`, each of which lies wholly under a frame like `other`."""
    random = np.random.default_rng(seed)
    ours = []
    theirs = []
    at_s = 0.05

    def like(model: Transmission, start_s: float) -> Transmission:
        drawn = random_frame(random, len(model.payload))
        own = {name: getattr(drawn, name) for name in ("payload", "cfo_hz", "clock_ppm", "phase_turns")}
        return replace(model, start_s=start_s, **own)

    for _ in range(count):
        theirs.append(like(other, at_s))
        ours.append(like(wanted, at_s + random.uniform(0, other.stop_s - wanted.stop_s)))
        at_s = theirs[-1].stop_s + random.uniform(0.1, 0.2)
    return Traffic(ours, theirs, 500e3)


def long_fast(length: int, snr_db: float) -> Transmission:
    return Transmission(bytes(length), snr_db=snr_db, **LONG_FAST)


def meshcore(length: int, snr_db: float, sf: int = 8) -> Transmission:
    return Transmission(bytes(length), snr_db=snr_db, **MESHCORE | {"sf": sf})


#: Each takes a seed and a count of frames.
MOVING: dict[str, Callable[[int, int], Traffic]] = {
    "SF10, 7.5 frames/s, 0 to 15 dB, fading at 4 Hz": lambda seed, n: Traffic(
        on_path(crowd(seed, n, 7.5, (0, 15), sf=10, length=20, cr=1), doppler_hz=4)
    ),
    "SF12, 2 frames/s, -5 to 10 dB, fading at 1 Hz": lambda seed, n: Traffic(
        on_path(crowd(seed, n, 2, (-5, 10), sf=12, length=20, cr=1), doppler_hz=1)
    ),
    "LongFast, three relays within 0.3 s, -5 to 15 dB, fading at 2 Hz": lambda seed, n: Traffic(
        on_path(relayed(seed, n), doppler_hz=2), rate_hz=500e3
    ),
}
OVERLAPPING: dict[str, Callable[[int, int], Traffic]] = {
    "LongFast at -16 dB, under MeshCore at 26 dB": lambda seed, n: covered(
        seed, n, long_fast(20, -16), meshcore(80, 26)
    ),
    "MeshCore at -8 dB, under LongFast at 25 dB": lambda seed, n: covered(seed, n, meshcore(20, -8), long_fast(30, 25)),
    "LongFast at 0 dB, under MeshCore at SF7 and 16 dB": lambda seed, n: covered(
        seed, n, long_fast(20, 0), meshcore(160, 16, sf=7)
    ),
    "MeshCore at SF7 and 0 dB, under LongFast at 16 dB": lambda seed, n: covered(
        seed, n, meshcore(20, 0, sf=7), long_fast(20, 16)
    ),
}


def _show(scenarios: dict[str, Callable[[int, int], Traffic]], n: int) -> None:
    header("Scenario", "Decoded", "Limit", "False")
    for label, make in scenarios.items():
        traffic = make(1, n)
        result, _ = traffic.receive()
        limit, _ = traffic.one_by_one().receive()
        row(label, f"{result.share:.1%}", f"{limit.share:.1%}", len(result.false))


def moving(n: int) -> None:
    _show(MOVING, n)


def overlapping(n: int) -> None:
    _show(OVERLAPPING, n)


if __name__ == "__main__":
    run_parts(__doc__, (moving, overlapping), "--frames", 1000)
