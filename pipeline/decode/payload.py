"""Decode a whole frame from its symbols' likelihoods, and decide whether to believe it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.demodulate.symbol_tracker import SymbolTracker
from lzn.pipeline.lora.bit_chain import Block, Layout, blocks, unpack
from lzn.pipeline.records import Doubles, Floats, Ints

from .soft_decision import Decision, SoftBlock

# A frame is refused if a rival that its CRC cannot tell from it is more than this likely.
_MAX_DOUBT, _NO_DOUBT = 1e-3, 1e-9
_MAX_DOUBT_WITHOUT_CRC = 1e-4
# Each rival tried is a 1 in 65,536 chance of a false frame, so only a few likely ones are.
_BLOCKS_SEARCHED, _LIST_SIZE, _LIST_REACH = 2, 3, 5.0
_FREE_PADDING_PENALTY = 8.0
# Least surplus of any block. Without a CRC the signal itself must vouch for each.
_MIN_SURPLUS, _MIN_SURPLUS_WITHOUT_CRC = -6.0, 10.0
_MAX_SHORTFALL_WITHOUT_CRC = 12.0  # of a block's score: a wrong block passes over likelier bins
_MIN_TAIL_SUPPORT = -1.0
_NATS_PER_NIBBLE = 4 * math.log(2)


@dataclass(frozen=True, slots=True)
class Evidence:
    """The data symbols' likelihoods, from one gateway or multiplied over several."""

    sf: int
    rows: Floats  # (n, M) by bin; the best of each row is 1
    log_ratios: Doubles  # of that best bin against no peak
    strays: Ints  # peaks that stand out of the noise, at the first gateway

    @property
    def crowded(self) -> bool:
        """Whether other frames' peaks are about, so that the likelihoods are rougher."""
        return bool(np.count_nonzero(self.strays > 1) > len(self.strays) / 5)

    def surplus(self, block: Block, decision: Decision) -> float:
        """By how much a decision explains the signal better than the luckiest wrong one would."""
        return decision.score + float(self.log_ratios[block.symbols].sum()) - block.rows * _NATS_PER_NIBBLE

    def ldro_odds(self, symbols: slice) -> float:
        """Log odds that these symbols use only every fourth bin."""
        rows = self.rows[symbols]
        return float(np.log(4 * rows[:, 1::4].sum(axis=1) / rows.sum(axis=1)).sum())


def gather(readings: Sequence[SymbolTracker]) -> Evidence:
    first = readings[0]
    rows, log_ratios = first.symbols.rows[first.data], first.symbols.log_ratios[first.data]
    for other in readings[1:]:
        rows = rows * other.symbols.rows[other.data]
        tops = rows.max(axis=1)
        rows = np.maximum(rows / tops[:, None], 1e-12)
        log_ratios = log_ratios + other.symbols.log_ratios[other.data] + np.log(tops)
    return Evidence(first.lock.sf, rows, log_ratios, first.symbols.strays[first.data])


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
    near_miss: bool = False  # most blocks look right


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


def _tail_support(evidence: Evidence, layout: Layout, bins: Ints) -> float:
    """The least log ratio, against no peaks at all, of any tail of the frame that holds a data symbol.

    Where a frame is cut short or its carrier is lost, the true bins do not show, so no rival raises a doubt;
    and about one guess in a hundred at the last symbols falls in the CRC's blind spot.
    """
    index = np.arange(len(bins))
    ratios = evidence.log_ratios[index] + np.log(evidence.rows[index, bins] + 1e-30)
    ratios[(ratios < 0) & (evidence.strays[index] > 0)] = 0  # a collider or a fade is no sign of absence
    return float(np.cumsum(ratios[::-1])[blocks(layout)[-1].cr :].min())


