"""Repair a track that has slipped by whole bins.

When a carrier steps, the tracker finds the nearest bin that a symbol can take, and only the code
tells if it is the wrong one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lzn.pipeline.demodulate.moving.power_tracker import PowerTracker
from lzn.pipeline.lora.bit_chain import Block, Layout, blocks
from lzn.pipeline.records import Doubles, Floats

from .soft_decision import SoftBlock

_BAD_SCORE = -10.0  # a block that has slipped scores under this, unless it is faint
_MENDED_SHARE = 0.3  # of its shortfall, at most, that is left when the slip is undone
_LARGEST_SLIPS = 5, 6  # in steps of one bin, and of four in low-data-rate mode
_JUMP_BINS, _JUMP_BONUS = 0.2, 4.0  # a jump of this size earns its place these log odds
_MOST_UNMENDED = 2  # bad blocks, after which the frame is given up


def _score(rows: Floats, sf: int, block: Block, first: int = 0, bins: int = 0) -> float:
    """Return the block's score if its symbols from `first` on lay so many bins lower."""
    own = rows[block.symbols].copy()
    own[first:] = np.roll(own[first:], -bins, axis=1)
    return SoftBlock(own, sf, replace(block, first_symbol=0), block.rows).decide().score


def _jumps(tracker: PowerTracker) -> Doubles:
    """By how much the tone changes at each data symbol or at the next, since the track takes a step a symbol late."""
    tones = tracker.tones()[tracker.known - 1 :]
    changes = np.abs(np.diff(tones, append=tones[-1]) - np.median(np.diff(tones)))
    return np.maximum(changes[:-1], np.append(changes[1:-1], 0))


def allow_late_slips(tracker: PowerTracker, layout: Layout) -> None:
    """A slip in the last block can make another codeword, and one that the CRC is blind to."""
    first, step = blocks(layout)[-1].first_symbol, 4 if layout.ldro else 1
    if len(jumped := np.flatnonzero(_jumps(tracker)[first:] > _JUMP_BINS * step)):
        for bins in (step, -step):
            tracker.blur(slice(first + int(jumped[0]), None), bins)


def repair_slips(tracker: PowerTracker, every: Sequence[Block], reduced: bool) -> bool:
    """Repair slips in these blocks, and tell whether there was any.

    The symbols take every fourth bin if they are `reduced`.
    """
    rows, sf, mended, unmended = tracker.symbols.rows[tracker.data], tracker.sync.sf, False, 0
    steps = [sign * size * (1 + 3 * reduced) for size in range(1, _LARGEST_SLIPS[reduced] + 1) for sign in (1, -1)]
    # The code can fit a slip at two places. The likelier is where the track jumped.
    bonuses = _JUMP_BONUS * np.minimum(_jumps(tracker) / _JUMP_BINS, 1)
    for block, following in itertools.zip_longest(every, every[1:]):
        if (own := _score(rows, sf, block)) > _BAD_SCORE:
            continue
        gains = dict.fromkeys(steps[:2], 0.0)
        if following:  # it has slipped whole, and tells by how much
            after = {bins: _score(rows, sf, following, 0, bins) for bins in (0, *steps)}
            gains = {
                bins: score - after[0]
                for bins, score in after.items()
                if score > max(after.values()) + _BAD_SCORE and bins
            }
        scores = {
            (bins, first): _score(rows, sf, block, first, bins) for bins in gains for first in range(4 + block.cr)
        }
        bins, first = max(
            scores, key=lambda k: scores[k] + gains[k[0]] + bonuses[block.first_symbol + k[1]], default=(0, 0)
        )
        if bins and (
            scores[bins, first] > _MENDED_SHARE * own or gains[bins] + scores[bins, first] - own > -2 * _BAD_SCORE
        ):
            tracker.slip(block.first_symbol + first, bins)
            mended = True
        elif (unmended := unmended + 1) > _MOST_UNMENDED:
            break
    return mended
