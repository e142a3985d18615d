"""From a sync estimate to a frame: choose the phase model, read the header, then the payload."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from lzn.pipeline.demodulate.branch_tracker import make_still_tracker
from lzn.pipeline.demodulate.moving.gain_tracker import GainTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.demodulate.tracker import CoherentTracker, Tracker
from lzn.pipeline.lora.bit_chain import HEADER_NIBBLES, Layout, encode, first_block, parse_header, usual_ldro
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Channel, Excerpt, Header, SyncEstimate
from lzn.pipeline.symbols.resample import REACH_SAMPLES
from lzn.pipeline.symbols.workspace import Workspace

from .evidence import Evidence, gather
from .payload import BLOCKS_SEARCHED, decode
from .soft_decision import DecodedBlock, SoftBlock
from .validate import DecodedFrame

_PASSES = 3  # of decoding and tracking in turn; a fourth hardly ever helps
_CLOCK_LIMIT = 100e-6  # the most by which a frame is taken to be longer than nominal
# Margins of the first block: to parse it, and to read it again along better tracks.
_MIN_HEADER_MARGIN, _HOPEFUL_HEADER_MARGIN = 0.0, -3.0
_IN_PHASE = 0.85  # mean cosine of the header's phase errors that leaves no need to try another phase model
_MAGNITUDE_SNR = 9.0  # below this peak SNR, magnitudes alone will not decode what the phase could not
_STRONG_PEAK, _SILENT_SHARE = 100.0, 0.5  # times the noise; and of the symbols, under which the code cannot fill in
_LDRO_PRIOR, _LDRO_SURE = 2.0, 8.0  # log odds: for the usual rule, and past which the other layout is not tried


@dataclass(frozen=True, slots=True)
class HeaderResult:
    """This is a frame read to the end of its first block."""

    tracker: CoherentTracker
    sx126x_short: bool
    header: Header | None
    margin: float


@dataclass(frozen=True, slots=True)
class FrameAttempt:
    """This says how far a sync estimate got. Without a `decoded`, the header failed or announced long interleaving."""

    tracker: Tracker
    header: Header | None = None
    decoded: DecodedFrame | None = None

    @property
    def good(self) -> bool:
        return self.decoded is not None and self.decoded.good


def end_position(sync: SyncEstimate, data_symbols: int) -> int:
    """Return how much of the stream must be in hand to read this many symbols after the downchirps."""
    nominal = (DOWNCHIRPS + data_symbols) * (OVERSAMPLING << sync.sf)
    return int(sync.anchor + nominal * (1 + _CLOCK_LIMIT)) + REACH_SAMPLES


def framings(sf: int, channel: Channel) -> tuple[bool, ...]:
    """Return the values of `sx126x_short` to try. The SX127x has SF6 too, but only without a header."""
    return (False,) if sf > 6 else (True, False) if sf == 6 and channel.implicit else (True,)


def decide_header(
    tracker: Tracker, channel: Channel, sx126x_short: bool
) -> tuple[Header | None, float, DecodedBlock | None]:
    """Read the first block. Return the header if it is believed, the block's margin, and the block as decided."""
    block = first_block(tracker.sync.sf, sx126x_short)
    tracker.extend(block.symbols.stop)
    evidence = gather(tracker)
    if channel.implicit and channel.implicit.is_long:  # no codeword is whole yet, so it is enough that peaks are there
        stop = min(block.symbols.stop, Layout(tracker.sync.sf, channel.implicit, True, False, sx126x_short).n_symbols)
        margin = float(evidence.log_ratios[block.first_symbol : stop].sum())
        return channel.implicit if margin > 0 else None, margin, None
    decision = SoftBlock(evidence.rows, evidence.sf, block, HEADER_NIBBLES).decide()
    margin = evidence.margin(block, decision)
    header = (channel.implicit or parse_header(decision.nibbles)) if margin > _MIN_HEADER_MARGIN else None
    return header, margin, decision


def _read_header(tracker: CoherentTracker, channel: Channel, sx126x_short: bool) -> HeaderResult:
    """Read the header. A first block that nearly fits is read again, along tracks that are fitted to it."""
    header, margin, decision = decide_header(tracker, channel, sx126x_short)
    if decision and not (header or margin < _HOPEFUL_HEADER_MARGIN or sx126x_short):
        tracker.refit(decision.bins, decision.posteriors)
        tracker.reread()
        header, margin, _ = decide_header(tracker, channel, sx126x_short)
    return HeaderResult(tracker, sx126x_short, header, margin)


def layouts(sf: int, header: Header, sx126x_short: bool, channel: Channel) -> list[Layout]:
    """Return the layouts that a header allows, shortest first. Two that differ only in name are one."""
    off, on = (Layout(sf, header, channel.implicit is not None, ldro, sx126x_short) for ldro in (False, True))
    if channel.ldro is not None:
        return [on if channel.ldro else off]
    if off.n_symbols <= first_block(sf, sx126x_short).symbols.stop:
        return [on if usual_ldro(sf, channel.bandwidth_hz) else off]
    return [off, on]


def _likely_layouts(possible: list[Layout], evidence: Evidence, channel: Channel) -> list[Layout]:
    if len(possible) == 1:
        return possible
    off, on = possible
    odds = evidence.ldro_odds(slice(first_block(off.sf, off.sx126x_short).symbols.stop, off.n_symbols))
    odds += _LDRO_PRIOR if usual_ldro(off.sf, channel.bandwidth_hz) else -_LDRO_PRIOR
    ranked = [on, off] if odds > 0 else [off, on]
    padding_odds = (
        2 * (4 + off.header.parity_bits) * math.log(4)
    )  # padding and luck can put two blocks on every fourth bin
    unsure = -_LDRO_SURE < odds < _LDRO_SURE + padding_odds
    # Without a CRC nothing would tell a wrong second choice from a right one.
    return ranked if unsure and off.header.has_crc else ranked[:1]


