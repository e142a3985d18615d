"""TnB's block error correction. A bad symbol spoils one column of a block, so whole columns are repaired.

These points are guessed. It tries the smallest sets of bad columns, up to one less than the code's distance, with at
most 16 CRC checks (125 at CR 4/5).
"""

import itertools

import numpy as np

from lzn.pipeline.decode.paper import decode_block, decode_hard
from lzn.pipeline.lora.bit_chain import CODEBOOKS, Block, Layout, blocks, first_block, received_bits, unpack
from lzn.pipeline.records import Ints

from .trace import Trace

_COLUMNS_REPAIRED = {1: 1, 2: 1, 3: 2, 4: 3}  # by coding rate: one less than the code's distance
_CRC_CHECKS = {1: 125, 2: 16, 3: 16, 4: 16}


def repairs(bins: Ints, sf: int, block: Block) -> list[Ints]:
    """The block's nibbles under each smallest set of bad columns that explains it."""
    wrong = (received_bits(bins, sf, block)[:, None] != CODEBOOKS[block.cr]) @ (1 << np.arange(4 + block.cr))
    for count in range(_COLUMNS_REPAIRED[block.cr] + 1):
        found = []
        for columns in itertools.combinations(range(4 + block.cr), count):
            fits = wrong & ~sum(1 << column for column in columns) == 0
            if fits.any(axis=1).all():
                found.append(fits.argmax(axis=1))
        if found:
            return found
    return [decode_block(bins, sf, block)[0]]


def decode(trace: Trace, bins: Ints) -> tuple[bytes, Layout] | None:
    for head in repairs(bins, trace.sf, first_block(trace.sf, False)):
        for layout in (layout for layout in trace.layouts_of(head) if layout.n_symbols <= len(bins)):
            if (plain := decode_hard(bins, layout)).good:
                return plain.payload, layout
            choices = itertools.product(*(repairs(bins, trace.sf, block) for block in blocks(layout)[1:]))
            for choice in itertools.islice(choices, _CRC_CHECKS[layout.header.cr]):
                payload, crc = unpack(np.concatenate([head, *choice]), layout)
                if crc == "ok":
                    return payload, layout
    return None