def judge(evidence: Evidence, layout: Layout, decisions: Sequence[Decision]) -> Decoding:
    nibbles = np.concatenate([decision.nibbles for decision in decisions])
    payload, crc = unpack(nibbles, layout)
    surpluses = [evidence.surplus(*pair) for pair in zip(blocks(layout), decisions, strict=True)]
    doubt = sum(decision.doubt for decision in decisions)
    skipped = blocks(layout)[0].first_symbol
    bins = np.concatenate([evidence.rows[:skipped].argmax(axis=1), *(d.bins for d in decisions)])
    if crc == "ok":
        good = sum(surpluses) > 0 and min(surpluses) > _MIN_SURPLUS
        good = good and _tail_support(evidence, layout, bins) > _MIN_TAIL_SUPPORT
        tail_doubt = sum(decision.doubt for decision in decisions[-3:])
        good = good and (tail_doubt < _NO_DOUBT or _blind_doubt(evidence, layout, nibbles) < _MAX_DOUBT)
    else:
        limit = _MAX_DOUBT_WITHOUT_CRC ** (2 if evidence.crowded else 1)
        good = crc == "none" and doubt < limit and min(surpluses) > _MIN_SURPLUS_WITHOUT_CRC
        good = good and min(decision.score for decision in decisions) > -_MAX_SHORTFALL_WITHOUT_CRC
    trust = [np.zeros(skipped), *(decision.trust for decision in decisions)]
    near_miss = sum(decision.doubt > 0.1 or decision.score < -10 for decision in decisions) <= _BLOCKS_SEARCHED
    return Decoding(layout, payload, crc, good, bins, np.concatenate(trust), sum(surpluses), near_miss)


def _decide(evidence: Evidence, layout: Layout, block: Block) -> tuple[SoftBlock, Decision]:
    """Most transmitters pad the last block with codewords, which helps; one that does not is noticed."""
    used = layout.n_nibbles - block.first_nibble
    soft = SoftBlock(evidence.rows, layout.sf, block, used)
    decision = soft.decide()
    if used < block.rows and decision.score < -_FREE_PADDING_PENALTY:
        freer = SoftBlock(evidence.rows, layout.sf, block, used, free_padding=True)
        other = freer.decide()
        lead = other.score - (block.rows - used) * block.cr * math.log(2) - _FREE_PADDING_PENALTY - decision.score
        if lead > 0:
            agreed = np.array_equal(other.nibbles[:used], decision.nibbles[:used])
            return freer, replace(other, doubt=max(other.doubt, 0.0 if agreed else math.exp(-lead)))
    return soft, decision


def decode(evidence: Evidence, layout: Layout, thorough: bool = False) -> Decoding:
    """`thorough` searches the weakest blocks harder, and spends the CRC on a few close rivals."""
    softs, decisions = map(list, zip(*(_decide(evidence, layout, block) for block in blocks(layout)), strict=True))
    decoding = judge(evidence, layout, decisions)
    if decoding.good and decoding.crc == "none":  # passing beliefs can miss a rival, and no CRC would tell
        unsure = [float(evidence.rows[block.symbols].sum(axis=1).max()) > 1.001 for block in blocks(layout)]
        unsure = [doubtful or decision.score < 0 for doubtful, decision in zip(unsure, decisions, strict=True)]
        checked = [soft.rivals(d)[0] if check else d for soft, d, check in zip(softs, decisions, unsure, strict=True)]
        return judge(evidence, layout, checked) if any(unsure) else decoding
    if decoding.good or not thorough:
        return decoding
    rivals: list[tuple[float, int, Decision]] = []
    weakest = sorted(range(len(decisions)), key=lambda i: decisions[i].score - 10 * min(decisions[i].doubt, 1))
    for index in weakest[:_BLOCKS_SEARCHED]:
        decisions[index], *others = softs[index].rivals(decisions[index])
        rivals += [(decisions[index].score - other.score, index, other) for other in others]
    decoding = judge(evidence, layout, decisions)
    if decoding.crc == "bad" and sum(decision.doubt > 0.1 for decision in decisions) <= _BLOCKS_SEARCHED:
        for shortfall, index, other in sorted(rivals, key=lambda rival: rival[0])[:_LIST_SIZE]:
            if shortfall < _LIST_REACH:
                listed = judge(evidence, layout, [*decisions[:index], other, *decisions[index + 1 :]])
                if listed.good:
                    return listed
    return decoding
