"""From a sync estimate to a frame, on a path that moves: by powers alone, and then with a gain that is followed."""

from collections.abc import Generator
from dataclasses import replace

from lzn.pipeline.demodulate.power_tracker import PowerTracker
from lzn.pipeline.lora.bit_chain import Layout, blocks, first_block, usual_ldro
from lzn.pipeline.records import Channel, Excerpt, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from . import frame_reader
from .evidence import gather
from .frame_reader import FrameAttempt, as_usual, end_position, framings, layouts, read_header
from .payload import BLOCKS_SEARCHED, decode
from .slips import mend_slips
from .validate import DecodedFrame

_MOST_SUSPECT_BLOCKS = 3  # with more, a good CRC is likelier to be luck than the frame to be right
_EVERY_SYMBOL = 1 << 12


def _decode_powers(tracker: PowerTracker, layout: Layout) -> DecodedFrame:
    decoded = decode(gather([tracker]), layout)
    if not decoded.good and mend_slips(tracker, layout):
        decoded = decode(gather([tracker]), layout)
    if not decoded.good and decoded.suspect_blocks <= BLOCKS_SEARCHED:
        decoded = decode(gather([tracker]), layout, thorough=True)
    return replace(decoded, good=decoded.good and decoded.suspect_blocks <= _MOST_SUSPECT_BLOCKS)


def _read_powers(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, sx126x_short: bool
) -> Generator[int, None, FrameAttempt]:
    """The track depends on which bins a symbol can take, so each layout is read afresh."""
    block = first_block(sync.sf, sx126x_short).symbols
    reduced = range(0 if sx126x_short else block.stop)
    tracker = PowerTracker(excerpt, sync, channel, workspace, reduced)
    header = read_header([tracker], channel, sx126x_short).header
    if header is None or header.cr > 4:
        return FrameAttempt(tracker, header)
    usual, results = usual_ldro(sync.sf, channel.bandwidth_hz), []
    for layout in sorted(layouts(sync.sf, header, sx126x_short, channel), key=lambda layout: layout.ldro != usual):
        yield end_position(sync, layout.n_symbols)
        own = tracker
        if layout.ldro:
            own = PowerTracker(excerpt, sync, channel, workspace, range(block.stop * sx126x_short, _EVERY_SYMBOL))
        own.extend(layout.n_symbols)
        results.append(FrameAttempt(own, header, decoded := _decode_powers(own, layout)))
        if decoded.good:
            return FrameAttempt(own, header, as_usual(decoded, channel))
        if 2 * decoded.suspect_blocks < len(blocks(layout)) - 1:  # most blocks fit, so the layout is right
            return results[-1]
    return results[0]


def read_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace
) -> Generator[int, None, FrameAttempt]:
    """As `frame_reader.read_frame`."""
    yield end_position(sync, first_block(sync.sf, sync.sf <= 6).symbols.stop)
    results = []
    for sx126x_short in framings(sync.sf, channel):
        results.append((yield from _read_powers(excerpt, sync, channel, workspace, sx126x_short)))
        if results[-1].good:
            return results[-1]
    results.append((yield from frame_reader.read_frame(excerpt, sync, channel, workspace, fades=True)))
    return max(results, key=lambda result: (result.good, result.header is not None))
