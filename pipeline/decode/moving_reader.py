"""From a sync estimate to a frame, on a path that moves: with a gain that is followed, and then by powers alone."""

import functools
from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from lzn.pipeline.demodulate.moving.power_tracker import PowerTracker
from lzn.pipeline.lora.bit_chain import Layout, blocks, first_block, usual_ldro
from lzn.pipeline.records import Channel, Excerpt, Header, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from . import headerless
from .evidence import gather
from .frame_reader import (
    FrameAttempt,
    as_usual,
    decide_header,
    end_position,
    failed_with,
    framings,
    has_fallen_silent,
    is_readable,
    layouts,
)
from .payload import BLOCKS_SEARCHED, decode
from .slips import allow_late_slips, repair_slips
from .validate import DecodedFrame

_MOST_SUSPECT_BLOCKS = 4  # with more, a good CRC is likelier to be luck than the frame to be right
_MOVED_BINS = 0.3  # a track that strays less is no different from a steady one
_EVERY_SYMBOL = 1 << 12


def _can_be_checked(header: Header | None) -> bool:
    """Tell whether a wrong reading of this frame would be noticed.

    At CR 4/5 and 4/6, symbols that are a bin off often make another codeword. Only one reading is then safe.
    """
    return header is None or header.has_crc or header.parity_bits > 2


def _has_peaks(tracker: PowerTracker) -> bool:
    """Tell whether most symbols show a peak in some bin. If not, no other reading of their powers will do better."""
    return bool(np.median(tracker.symbols.log_ratios[tracker.data]) > tracker.chance_log_ratio)


def _decode_powers(tracker: PowerTracker, layout: Layout) -> DecodedFrame:
    if layout.header.is_long:  # it has no blocks by which to find a slip
        return decode(gather(tracker), layout)
    allow_late_slips(tracker, layout)
    decoded = decode(gather(tracker), layout)
    if not decoded.good and _has_peaks(tracker) and repair_slips(tracker, blocks(layout)[1:], layout.ldro):
        decoded = decode(gather(tracker), layout)
    if not decoded.good and decoded.suspect_blocks <= BLOCKS_SEARCHED:
        decoded = decode(gather(tracker), layout, thorough=True)
    return replace(decoded, good=decoded.good and decoded.suspect_blocks <= _MOST_SUSPECT_BLOCKS)


def _open(tracker: PowerTracker, channel: Channel, sx126x_short: bool) -> Header | None:
    header = decide_header(tracker, channel, sx126x_short)[0]
    if header is None and not sx126x_short and repair_slips(tracker, [first_block(tracker.sync.sf, False)], True):
        header = decide_header(tracker, channel, sx126x_short)[0]
    return header


def _read_powers(
    make_tracker: Callable[[range], PowerTracker], sf: int, channel: Channel, sx126x_short: bool
) -> Generator[int, None, tuple[FrameAttempt, PowerTracker]]:
    """Read a frame by its powers alone.

    The track depends on which bins a symbol can take, so each layout is read afresh.
    """
    block = first_block(sf, sx126x_short).symbols
    tracker = make_tracker(range(0 if sx126x_short else block.stop))
    header = _open(tracker, channel, sx126x_short)
    if header is None or not is_readable(header, channel):
        return FrameAttempt(tracker, header), tracker
    usual, results = usual_ldro(sf, channel.bandwidth_hz), []
    for layout in sorted(layouts(sf, header, sx126x_short, channel), key=lambda layout: layout.ldro != usual):
        yield end_position(tracker.sync, layout.n_symbols)
        own = make_tracker(range(block.stop * sx126x_short, _EVERY_SYMBOL)) if layout.ldro else tracker
        if own is not tracker:
            _open(own, channel, sx126x_short)
        own.extend(layout.n_symbols)
        results.append((failed_with(own, decoded := _decode_powers(own, layout)), own))
        if decoded.good:
            return FrameAttempt(own, header, as_usual(decoded, channel)), own
        most_blocks_fit = 2 * decoded.suspect_blocks < len(blocks(layout)) - 1
        if most_blocks_fit or not (layout.ldro or _has_peaks(own)):
            return results[-1]
    return results[0]


def read_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace
) -> Generator[int, None, FrameAttempt]:
    """Read it as `frame_reader.read_frame` does. Powers hold up in faster fading, but not among colliders."""
    by_gain = yield from headerless.read_frame(excerpt, sync, channel, workspace, fades=True)
    if by_gain.good and _can_be_checked(by_gain.header):
        return by_gain
    if by_gain.decoded and not by_gain.good and has_fallen_silent(by_gain.tracker):
        return by_gain
    results = []
    for sx126x_short in framings(sync.sf, channel):
        for steady in (False, True):
            make_tracker = functools.partial(PowerTracker, excerpt, sync, channel, workspace, steady=steady)
            result, tracker = yield from _read_powers(make_tracker, sync.sf, channel, sx126x_short)
            if result.good:
                return result
            results.append(result)
            if np.ptp(tracker.tones()) < _MOVED_BINS or not _can_be_checked(result.header):
                break
    results += [by_gain] * _can_be_checked(by_gain.header)
    return max(results, key=lambda result: result.header is not None)
