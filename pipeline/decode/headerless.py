"""Frames that have no header, where the channel does not say that all are so: beacons, and `--implicit auto`."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.beacon import beacon_header, beacon_parts
from lzn.pipeline.lora.bit_chain import Block, Layout, blocks, encode, usual_ldro
from lzn.pipeline.records import Channel, Excerpt, Header, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from . import frame_reader
from .evidence import gather
from .frame_reader import FrameAttempt, HeaderResult, as_usual, end_position, header_results, iterate, layouts
from .payload import decode
from .soft_decision import SoftBlock
from .validate import DecodedFrame

_LONGEST = Header(255, 4, True)
# A frame without a CRC must be seen to end: the log odds that so many symbols follow it. Its path must be still
# too, with peaks that miss their mean height by no more than so many noise powers, or than the model's own error.
_SYMBOLS_AFTER, _ENDED_ODDS = 5, -30.0
_STILL_MISS, _MODEL_NOISE = 1.0, 0.01
_LEAST_SHARE = 0.85  # of the preamble's amplitude


def _fitting(tracker: Tracker, longest: Layout) -> Generator[int, None, tuple[float, Block]]:
    """Return the sum of the margins of as many blocks as fit this layout, and the last of them."""
    total, last = 0.0, blocks(longest)[0]
    for block in blocks(longest)[1:]:
        yield end_position(tracker.sync, block.symbols.stop)
        tracker.extend(block.symbols.stop)
        evidence = gather(tracker)
        if (margin := evidence.margin(block, SoftBlock(evidence.rows, evidence.sf, block, block.rows).decide())) <= 0:
            break
        total, last = total + margin, block
    return total, last


def _ends(tracker: Tracker, count: int) -> bool:
    """Tell whether the signal stops short after so many symbols. Fading away, or straying in phase, is no end."""
    evidence, after = gather(tracker), slice(count, count + _SYMBOLS_AFTER)
    going_on = (evidence.log_ratios[after] + np.log(evidence.rows[after].mean(axis=1))).sum()
    heights, noise = np.abs(tracker.symbols.peaks[tracker.data][:count]), tracker.symbols.noise[tracker.data][:count]
    misses = (heights - heights.mean()) ** 2 / np.maximum(noise, _MODEL_NOISE * heights.mean() ** 2)
    still = misses.mean() < _STILL_MISS and misses[-_SYMBOLS_AFTER:].mean() < 2 * _STILL_MISS
    still &= heights.mean() > _LEAST_SHARE * tracker.sync.amplitude
    return bool(still and going_on < _ENDED_ODDS and np.count_nonzero(evidence.n_peaks[after][:-1]) <= 1)


def _without_crc(tracker: Tracker, longest: Layout, last: Block) -> DecodedFrame:
    """Only zeros can be told to be padding, so the last block may add some bytes that were not sent."""
    whole = replace(longest, header=Header(min(last.nibbles.stop // 2, 255), longest.header.cr, False))
    decoded = decode(gather(tracker), whole)
    decoded = replace(decoded, good=decoded.good and (whole.header.length == 255 or _ends(tracker, whole.n_symbols)))
    for length in range(last.first_nibble // 2 + 1, whole.header.length):
        shorter = replace(whole, header=replace(whole.header, length=length))
        if encode(decoded.payload[:length], shorter).tolist() == encode(decoded.payload, whole).tolist():
            return replace(decoded, layout=shorter, payload=decoded.payload[:length])
    return decoded


def _find(opened: HeaderResult, channel: Channel) -> Generator[int, None, DecodedFrame]:
    """The rate is the one whose blocks fit furthest, and the length the one near their end at which a CRC holds."""
    tracker, fits = opened.tracker, []
    for cr in (4, 3, 2, 1):
        possible = layouts(tracker.sync.sf, replace(_LONGEST, cr=cr), opened.sx126x_short, channel)
        for layout in sorted(possible, key=lambda one: one.ldro != usual_ldro(one.sf, channel.bandwidth_hz)):
            fits.append((*(yield from _fitting(tracker, layout)), layout))
    _, last, longest = max(fits, key=lambda fit: fit[0])
    # The block after the last that fits may be faint, or have padding that is no codeword, and so be of any rate.
    rates = [layout for _, block, layout in fits if block.first_nibble == 0] if last.first_nibble == 0 else [longest]
    for layout in rates:
        for length in range(max(last.first_nibble // 2 - 1, 1), min((last.nibbles.stop + layout.sf) // 2 - 1, 256)):
            sized = replace(layout, header=replace(layout.header, length=length))
            if sized.n_symbols <= tracker.count - tracker.known and decode(gather(tracker), sized).crc == "ok":
                return iterate(tracker, sized)
    return _without_crc(tracker, longest, last)


def _any_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, fades: bool
) -> Generator[int, None, FrameAttempt | None]:
    channel, unchecked = replace(channel, implicit=_LONGEST), None
    for opened in header_results(excerpt, sync, channel, workspace, fades):
        if opened.header and (decoded := (yield from _find(opened, channel))).good:
            result = FrameAttempt(opened.tracker, decoded.layout.header, as_usual(decoded, channel))
            if decoded.crc == "ok":
                return result
            unchecked = unchecked or result
    return None if fades else unchecked


def read_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, fades: bool = False
) -> Generator[int, None, FrameAttempt]:
    """Read a frame as `frame_reader.read_frame` does, which is tried first. A CRC that holds outranks a header."""
    plain = yield from frame_reader.read_frame(excerpt, sync, channel, workspace, fades)
    if sync.sf == channel.beacon_sf and not (plain.header or sync.inverted):
        told = replace(channel, implicit=beacon_header(sync.sf))
        beacon = yield from frame_reader.read_frame(excerpt, sync, told, workspace, fades)
        if beacon.decoded and beacon_parts(beacon.decoded.payload, sync.sf):
            return replace(beacon, decoded=replace(beacon.decoded, good=True))
    if channel.any_implicit and not (plain.good and plain.header and plain.header.has_crc):
        found = yield from _any_frame(excerpt, sync, channel, workspace, fades)
        if found and found.header and (found.header.has_crc or not (plain.good or _has_header(plain, found.header))):
            return found
    return plain


def _has_header(plain: FrameAttempt, found: Header) -> bool:
    """One frame in 32 without a header seems to have one, but seldom one that names its rate."""
    return plain.header is not None and plain.header.cr == found.cr
