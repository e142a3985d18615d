"""Decode a whole frame from its symbols' likelihoods, and decide whether to believe it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .coding import Block, Layout, blocks, unpack
from .demodulate import Reading
from .records import Doubles, Floats, Ints
from .softcode import Decision, SoftBlock
from .vector import bit_reversal

# A frame is refused if a rival that its CRC cannot tell from it is more than this likely.
_MAX_DOUBT = 1e-3
_MAX_DOUBT_WITHOUT_CRC = 1e-4
_NATS_PER_NIBBLE = 4 * math.log(2)


@dataclass(frozen=True, slots=True)
class Evidence:
    """The data symbols' likelihoods, from one gateway or multiplied over several."""

    sf: int
    rows: Floats  # (n, M) by slot; the best of each row is 1
    log_ratios: Doubles  # of that best bin against no peak

    def surplus(self, block: Block, decision: Decision) -> float:
        """By how much a decision explains the signal better than the luckiest wrong one would."""
        return decision.score + float(self.log_ratios[block.symbols].sum()) - block.rows * _NATS_PER_NIBBLE

    def ldro_odds(self, symbols: slice) -> float:
        """Log odds that these symbols use only every fourth bin."""
        rows = self.rows[symbols]
        return float(np.log(4 * rows[:, bit_reversal(self.sf)[1::4]].sum(axis=1) / rows.sum(axis=1)).sum())


def gather(readings: Sequence[Reading]) -> Evidence:
    first = readings[0]
    rows, log_ratios = first.symbols.rows[first.data], first.symbols.log_ratios[first.data]
    for other in readings[1:]:
        rows = rows * other.symbols.rows[other.data]
        tops = rows.max(axis=1)
        rows = np.maximum(rows / tops[:, None], 1e-12)
        log_ratios = log_ratios + other.symbols.log_ratios[other.data] + np.log(tops)
    return Evidence(first.lock.sf, rows, log_ratios)


@dataclass(frozen=True, slots=True)
class Decoding:
    """The likeliest frame of one layout."""

    layout: Layout
    payload: bytes
    crc: str
    good: bool
    bins: Ints
    trust: Doubles
    surplus: float  # summed over the blocks
    bad_blocks: int = 0


@functools.cache
def _blind_spots() -> Ints:
    """Changes to the last eight nibbles that the CRC misses.

    The last two payload bytes enter the CRC by XOR alone, so the same error in one of their
    nibbles and in the CRC's passes; and the interleaver makes such pairs of errors common.
    """
    chosen = np.arange(1, 16)[:, None] >> np.arange(4) & 1
    payload = (np.arange(1, 16)[:, None, None] * chosen).reshape(-1, 4)
    return np.hstack([payload, payload[:, [2, 3, 0, 1]]])


def _blind_doubt(evidence: Evidence, layout: Layout, nibbles: Ints) -> float:
    changes = _blind_spots()
    changes = changes[~changes[:, : max(4 - 2 * layout.header.length, 0)].any(axis=1)]
    first = layout.n_nibbles - 8
    ratios = np.ones(len(changes))
    for block in blocks(layout):
        if block.nibbles.stop > first:
            index = np.arange(block.nibbles.start, block.nibbles.stop) - first
            rivals = nibbles[block.nibbles] ^ changes[:, np.clip(index, 0, 7)] * ((index >= 0) & (index < 8))
            soft = SoftBlock(evidence.rows, layout.sf, block, layout.n_nibbles - block.first_nibble, True)
            ratios *= soft.likelihoods(rivals) / soft.likelihoods(nibbles[None, block.nibbles])
    return float(ratios.sum())


def judge(evidence: Evidence, layout: Layout, decisions: Sequence[Decision]) -> Decoding:
    nibbles = np.concatenate([decision.nibbles for decision in decisions])
    payload, crc = unpack(nibbles, layout)
    surpluses = [evidence.surplus(*pair) for pair in zip(blocks(layout), decisions, strict=True)]
    doubt = sum(decision.doubt for decision in decisions)
    if crc == "ok":
        tail_doubt = sum(decision.doubt for decision in decisions[-3:])
        good = sum(surpluses) > 0 and (tail_doubt < 1e-9 or _blind_doubt(evidence, layout, nibbles) < _MAX_DOUBT)
    else:
        good = crc == "none" and doubt < _MAX_DOUBT_WITHOUT_CRC and min(surpluses) > 5
    skipped = blocks(layout)[0].first_symbol
    bins = [bit_reversal(layout.sf)[evidence.rows[:skipped].argmax(axis=1)], *(d.bins for d in decisions)]
    trust = [np.zeros(skipped), *(decision.trust for decision in decisions)]
    bad_blocks = sum(surplus < 0 for surplus in surpluses)
    return Decoding(layout, payload, crc, good, np.concatenate(bins), np.concatenate(trust), sum(surpluses), bad_blocks)


def decode(evidence: Evidence, layout: Layout) -> Decoding:
    def soft(block: Block, free_padding: bool = False) -> SoftBlock:
        return SoftBlock(evidence.rows, layout.sf, block, layout.n_nibbles - block.first_nibble, free_padding)

    decisions = [soft(block).decide() for block in blocks(layout)]
    decoding = judge(evidence, layout, decisions)
    return decoding
