"""Mend a track that has slipped by whole bins.

When a carrier steps, the tracker finds the nearest bin that a symbol can take, and only the code
tells if it is the wrong one.
"""

import itertools
from dataclasses import replace

import numpy as np

from lzn.pipeline.demodulate.power_tracker import PowerTracker
from lzn.pipeline.lora.bit_chain import Block, Layout, blocks
from lzn.pipeline.records import Floats

from .soft_decision import SoftBlock

_BAD_SCORE = -10.0  # a block that has slipped scores under this, unless it is faint
_MENDED_SHARE = 0.3  # of its shortfall, at most, that is left when the slip is undone
_LARGEST_SLIPS = 2, 6  # in steps of one bin, and of four in low-data-rate mode, whose bins are narrow
_MOST_UNMENDED = 2  # bad blocks, after which the frame is given up


def _score(rows: Floats, layout: Layout, block: Block, first: int = 0, bins: int = 0) -> float:
    """If the block's symbols from its `first` on lay so many bins lower."""
    own = rows[block.symbols].copy()
    own[first:] = np.roll(own[first:], -bins, axis=1)
    return SoftBlock(own, layout.sf, replace(block, first_symbol=0), block.rows).decide().score


def mend_slips(tracker: PowerTracker, layout: Layout) -> bool:
    """Whether any was mended."""
    rows, every, mended, unmended = tracker.symbols.rows[tracker.data], blocks(layout), False, 0
    steps = [
        sign * size * (1 + 3 * layout.ldro) for size in range(1, _LARGEST_SLIPS[layout.ldro] + 1) for sign in (1, -1)
    ]
    for index, block in enumerate(every[1:], 1):
        if (own := _score(rows, layout, block)) > _BAD_SCORE:
            continue
        likely = steps[:2]
        if index + 1 < len(every):  # the next block has slipped whole
            after = {bins: _score(rows, layout, every[index + 1], 0, bins) for bins in (0, *steps)}
            likely = [bins for bins in steps if after[bins] > max(after.values()) - 3 and after[bins] > after[0]]
        places = itertools.product(likely, range(4 + block.cr))
        score, bins, first = max(
            ((_score(rows, layout, block, f, b), b, f) for b, f in places), key=lambda t: t[0], default=(own, 0, 0)
        )
        if bins and (
            score > _MENDED_SHARE * own
            or (index + 1 < len(every) and after[bins] - after[0] + score - own > -2 * _BAD_SCORE)
        ):
            tracker.slip(block.first_symbol + first, bins)
            mended = True
        elif (unmended := unmended + 1) > _MOST_UNMENDED:
            break
    return mended
