"""What synchronisation finds, and what is expected of a transmitter before it is heard."""

import functools
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Doubles, Ints

from .bit_chain import sync_bins

# Spreads of the priors. The carrier offset says nothing here about the clock: recordings are
# retuned, satellites have Doppler and some SDRs have two crystals.
_CLOCK_SPREAD_PPM = 15.0
_DRIFT_SPREAD_HZ_PER_S = 180.0
_MAX_DRIFT_SPREAD_BINS = 0.15  # a symbol; narrow channels would otherwise allow anything
_DRIFT_MATTERS_BINS = 0.002
_COMMON_SYNC_WORDS = (0x12, 0x34, 0x2B)
_COMMON_BONUS, _ASKED_BONUS = 4.0, 7.0  # log odds against any other word


def slip_spread_samples(sf: int) -> float:
    return _CLOCK_SPREAD_PPM * 1e-6 * (OVERSAMPLING << sf)


def drift_priors(sf: int, bandwidth_hz: float) -> list[tuple[float, float]]:
    """Mean and spread of the drift, in bins a symbol: one wide prior, then narrow ones for faint frames.

    A faint preamble measures its own drift badly, and where that matters a good guess does better.
    """
    unit = min(_DRIFT_SPREAD_HZ_PER_S * ((1 << sf) / bandwidth_hz) ** 2, _MAX_DRIFT_SPREAD_BINS)
    narrow = [(0.0, 0.02), (1.5, 0.3), (-1.5, 0.3)] if unit > _DRIFT_MATTERS_BINS else []
    return [(mean * unit, spread * unit) for mean, spread in [(0.0, 1.0), *narrow]]


class SyncTable(NamedTuple):
    """Every sync word is synchronised, since a foreign frame must be cancelled too; some are likelier."""

    bins: Ints  # all that a sync symbol can take
    likely_bins: Ints  # (n, 2)
    likely_words: Ints
    bonuses: Doubles

    def word(self, bins: tuple[int, int], sf: int) -> int:
        for pair, word in zip(self.likely_bins.tolist(), self.likely_words.tolist(), strict=True):
            if tuple(pair) == bins:
                return word
        high, low = (b // 8 if b < 128 else (b - (1 << sf)) // 8 + 16 for b in bins)
        return high << 4 | low


@functools.cache
def sync_table(sf: int, asked: tuple[int, ...]) -> SyncTable:
    words = np.repeat(asked or _COMMON_SYNC_WORDS, 2)
    pairs = np.array([sync_bins(word, sf, signed=bool(i % 2)) for i, word in enumerate(words.tolist())])
    bonuses = np.full(len(words), _ASKED_BONUS if asked else _COMMON_BONUS)
    return SyncTable(np.unique(8 * np.arange(-8, 16) % (1 << sf)), pairs, words, bonuses)
