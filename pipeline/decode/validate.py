"""Decide whether to believe a decoded frame. A CRC alone would pass one wrong frame in 65,536, and some have none."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.demodulate.likelihood import LEAST_LIKELIHOOD
from lzn.pipeline.lora.bit_chain import Layout, blocks, received_bits, unpack
from lzn.pipeline.records import Doubles, Floats, Ints

from .evidence import Evidence
from .late_break import may_hide_an_error
from .soft_decision import DecodedBlock, SoftBlock

# A frame is refused if a rival that its CRC cannot tell from it is more than this likely.
_MAX_ERROR_PROBABILITY, _NEGLIGIBLE = 1e-3, 1e-9
_MAX_ERROR_PROBABILITY_WITHOUT_CRC = 1e-4
# Least margin of any block. Without a CRC the signal itself must vouch for each.
_MIN_MARGIN, _MIN_MARGIN_WITHOUT_CRC = -6.0, 10.0
_MAX_SHORTFALL_WITHOUT_CRC = 12.0  # of a block's score: a wrong block passes over likelier bins
_ABSENT_LOG_RATIO = -8.0  # no bin of such a symbol fits, and the code can fill in only so many
# Where peaks stray by a bin, they stray together, and at CR 4/5 and 4/6 four of them often make an error that the
# CRC is blind to. Those that the code can see are the sign of it.
_MOST_NEAR_CORRECTIONS = 1
# Neither noise nor a collider leaves one strong peak in a wrong bin. Only a break does, and then others have moved too.
_STRONG_LOG_RATIO, _MOST_OVERRULED = 15.0, 1
_CLEAR_LOG_RATIO = 5.0  # by which a lone peak must beat the decoded bin, to be taken at its word
_PEAK_LOG_RATIO, _LEAST_PEAK_LIKELIHOOD = 3.0, 0.01  # from which a bin holds a peak, and what that then counts for
_SPREAD_BINS = 4  # on each side, over which Doppler and echoes spread the highest peak itself
_MIN_TAIL_SUPPORT = -1.0  # log odds: a true tail near the floor can fall just under even


@dataclass(frozen=True, slots=True)
class DecodedFrame:
    """This is the likeliest frame of one layout."""

    layout: Layout
    payload: bytes
    crc: str
    good: bool
    bins: Ints
    posteriors: Doubles
    margin: float  # summed over the blocks
    suspect: tuple[bool, ...] = ()  # by block

    @property
    def suspect_blocks(self) -> int:
        return sum(self.suspect)


@functools.cache
def _blind_spots() -> Ints:
    """Return the changes to the last eight nibbles that the CRC misses.

    The last two payload bytes enter the CRC by XOR alone, so the same error in one of their nibbles and in the CRC's
    passes; and the interleaver makes such pairs of errors common.
    """
    chosen = np.arange(1, 16)[:, None] >> np.arange(4) & 1
    payload = (np.arange(1, 16)[:, None, None] * chosen).reshape(-1, 4)
    return np.hstack([payload, payload[:, [2, 3, 0, 1]]])


def _with_other_peaks(evidence: Evidence, symbols: slice) -> Floats:
    """Return these symbols' likelihoods, but let no clear peak be much less likely than the highest.

    In a fade, the frame's own peak can be lower than what is left of another frame.
    """
    rows = evidence.rows[symbols].copy()
    ratios = evidence.log_ratios[symbols] - evidence.chance_log_ratio
    for index in np.flatnonzero((evidence.n_peaks[symbols] > 1) & (ratios > _PEAK_LOG_RATIO)):
        row = rows[index]
        is_peak = row > max(math.exp(_PEAK_LOG_RATIO - ratios[index]), 2 * LEAST_LIKELIHOOD)
        is_peak[(row.argmax() + np.arange(-_SPREAD_BINS, _SPREAD_BINS + 1)) % len(row)] = False
        row[is_peak] = np.maximum(row[is_peak], _LEAST_PEAK_LIKELIHOOD)
    return rows


def _blind_error_probability(evidence: Evidence, layout: Layout, nibbles: Ints) -> float:
    changes = _blind_spots()
    changes = changes[~changes[:, : max(4 - 2 * layout.header.length, 0)].any(axis=1)]
    first = layout.n_nibbles - 8
    ratios = np.ones(len(changes))
    for block in blocks(layout):
        if block.nibbles.stop > first:
            index = np.arange(block.nibbles.start, block.nibbles.stop) - first
            rivals = nibbles[block.nibbles] ^ changes[:, np.clip(index, 0, 7)] * ((index >= 0) & (index < 8))
            rows = _with_other_peaks(evidence, block.symbols)
            soft = SoftBlock(
                rows, layout.sf, replace(block, first_symbol=0), layout.n_nibbles - block.first_nibble, True
            )
            ratios *= soft.likelihoods(rivals) / soft.likelihoods(nibbles[None, block.nibbles])
    return float(ratios.sum())


def _tail_support(evidence: Evidence, layout: Layout, bins: Ints) -> float:
    """Return the least log ratio, against no peaks at all, of any tail of the frame that holds a data symbol.

    Where a frame is cut short or its carrier is lost, the true bins do not show, so no rival looks likely; and about
    one guess in a hundred at the last symbols falls in the CRC's blind spot.
    """
    index = np.arange(len(bins))
    ratios = evidence.log_ratios[index] + np.log(evidence.rows[index, bins] + 1e-30) - evidence.chance_log_ratio
    ratios[(ratios < 0) & (evidence.n_peaks[index] > 0)] = 0  # a collider or a fade is no sign of absence
    return float(np.cumsum(ratios[::-1])[blocks(layout)[-1].cr :].min())


def _near_corrections(evidence: Evidence, layout: Layout, bins: Ints) -> int:
    """Count the symbols of the last two blocks whose likeliest bin is next to the decoded one."""
    tail, m = slice(blocks(layout)[-2:][0].first_symbol, len(bins)), 1 << layout.sf
    apart = np.abs((evidence.rows[tail].argmax(axis=1) - bins[tail] + m // 2) % m - m // 2)
    return int(np.count_nonzero((apart > 0) & (apart <= (4 if layout.ldro else 2))))


def _overruled(evidence: Evidence, layout: Layout, bins: Ints) -> int:
    """Count the symbols of the last two blocks that have one strong peak, and not in the decoded bin."""
    tail = np.arange(blocks(layout)[-2:][0].first_symbol, len(bins))
    is_strong = (evidence.n_peaks[tail] == 1) & (
        evidence.log_ratios[tail] - evidence.chance_log_ratio > _STRONG_LOG_RATIO
    )
    return int(np.count_nonzero(is_strong & (evidence.rows[tail, bins[tail]] < math.exp(-_STRONG_LOG_RATIO))))


def _outvotes_a_good_payload(evidence: Evidence, layout: Layout, bins: Ints, payload: bytes) -> bool:
    """Tell whether a peak that the code has corrected gives another payload with a good CRC, if it is left as it is.

    A break can move the last parity symbols so that they agree on a wrong value for a sound symbol before them.
    """
    tail = np.arange(blocks(layout)[-2:][0].first_symbol, len(bins))
    is_corrected = (evidence.n_peaks[tail] <= 1) & (evidence.rows[tail, bins[tail]] < math.exp(-_CLEAR_LOG_RATIO))
    for symbol in tail[is_corrected]:
        seen = bins.copy()
        seen[symbol] = evidence.rows[symbol].argmax()
        data_bits = np.concatenate([received_bits(seen, layout.sf, block)[:, :4] for block in blocks(layout)])
        other, crc = unpack(data_bits @ (1 << np.arange(4)), layout)
        if crc == "ok" and other != payload:
            return True
    return False


def validate(evidence: Evidence, layout: Layout, decisions: Sequence[DecodedBlock]) -> DecodedFrame:
    """Return the frame that these blocks make, and whether it is `good`."""
    nibbles = np.concatenate([decision.nibbles for decision in decisions])
    payload, crc = unpack(nibbles, layout)
    margins = [evidence.margin(*pair) for pair in zip(blocks(layout), decisions, strict=True)]
    error_probability = sum(decision.error_probability for decision in decisions)
    skipped = blocks(layout)[0].first_symbol
    bins = np.concatenate([evidence.rows[:skipped].argmax(axis=1), *(d.bins for d in decisions)])
    strictness = 2 if evidence.crowded else 1  # among colliders, the likelihoods are surer than they should be
    if crc == "ok":
        good = sum(margins) > 0 and min(margins) > _MIN_MARGIN
        good = good and _tail_support(evidence, layout, bins) > _MIN_TAIL_SUPPORT
        good = good and (layout.header.cr > 2 or _near_corrections(evidence, layout, bins) <= _MOST_NEAR_CORRECTIONS)
        good = good and _overruled(evidence, layout, bins) <= _MOST_OVERRULED
        good = good and not _outvotes_a_good_payload(evidence, layout, bins, payload)
        # Where a decision has passed over much likelier bins, passing beliefs may have missed a better one.
        is_clear = all(one.error_probability < _NEGLIGIBLE and not one.suspect for one in decisions[-3:])
        limit = _MAX_ERROR_PROBABILITY**strictness
        good = good and (is_clear or _blind_error_probability(evidence, layout, nibbles) < limit)
    else:
        limit = _MAX_ERROR_PROBABILITY_WITHOUT_CRC**strictness
        good = crc == "none" and error_probability < limit and min(margins) > _MIN_MARGIN_WITHOUT_CRC
        good = good and min(decision.score for decision in decisions) > -_MAX_SHORTFALL_WITHOUT_CRC
        absent = evidence.log_ratios < _ABSENT_LOG_RATIO
        good = good and all(absent[block.symbols].sum() <= max(block.cr - 1, 1) for block in blocks(layout))
    good = good and not (evidence.tracker and may_hide_an_error(evidence.tracker, layout, bins, nibbles))
    posteriors = [np.zeros(skipped), *(decision.posteriors for decision in decisions)]
    return DecodedFrame(
        layout, payload, crc, good, bins, np.concatenate(posteriors), sum(margins), tuple(d.suspect for d in decisions)
    )
