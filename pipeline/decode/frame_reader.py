"""From a lock to a frame: choose the waveform style, read the header, then the payload."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.demodulate.symbol_tracker import PhaseModel, SymbolTracker
from lzn.pipeline.lora.bit_chain import HEADER_NIBBLES, Layout, encode, first_block, parse_header, usual_ldro
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import Channel, Excerpt, Header, SyncEstimate
from lzn.pipeline.symbols.dechirp import REACH_SAMPLES, Tools

from .payload import Decoding, Evidence, decode, gather
from .soft_decision import SoftBlock

_PASSES = 3
_MIN_HEADER_SURPLUS, _HOPEFUL_HEADER_SURPLUS = 0.0, -3.0
_IN_PHASE = 0.85  # mean cosine of the header's phase errors that leaves no need to try another style
_MAGNITUDE_SNR = 9.0  # below this peak SNR, magnitudes alone will not decode what the phase could not
_LDRO_PRIOR, _LDRO_SURE = 2.0, 8.0  # log odds


@dataclass(frozen=True, slots=True)
class Opening:
    """A frame read to the end of its first block, at one gateway or at several."""

    readings: Sequence[SymbolTracker]
    sx126x_short: bool
    header: Header | None
    surplus: float


@dataclass(frozen=True, slots=True)
class Outcome:
    """How far a lock got. Without a `decoding`, the header failed or announced an unknown layout."""

    reading: SymbolTracker
    header: Header | None = None
    decoding: Decoding | None = None

    @property
    def good(self) -> bool:
        return self.decoding is not None and self.decoding.good


def end_position(lock: SyncEstimate, data_symbols: int) -> int:
    """How much of the stream must be in hand to read this many symbols after the downchirps."""
    nominal = (DOWNCHIRPS + data_symbols) * (2 << lock.sf)
    return int(lock.anchor + nominal * (1 + 100e-6)) + REACH_SAMPLES


def framings(sf: int, channel: Channel) -> tuple[bool, ...]:
    """Values of `sx126x_short` to try. The SX127x has SF6 too, but only without a header."""
    return (False,) if sf > 6 else (True, False) if sf == 6 and channel.implicit else (True,)


def open_frame(readings: Sequence[SymbolTracker], channel: Channel, sx126x_short: bool) -> Opening:
    block = first_block(readings[0].lock.sf, sx126x_short)
    for reading in readings:
        reading.extend(block.symbols.stop)
    for again in (False, True):
        evidence = gather(readings)
        decision = SoftBlock(evidence.rows, evidence.sf, block, HEADER_NIBBLES).decide()
        surplus = evidence.surplus(block, decision)
        header = (channel.implicit or parse_header(decision.nibbles)) if surplus > _MIN_HEADER_SURPLUS else None
        if again or header or surplus < _HOPEFUL_HEADER_SURPLUS or sx126x_short:
            break
        for reading in readings:
            reading.refit(decision.bins, decision.trust)
            reading.reread()
    return Opening(readings, sx126x_short, header, surplus)


def layouts(sf: int, header: Header, sx126x_short: bool, channel: Channel) -> list[Layout]:
    """Shortest first. Two that differ only in name are one."""
    off, on = (Layout(sf, header, channel.implicit is not None, ldro, sx126x_short) for ldro in (False, True))
    if channel.ldro is not None:
        return [on if channel.ldro else off]
    if off.n_symbols == first_block(sf, sx126x_short).symbols.stop:
        return [on if usual_ldro(sf, channel.bandwidth_hz) else off]
    return [off, on]


def _likely_layouts(possible: list[Layout], evidence: Evidence, channel: Channel) -> list[Layout]:
    if len(possible) == 1:
        return possible
    off, on = possible
    odds = evidence.ldro_odds(slice(first_block(off.sf, off.sx126x_short).symbols.stop, off.n_symbols))
    odds += _LDRO_PRIOR if usual_ldro(off.sf, channel.bandwidth_hz) else -_LDRO_PRIOR
    ranked = [on, off] if odds > 0 else [off, on]
    padding_odds = 2 * (4 + off.header.cr) * math.log(4)  # padding and luck can put two blocks on every fourth bin
    unsure = -_LDRO_SURE < odds < _LDRO_SURE + padding_odds
    # Without a CRC nothing would tell a wrong second choice from a right one.
    return ranked if unsure and off.header.has_crc else ranked[:1]


def _iterate(readings: Sequence[SymbolTracker], layout: Layout) -> Decoding:
    """Decode, fit the tracks to what was decoded, read along them, and decode again."""
    decoding = decode(gather(readings), layout)
    for _ in range(_PASSES - 1):
        if decoding.good or decoding.surplus < 0:
            break
        for reading in readings:
            reading.refit(decoding.bins, decoding.trust)
            reading.reread()
        before, decoding = decoding, decode(gather(readings), layout, thorough=decoding.near_miss)
        if decoding.payload == before.payload:
            break
    return decoding


def _as_usual(decoding: Decoding, channel: Channel) -> Decoding:
    """A very short frame can be the same with and without low-data-rate mode; it is then taken to follow the rule."""
    layout = decoding.layout
    usual = replace(layout, ldro=usual_ldro(layout.sf, channel.bandwidth_hz))
    same = usual != layout and np.array_equal(encode(decoding.payload, usual), encode(decoding.payload, layout))
    return replace(decoding, layout=usual) if same and channel.ldro is None else decoding


def read_payload(opening: Opening, channel: Channel) -> Generator[int, None, Outcome]:
    """Yields as `read_frame` does."""
    readings, header = opening.readings, opening.header
    if header is None or header.cr > 4:
        return Outcome(readings[0], header)
    possible = layouts(readings[0].lock.sf, header, opening.sx126x_short, channel)
    yield end_position(readings[0].lock, possible[0].n_symbols)
    for reading in readings:
        reading.extend(possible[0].n_symbols)
    tried = []
    for layout in _likely_layouts(possible, gather(readings), channel):
        yield end_position(readings[0].lock, layout.n_symbols)
        for reading in readings:
            reading.extend(layout.n_symbols)
        tried.append(_iterate(readings, layout))
        if tried[-1].good:
            break
    return Outcome(readings[0], header, _as_usual(tried[-1], channel) if tried[-1].good else tried[0])


def to_the_end(steps: Generator[int, None, Outcome]) -> Outcome:
    """For samples that are all in hand."""
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value


def _in_phase(reading: SymbolTracker) -> bool:
    peaks = reading.symbols.peaks[reading.data]
    return bool(peaks.real.sum() > _IN_PHASE * reading.amplitude * len(peaks))


def _openings(excerpt: Excerpt, lock: SyncEstimate, channel: Channel, tools: Tools) -> Iterator[Opening]:
    """Ways to read the frame, likeliest first. The later ones cost nothing unless they are asked for."""

    def in_style(style: PhaseModel) -> list[Opening]:
        shorts = framings(lock.sf, channel)
        return [open_frame([SymbolTracker(excerpt, lock, channel, tools, style)], channel, short) for short in shorts]

    phased = in_style(PhaseModel.HARDWARE)
    if not (phased[0].header and _in_phase(phased[0].readings[0])):
        phased += in_style(PhaseModel.TEXTBOOK)
    phased.sort(key=lambda opening: (opening.header is None, -opening.surplus))
    best = phased[0].readings[0]
    strong = best.peak_snr() > _MAGNITUDE_SNR
    doubtful = strong and not _in_phase(best)
    first = [opening for opening in phased if opening.readings[0].style is best.style]
    if doubtful:
        first += in_style(PhaseModel.MAGNITUDE)
    yield from sorted(first, key=lambda opening: (opening.header is None, -opening.surplus))
    if strong and not doubtful:
        yield from in_style(PhaseModel.MAGNITUDE)


def read_frame(excerpt: Excerpt, lock: SyncEstimate, channel: Channel, tools: Tools) -> Generator[int, None, Outcome]:
    """Yields the position that `excerpt` must reach before it can go on."""
    yield end_position(lock, first_block(lock.sf, lock.sf <= 6).symbols.stop)
    first = None
    for opening in _openings(excerpt, lock, channel, tools):
        outcome = yield from read_payload(opening, channel)
        if outcome.good:
            return outcome
        first = first or outcome
    assert first is not None
    return first
