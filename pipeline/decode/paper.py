"""The usual LoRa demodulator, which the `paper` receiver uses: highest peak, then nearest codeword."""

from collections.abc import Generator

import numpy as np

from lzn.pipeline.demodulate.phase_tracker import PhaseTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.lora.bit_chain import (
    CODEBOOKS,
    Block,
    Layout,
    blocks,
    first_block,
    parse_header,
    received_bits,
    unpack,
)
from lzn.pipeline.records import Channel, Excerpt, Ints, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .frame_reader import FrameAttempt, end_position, framings, layouts
from .validate import DecodedFrame


def decode_block(bins: Ints, sf: int, block: Block) -> tuple[Ints, Ints]:
    """Return the nibbles, and the number of bits corrected in each. A tie keeps the data bits as they arrived."""
    wrong = received_bits(bins, sf, block)[:, None] != CODEBOOKS[block.cr]
    nibbles = (8 * wrong.sum(axis=2) + wrong[..., :4].sum(axis=2)).argmin(axis=1)
    return nibbles, wrong[np.arange(block.rows), nibbles].sum(axis=1)


def decode_hard(bins: Ints, layout: Layout) -> DecodedFrame:
    """Without a CRC, a frame is good only if every codeword was exact or safely corrected."""
    hard = [decode_block(bins, layout.sf, block) for block in blocks(layout)]
    payload, crc = unpack(np.concatenate([nibbles for nibbles, _ in hard]), layout)
    unsafe = np.concatenate([fixed > (block.cr == 4) for (_, fixed), block in zip(hard, blocks(layout), strict=True)])
    good = crc == "ok" or (crc == "none" and not unsafe[: layout.n_nibbles].any())
    return DecodedFrame(layout, payload, crc, good, bins[: layout.n_symbols], np.ones(layout.n_symbols), 0.0)


def read_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace
) -> Generator[int, None, FrameAttempt]:
    """Read a frame as `frame_reader.read_frame` does, by hard decisions.

    The clock is still followed, or no long frame would decode.
    """
    yield end_position(sync, first_block(sync.sf, sync.sf <= 6).symbols.stop)
    tracker = PhaseTracker(excerpt, sync, channel, workspace, PhaseModel.MAGNITUDE)
    result = FrameAttempt(tracker)
    for short in framings(sync.sf, channel):
        block = first_block(sync.sf, short)
        tracker.extend(block.symbols.stop)
        header = channel.implicit or parse_header(decode_block(tracker.strongest_bins(), sync.sf, block)[0])
        if header is None or header.is_long:
            return FrameAttempt(tracker, header)
        for layout in layouts(sync.sf, header, short, channel):
            yield end_position(sync, layout.n_symbols)
            tracker.extend(layout.n_symbols)
            bins = tracker.strongest_bins()
            decoded = decode_hard(bins, layout)
            if decoded.good:
                return FrameAttempt(tracker, header, decoded)
            result = FrameAttempt(tracker, header, result.decoded or decoded)
            spare = (bins[block.symbols.stop :] - 1) % 4
            if np.count_nonzero(spare) > len(spare) / 2:  # these are no low-data-rate symbols
                break
    return result
