"""The bins that a sync word can take, and which words are likely."""

import functools
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles, Ints

_COMMON_SYNC_WORDS = (0x12, 0x34, 0x2B)  # private networks, LoRaWAN and Meshtastic
_COMMON_BONUS, _ASKED_BONUS = 4.0, 7.0  # log odds against any other word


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


def sync_bins(word: int, sf: int, signed: bool = True) -> tuple[int, int]:
    """Return the bins of a sync word's two symbols.

    Radios send a nibble from 8 up as a negative number; most software does not.
    """
    high, low = (8 * (n - 16 if signed and n >= 8 else n) % (1 << sf) for n in (word >> 4, word & 15))
    return high, low
