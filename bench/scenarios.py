"""Seeded traffic, and the scoring of a receiver against it."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Channel, Reception, Samples
from lzn.pipeline.simulate.transmitter import Transmission, air

RATE_HZ = 250e3
CARRIER_HZ = 868e6
MAX_CFO_HZ = 4880.0


def random_frame(random: np.random.Generator, length: int = 12, **fields: Any) -> Transmission:
    """The paper's frame: CR 4/8, with an offset within ±4.88 kHz and the clock error that goes with it."""
    cfo_hz = random.uniform(-MAX_CFO_HZ, MAX_CFO_HZ)
    defaults = {
        "cr": 4,
        "cfo_hz": cfo_hz,
        "clock_ppm": cfo_hz / CARRIER_HZ * 1e6,
        "phase_turns": random.random(),
    }
    return Transmission(random.bytes(length), **(defaults | fields))


def lone(seed: int, count: int, **fields: Any) -> list[Transmission]:
    """Frames one after another, some symbols apart."""
    random = np.random.default_rng(seed)
    frames = []
    at_s = 0.0
    for _ in range(count):
        frame = random_frame(random, **fields)
        frames.append(replace(frame, start_s=at_s + random.uniform(4, 8) * frame.symbol_s))
        at_s = frames[-1].stop_s
    return frames


def crowd(
    seed: int, count: int, per_s: float, snr_db: tuple[float, float] = (0, 10), **fields: Any
) -> list[Transmission]:
    """Poisson arrivals."""
    random = np.random.default_rng(seed)
    starts = np.cumsum(random.exponential(1 / per_s, count))
    return [random_frame(random, start_s=float(start), snr_db=random.uniform(*snr_db), **fields) for start in starts]


def mixed(seed: int, count: int, per_s: float = 10.0) -> list[Transmission]:
    """SF7 to 12 in equal shares at CR 4/5, 20 to 50 bytes, -5 to 20 dB."""
    random = np.random.default_rng([seed, 1])
    return [
        replace(frame, sf=int(random.integers(7, 13)), payload=random.bytes(int(random.integers(20, 51))))
        for frame in crowd(seed, count, per_s, (-5, 20), cr=1)
    ]


def pairs(seed: int, count: int, sf: int = 8, snr_db: float = 0.0) -> list[Transmission]:
    """`count` / 2 pairs with any overlap; the other frame is 0 to 20 dB stronger."""
    random = np.random.default_rng(seed)
    frames = []
    at_s = 0.0
    for _ in range(count // 2):
        levels = random.permutation([snr_db, snr_db + random.uniform(0, 20)]).tolist()
        first = random_frame(random, sf=sf, start_s=at_s + random.uniform(0.01, 0.02), snr_db=levels[0])
        frames += [
            first,
            random_frame(random, sf=sf, start_s=random.uniform(first.start_s, first.stop_s), snr_db=levels[1]),
        ]
        at_s = frames[-1].stop_s
    return frames


def duration_s(frames: Sequence[Transmission]) -> float:
    return max(frame.stop_s for frame in frames) + 0.05


def record(frames: Sequence[Transmission], seed: int = 0, rate_hz: float = RATE_HZ) -> Samples:
    return np.concatenate(list(air(frames, rate_hz, duration_s(frames), seed)))


def narrowed(sf: int, **fields: Any) -> Channel:
    """`--sf SF --sync-word 0x34 --preamble 8 --max-cfo 6k`."""
    return Channel(**({"sfs": (sf,), "sync_words": (0x34,), "preamble_symbols": 8, "max_cfo_hz": 6e3} | fields))


def receive(
    blocks: Iterable[Samples], channels: Sequence[Channel], rate_hz: float = RATE_HZ
) -> tuple[list[Reception], float]:
    """The receptions, and the CPU seconds that the receiver took."""
    receiver = Receiver(rate_hz, channels)
    heard = []
    cpu_s = 0.0
    for block in chain(blocks, [None]):
        began = time.process_time()
        heard += (receiver.finish() if block is None else receiver.push(block)).receptions
        cpu_s += time.process_time() - began
    return heard, cpu_s


@dataclass(frozen=True, slots=True)
class Score:
    found: list[bool]  # by frame sent
    false: list[Reception]  # including second reports of one frame

    @property
    def share(self) -> float:
        return sum(self.found) / len(self.found)


def score(frames: Sequence[Transmission], heard: Iterable[Reception], rate_hz: float = RATE_HZ) -> Score:
    """A reception needs the exact payload, within a symbol. A detection must be within half a chip and half a bin."""
    found = [False] * len(frames)
    false = []
    by_payload: dict[bytes | None, list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        by_payload[frame.payload].append(index)
    anchors = np.array([frame.sync_s for frame in frames])
    for reception in heard:
        errors_s = np.abs(anchors - reception.sync_sample / rate_hz)
        if reception.payload is None:
            near = np.flatnonzero(errors_s < 0.5 / reception.bandwidth_hz).tolist()
            matches = [i for i in near if abs(frames[i].cfo_hz - reception.cfo_hz) * frames[i].symbol_s < 0.5]
        else:
            matches = [i for i in by_payload[reception.payload] if errors_s[i] < frames[i].symbol_s]
        if fresh := [i for i in matches if not found[i]]:
            found[fresh[0]] = True
        else:
            false.append(reception)
    return Score(found, false)


def trial(frames: Sequence[Transmission], channel: Channel, seed: int = 0) -> tuple[Score, float]:
    """The score, and CPU seconds for each second of signal."""
    heard, cpu_s = receive(air(frames, RATE_HZ, duration_s(frames), seed), [channel])
    return score(frames, heard), cpu_s / duration_s(frames)


def wilson(successes: int, count: int) -> tuple[float, float]:
    """The 95% interval of a share."""
    middle = successes + 1.92
    half = 1.96 * math.sqrt(successes * (count - successes) / count + 0.96)
    return max((middle - half) / (count + 3.84), 0.0), min((middle + half) / (count + 3.84), 1.0)