def has_fallen_silent(tracker: Tracker) -> bool:
    """Tell whether a frame that began strong has no peak at all in most of its data symbols."""
    n_peaks = tracker.symbols.n_peaks[tracker.data]
    began_strong = tracker.sync.amplitude**2 > _STRONG_PEAK * np.median(tracker.symbols.noise[: tracker.count])
    return bool(began_strong and np.count_nonzero(n_peaks) < _SILENT_SHARE * len(n_peaks))


def iterate(tracker: CoherentTracker, layout: Layout) -> DecodedFrame:
    """Decode, fit the tracks to what was decoded, read along them, and decode again."""
    decoded = decode(gather(tracker), layout)
    for _ in range(_PASSES - 1):
        if decoded.good or decoded.margin < 0 or (not tracker.moves and has_fallen_silent(tracker)):
            break
        tracker.refit(decoded.bins, decoded.posteriors)
        tracker.reread()
        before, decoded = decoded, decode(gather(tracker), layout, thorough=decoded.suspect_blocks <= BLOCKS_SEARCHED)
        if decoded.payload == before.payload:
            break
    return decoded


def as_usual(decoded: DecodedFrame, channel: Channel) -> DecodedFrame:
    """A very short frame can be the same with and without low-data-rate mode; it is then taken to follow the rule."""
    layout = decoded.layout
    usual = replace(layout, ldro=usual_ldro(layout.sf, channel.bandwidth_hz))
    same = usual != layout and np.array_equal(encode(decoded.payload, usual), encode(decoded.payload, layout))
    return replace(decoded, layout=usual) if same and channel.ldro is None else decoded


def is_readable(header: Header, channel: Channel) -> bool:
    """The long-interleaved layout under a header is a guess, which only a CRC can prove."""
    return not header.is_long or header.has_crc or channel.implicit is not None


def failed_with(tracker: Tracker, decoded: DecodedFrame) -> FrameAttempt:
    """Nothing is told of a payload whose layout is a guess."""
    layout = decoded.layout
    return FrameAttempt(tracker, layout.header, None if layout.header.is_long and not layout.implicit else decoded)


def read_payload(header_result: HeaderResult, channel: Channel) -> Generator[int, None, FrameAttempt]:
    """Read the rest of a frame, and yield positions as `read_frame` does."""
    tracker, header = header_result.tracker, header_result.header
    if header is None or not is_readable(header, channel):
        return FrameAttempt(tracker, header)
    possible = layouts(tracker.sync.sf, header, header_result.sx126x_short, channel)
    yield end_position(tracker.sync, possible[0].n_symbols)
    tracker.extend(possible[0].n_symbols)
    tried = []
    for layout in _likely_layouts(possible, gather(tracker), channel):
        yield end_position(tracker.sync, layout.n_symbols)
        tracker.extend(layout.n_symbols)
        tried.append(iterate(tracker, layout))
        if tried[-1].good:
            return FrameAttempt(tracker, header, as_usual(tried[-1], channel))
    return failed_with(tracker, tried[0])


_Result = TypeVar("_Result")


def to_the_end(steps: Generator[int, None, _Result]) -> _Result:
    """Run some steps to their end, on samples that are all in hand."""
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


def _in_phase(tracker: CoherentTracker) -> bool:
    peaks = tracker.aligned_peaks()
    expected = np.abs(peaks).sum() if isinstance(tracker, GainTracker) else tracker.amplitude * len(peaks)
    return bool(peaks.real.sum() > _IN_PHASE * expected)


def header_results(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, fades: bool
) -> Iterator[HeaderResult]:
    """Yield the ways to read the frame, likeliest first. The later ones cost nothing unless they are asked for."""

    def under(phase_model: PhaseModel) -> list[HeaderResult]:
        make_tracker = GainTracker if fades else make_still_tracker
        return [
            _read_header(make_tracker(excerpt, sync, channel, workspace, phase_model), channel, short)
            for short in framings(sync.sf, channel)
        ]

    phased = under(PhaseModel.HARDWARE)
    if not (phased[0].header and _in_phase(phased[0].tracker)):
        phased += under(PhaseModel.TEXTBOOK)
    phased.sort(key=lambda header_result: (header_result.header is None, -header_result.margin))
    best = phased[0].tracker
    strong = not fades and best.peak_snr() > _MAGNITUDE_SNR
    doubtful = strong and not _in_phase(best)
    first = [header_result for header_result in phased if header_result.tracker.phase_model is best.phase_model]
    if doubtful:
        first += under(PhaseModel.MAGNITUDE)
    yield from sorted(first, key=lambda header_result: (header_result.header is None, -header_result.margin))
    if strong and not doubtful:
        yield from under(PhaseModel.MAGNITUDE)


def read_frame(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, fades: bool = False
) -> Generator[int, None, FrameAttempt]:
    """Read one frame, and yield each position that `excerpt` must reach before it can go on."""
    yield end_position(sync, first_block(sync.sf, sync.sf <= 6).symbols.stop)
    first = None
    for header_result in header_results(excerpt, sync, channel, workspace, fades):
        result = yield from read_payload(header_result, channel)
        if result.good:
            return result
        first = first or result
        if result.decoded and has_fallen_silent(result.tracker):  # no other phase model will find peaks there
            break
    assert first is not None
    return first
