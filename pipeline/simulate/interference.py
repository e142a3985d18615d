"""Signals that are not LoRa, and a converter that clips. Levels are over the noise in one channel's bandwidth."""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.records import Doubles, Samples

_BLOCK_BITS = 1024  # a keyed interferer's bits are drawn at least this many at a time


@dataclass(frozen=True, slots=True)
class Interferer:
    """A steady carrier, unless it is keyed or comes in bursts."""

    level_db: float  # while it is on
    offset_hz: float = 0.0
    keying: str | None = None  # "fsk", "ook", or "noise" over the whole stream
    baud: float = 10e3
    deviation_hz: float = 5e3  # of FSK
    burst_s: float = math.inf
    bursts_per_s: float = 1.0  # one falls anywhere in each period


def pulses(level_db: float, length_s: float, per_s: float) -> Interferer:
    """Return pulses like those of a switching supply or a spark."""
    return Interferer(level_db, keying="noise", burst_s=length_s, bursts_per_s=per_s)


def _uniform(indices: np.ndarray, seed: int) -> Doubles:
    """Return a number from 0 to 1 for each of these rising indices, which is the same whenever it is asked for."""
    first, last = int(indices[0]) // _BLOCK_BITS, int(indices[-1]) // _BLOCK_BITS
    drawn = np.concatenate([np.random.default_rng([seed, k]).random(_BLOCK_BITS) for k in range(first, last + 1)])
    return drawn[indices.astype(np.int64) - first * _BLOCK_BITS]


def _blocks(one: Interferer, rate_hz: float, seed: int) -> Generator[np.ndarray, int, None]:
    """Yield an interferer's samples at unit power. It is sent the length of each block."""
    random = np.random.default_rng(seed)
    position = 0
    turns = 0.0
    block = np.zeros(0, complex)
    while True:
        count = yield block
        times_s = (position + np.arange(count)) / rate_hz
        position = position + count
        bits = _uniform(times_s * one.baud, seed) < 0.5 if one.keying in ("fsk", "ook") else np.ones(count)
        steps = (one.offset_hz + one.deviation_hz * (2.0 * bits - 1) * (one.keying == "fsk")) / rate_hz
        phases = turns + np.cumsum(steps)
        turns = (turns + steps.sum()) % 1
        if one.keying == "noise":
            block = random.standard_normal(2 * count).view(complex) / math.sqrt(2)
        else:
            block = np.exp(2j * np.pi * phases) * (bits if one.keying == "ook" else 1)
        if (duty := one.burst_s * one.bursts_per_s) < 1:
            periods = times_s * one.bursts_per_s
            since = periods % 1 - (1 - duty) * _uniform(periods, seed + 1)
            block *= (since >= 0) & (since < duty)


@dataclass(frozen=True, slots=True)
class Band:
    """This is what a stream holds beside frames and white noise."""

    interferers: tuple[Interferer, ...] = ()
    clip_db: float | None = None  # I and Q are limited at this level
    bandwidth_hz: float = 125e3  # that the levels refer to


def dirty(blocks: Iterable[Samples], band: Band, rate_hz: float, noise_power: float, seed: int) -> Iterator[Samples]:
    """`noise_power` is over the whole sample rate. The level of "noise" is over that, so both have one bandwidth."""
    unit = math.sqrt(noise_power * band.bandwidth_hz / rate_hz)
    sources = [_blocks(one, rate_hz, 1000 * seed + 2 * k) for k, one in enumerate(band.interferers)]
    for source in sources:
        next(source)
    for block in blocks:
        for one, source in zip(band.interferers, sources, strict=True):
            amplitude = (math.sqrt(noise_power) if one.keying == "noise" else unit) * 10 ** (one.level_db / 20)
            block += amplitude * source.send(len(block))
        if band.clip_db is not None:
            limit = unit * 10 ** (band.clip_db / 20) / math.sqrt(2)
            np.clip(block.view(np.float32), -limit, limit, out=block.view(np.float32))
        yield block
