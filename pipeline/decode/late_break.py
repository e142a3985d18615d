"""Refuse a frame whose samples break, if another frame that the code and the CRC would pass could have been sent.

After a break, the symbols that are still whole have all moved by one unknown number of bins, and the others could be
anything. The code and the CRC are linear over GF(2), so every such frame can be tried at once.
"""

import functools
from collections.abc import Sequence

import numpy as np

from lzn.pipeline.demodulate.continuity import is_steady, measure_continuity
from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.bit_chain import CODEBOOKS, Layout, blocks, interleave, payload_crc
from lzn.pipeline.records import Ints

_LEAST_BREAK_ODDS, _LEAST_BREAK_ODDS_WITHOUT_CRC = 2.0, -0.5
# A frame that could not be read as on a still path has had some trouble, so a split symbol is likelier there.
_LEAST_SPLIT_ODDS, _LEAST_SPLIT_ODDS_WITHOUT_CRC, _LEAST_SPLIT_ODDS_IF_MOVING = 7.0, 4.5, 3.0
_SURE_BREAK_ODDS = 10.0
_CRC_NIBBLES = 8  # the last ones, in which the CRC misses some errors
# What an error does is one integer. Its low bits are the changes to the payload, and those above them the changes to
# the CRC and to each parity check. An error passes unseen if it leaves only low bits.
_PAYLOAD_BITS, _CRC_BITS = 8 * 255, 16


def _nibble_effect(layout: Layout, nibble: int, bit: int) -> int:
    length = layout.header.length
    octet, high = divmod(nibble - layout.payload_nibble, 2)
    place = 4 * high + bit
    if not 0 <= octet < length + 2 * layout.header.has_crc:  # padding
        return 0
    if octet >= length:
        return 1 << _PAYLOAD_BITS + 8 * (octet - length) + place
    crc = payload_crc(bytes([1 << place]) + bytes(length - octet - 1)) if layout.header.has_crc else 0
    return 1 << 8 * octet + place | crc << _PAYLOAD_BITS


@functools.lru_cache(maxsize=64)
def _effects(layout: Layout, first_block: int, free_padding: bool) -> list[list[int]]:
    """Return, for each symbol from this block on, what an error in each bit of its word does."""
    effects, first_check = [], _PAYLOAD_BITS + _CRC_BITS
    for block in blocks(layout)[first_block:]:
        for symbol in range(4 + block.cr):
            parities = CODEBOOKS[block.cr][1 << symbol, 4:] if symbol < 4 else np.arange(block.cr) == symbol - 4
            checks, rows = int(parities @ (1 << np.arange(block.cr))), (symbol + np.arange(block.rows)) % block.rows
            own = []
            for row in rows.tolist():
                nibble = block.first_nibble + row
                checked = nibble < layout.n_nibbles or not free_padding
                carried = _nibble_effect(layout, nibble, symbol) if symbol < 4 else 0
                own.append(checks * checked << first_check + block.cr * row | carried)
            effects.append(own)
        first_check += block.cr * block.rows
    return effects


def _reduced(effect: int, basis: dict[int, int]) -> int:
    """Take out of an effect whatever errors in the unknown symbols can cancel."""
    for top in sorted(basis, reverse=True):
        effect ^= basis[top] * (effect >> top & 1)
    return effect


def has_rival(effects: Sequence[Sequence[int]], values: Ints, whole: Sequence[bool], repeated: int = 0) -> bool:
    """Tell whether another payload fits if a break falls in the first of these symbols, which read as `values`.

    If so many whole symbols' samples were `repeated`, each symbol was seen that much later, and the last not at all.
    """
    seen = np.roll(values, -repeated)
    whole = [*whole[repeated:], *[False] * repeated][: len(effects)]
    basis: dict[int, int] = {}
    for effect in (effect for own, sure in zip(effects, whole, strict=True) if not sure for effect in own):
        if (left := _reduced(effect, basis)) >> _PAYLOAD_BITS:
            basis[left.bit_length() - 1] = left
        elif left:
            return True
    size = 1 << len(effects[0])
    total = np.zeros(size, object)  # by the number of steps that the symbols have moved
    for symbol in reversed(range(len(effects))):
        if whole[symbol]:
            by_change = np.zeros(1, object)
            for effect in effects[symbol]:
                by_change = np.append(by_change, by_change ^ _reduced(effect, basis))
            changes = (seen[symbol] + np.arange(size)) % size ^ values[symbol]
            total ^= by_change[changes ^ changes >> 1]
        if symbol < 2 and ((total > 0) & (total < 1 << _PAYLOAD_BITS)).any():  # the broken one may read either way
            return True
    return False


def may_hide_an_error(tracker: Tracker, layout: Layout, bins: Ints, nibbles: Ints) -> bool:
    """The first block is left out, since its code is the strongest. So are the blocks that a CRC checks in full."""
    has_crc, last = layout.header.has_crc, blocks(layout)[-1]
    unchecked = layout.n_nibbles - _CRC_NIBBLES if has_crc else 0
    least_odds = _LEAST_BREAK_ODDS if has_crc else _LEAST_BREAK_ODDS_WITHOUT_CRC
    exposed = [index for index, block in enumerate(blocks(layout)) if index and block.nibbles.stop > unchecked]
    if not exposed or is_steady(tracker, bins, first := blocks(layout)[exposed[0]].first_symbol, least_odds):
        return False
    continuity = measure_continuity(tracker, bins, first)
    least_split_odds = _LEAST_SPLIT_ODDS if has_crc else _LEAST_SPLIT_ODDS_WITHOUT_CRC
    is_split = continuity.split_odds > (_LEAST_SPLIT_ODDS_IF_MOVING if tracker.moves else least_split_odds)
    before_a_split = np.append(is_split[1:], False)  # the break may have come at the very end of that symbol
    if not len(breaks := np.flatnonzero((continuity.break_odds > least_odds) | is_split | before_a_split)):
        return False
    if not has_crc and last.cr <= 2 and tracker.moves and continuity.break_odds[:-1].max() > _SURE_BREAK_ODDS:
        return True  # a tracker that follows a break moves the later symbols by different amounts
    values = (bins - 1) % (1 << layout.sf)
    free_padding = not np.array_equal(values[last.symbols], interleave(nibbles[last.nibbles], layout.sf, last.cr))
    effects, steps = _effects(layout, exposed[0], free_padding), values[first:] >> 2 * layout.ldro
    whole = continuity.whole & ~is_split
    # Repeats cost frames whose break did no harm, so they are tried only at a sure break that has damaged a symbol.
    damaged = [at for at in breaks if continuity.break_odds[at] > _SURE_BREAK_ODDS and not whole[at, at]]
    trials = [*((at, 0) for at in breaks), *((at, 1) for at in damaged)]
    return any(has_rival(effects[at:], steps[at:], whole[at, at:].tolist(), repeated) for at, repeated in trials)
