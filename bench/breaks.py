"""How often a frame comes out wrong, and is marked good, when something breaks shortly before its end.

python -m bench.breaks [--frames 2000] [troubles] [cost]
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

from lzn.pipeline.decode import validate
from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.path import Break, RadioPath
from lzn.pipeline.simulate.transmitter import Transmission

from .parts import run_parts
from .scenarios import lone, random_frame, trial
from .tables import header, row

_FIRST_SEED = 300  # the tests hold cases that were found with lower ones


def _log(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


#: Each draws the fields of a Break, given the length of a symbol in seconds.
TROUBLES: dict[str, Callable[[np.random.Generator, float], dict[str, Any]]] = {
    "lost samples": lambda random, symbol_s: {"lost_s": _log(random, 0.004, 2.4) * symbol_s},
    "repeated samples": lambda random, symbol_s: {"lost_s": -_log(random, 0.004, 2.4) * symbol_s},
    "cut": lambda random, symbol_s: {"silent_s": 20 * symbol_s},
    "dropout": lambda random, symbol_s: {"silent_s": _log(random, 0.3, 5) * symbol_s},
    "carrier jump": lambda random, symbol_s: {"jump_hz": random.choice([-1, 1]) * _log(random, 0.3, 30) / symbol_s},
    "gain and phase jump": lambda random, _: {"gain_db": random.uniform(-30, 15), "jump_turns": random.random()},
}


def broken_frames(seed: int, count: int, trouble: str, **fields: Any) -> list[Transmission]:
    """Frames from the floor to 25 dB over it, mostly at CR 4/5. Half break in their last four symbols."""
    random = np.random.default_rng(seed)
    frames = []
    at_s = 0.0
    for _ in range(count):
        sf = fields.get("sf", 7)
        drawn = {"cr": int(random.choice([1, 1, 1, 1, 2, 3, 4])), "length": int(random.integers(6, 20))}
        drawn |= {"snr_db": -9 - 2.7 * (sf - 7) + random.uniform(0, 25), "hardware": random.random() < 0.8}
        frame = random_frame(random, **drawn | fields)
        before_end_s = random.uniform(0, random.choice([4, 12])) * frame.symbol_s
        path = RadioPath(broken=Break(before_end_s, **TROUBLES[trouble](random, frame.symbol_s)))
        frames.append(replace(frame, start_s=at_s + random.uniform(6, 10) * frame.symbol_s, path=path))
        at_s = frames[-1].stop_s
    return frames


def _count(n: int, seed: int, trouble: str, has_crc: bool) -> tuple[int, int]:
    """Return how many frames come out right, and how many wrong."""
    right = wrong = 0
    for sf, count in ((7, n - n // 10), (9, n // 10)):
        result, _ = trial(broken_frames(seed, count, trouble, sf=sf, has_crc=has_crc), Channel(sfs=(sf,)), seed)
        right += sum(result.found)
        wrong += len(result.false)
    return right, wrong


def troubles(n: int) -> None:
    header("Trouble", "Right, with a CRC", "Wrong", "Right, without one", "Wrong")
    for seed, trouble in enumerate(TROUBLES, _FIRST_SEED):
        row(trouble.capitalize(), *_count(n, seed, trouble, True), *_count(n, seed, trouble, False))


def _share(n: int, sf: int, snr_db: float, has_crc: bool) -> str:
    frames = lone(_FIRST_SEED, n, sf=sf, cr=1, snr_db=snr_db, has_crc=has_crc)
    return f"{trial(frames, Channel(sfs=(sf,)), _FIRST_SEED)[0].share:.1%}"


def cost(n: int) -> None:
    """Decode whole frames near the limit, with and without the check for breaks."""
    header("Frames", "With the check", "Without it", "Without it, 0.1 dB weaker")
    for sf, snr_db, has_crc in ((7, -11.5, True), (9, -17.0, True), (7, -10.5, False), (9, -16.0, False)):
        with mock.patch.object(validate, "may_hide_an_error", lambda *_: False):
            unchecked = [_share(n, sf, snr_db - weaker_db, has_crc) for weaker_db in (0, 0.1)]
        label = f"SF{sf} at {snr_db:g} dB, {'with' if has_crc else 'without'} a CRC"
        row(label, _share(n, sf, snr_db, has_crc), *unchecked)


if __name__ == "__main__":
    run_parts(__doc__, (troubles, cost), "--frames", 2000)
