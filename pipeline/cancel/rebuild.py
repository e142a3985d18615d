"""Rebuild a decoded frame as it was received, to cancel it and to measure it."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.demodulate.symbol_tracker import PhaseModel, SymbolTracker
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import OVERSAMPLING, Doubles, Excerpt, Ints, Samples
from lzn.pipeline.simd.jit import kernel
from lzn.pipeline.simd.planar import F32
from lzn.pipeline.symbols.dechirp import Tools, correlate, dechirp, resample

from .channel_fit import fit

_NOISE_SYMBOLS = 15


@dataclass(frozen=True, slots=True)
class Rebuilt:
    """A frame's share of a channel stream."""

    first: int
    samples: Samples
    power: float
    left_power: float  # of everything else, when this was fitted
    preamble_symbols: int
    start: float  # where the preamble begins
    stop: float


@kernel
def _walk_back(
    samples: Samples, centre: float, spacing: float, turns: float, cfo_bins: float, amplitude: float,
    inverted: bool, tools: Tools,
) -> Doubles:  # fmt: skip
    """Follow a preamble back from the symbol at `centre`. Rows are middle, phase and offset, latest first."""
    m = tools.powers.size
    found = np.empty((max(int(centre / spacing + 0.1), 1), 3))
    count, total, best = 0, 0.0, 0.0
    for i in range(len(found)):
        centre, turns = centre - spacing, turns - cfo_bins
        resample(samples, centre, turns, cfo_bins / spacing, inverted, tools)
        dechirp(tools.chips, tools.chirp, 1, tools.spare)
        peak, by_sweep, _ = correlate(tools.spare, 0)
        energy = 0.0
        for n in range(m):
            energy += tools.spare[0, n] ** 2 + tools.spare[1, n] ** 2
        noise = max(energy - abs(peak) ** 2 / m, 0.05 * amplitude**2)
        # Far more than a whole peak is another frame's, and says nothing.
        total += min((peak.real - 0.6 * amplitude) * 2 * amplitude, amplitude**2) / noise
        trust = min(amplitude**2 / noise / 30, 0.8)
        error = trust * cmath.phase(peak) / (2 * math.pi)
        turns, cfo_bins = turns + error, cfo_bins - error * trust / 2
        centre -= trust * 12 / (2 * math.pi) * (by_sweep * peak.conjugate()).imag / max(abs(peak), amplitude) ** 2
        found[i, 0], found[i, 1], found[i, 2] = centre, turns, cfo_bins
        if total > best:
            count, best = i + 1, total
        elif total < best - 15:
            break
    return found[:count]


def rebuild(reading: SymbolTracker, bins: Ints, tools: Tools) -> Rebuilt:
    """`bins` are the data symbols that `reading` was last fitted to; with none, only the opening is built."""
    excerpt, lock, symbols = reading.excerpt, reading.lock, reading.symbols
    size = OVERSAMPLING << lock.sf
    centre, turns, cfo_bins = reading.track(symbols.times[:1]).ravel().tolist()
    earlier = _walk_back(
        excerpt.samples, centre - excerpt.origin, size + symbols.states[0, 1, 1], turns, cfo_bins,
        reading.amplitude, lock.inverted, tools,
    )[::-1]  # fmt: skip
    preamble_symbols = lock.preamble_symbols + len(earlier)
    unphased = reading.style is PhaseModel.MAGNITUDE
    fits = []
    for hardware in (True, False) if unphased else (reading.style is PhaseModel.HARDWARE,):
        frame = chirps(lock.sf, preamble_symbols, reading.sync_bins(), bins, hardware)
        edges, carrier, _ = reading.track(frame.edges)
        edges[: len(earlier)] = excerpt.origin + earlier[:, 0] - size / 2
        carrier[: len(earlier)] = earlier[:, 1] - earlier[:, 2] / 2
        if unphased and len(bins):  # each symbol keeps the phase it was seen with
            seen = symbols.peak_turns[reading.data] - symbols.states[reading.data, 0, 0]
            seen -= hardware * ((bins - 1) / (1 << lock.sf) + 0.25)
            frame = replace(frame, turns=frame.turns + np.concatenate([np.zeros(preamble_symbols + 5), seen]))
        first = max(math.floor(edges[0]), excerpt.origin)
        received = excerpt.samples[first - excerpt.origin : math.ceil(edges[-1]) - excerpt.origin]
        model = render(frame, edges - first, carrier, len(received))
        if lock.inverted:
            np.conjugate(model, out=model)
        power, left_power = fit(received, model, min(size // 4, 256))
        fits.append(Rebuilt(first, model, power, left_power, preamble_symbols, edges[0], edges[-1]))
    return max(fits, key=lambda rebuilt: rebuilt.power)


@kernel
def _quiet_power(
    samples: Samples, anchor: float, times: Doubles, count: int, cfo_bins: float, inverted: bool, tools: Tools
) -> float:
    m, found = tools.powers.size, np.empty(count)
    least, total, quiet, passed = 1e300, 0.0, 0, 0.0
    for i in range(count):
        centre = anchor + OVERSAMPLING * m * times[(2 * i + 1) * times.size // (2 * count)]
        resample(samples, centre, 0.0, cfo_bins / (2 * m), inverted, tools)
        energy = F32(0)
        for n in range(m):
            energy += tools.chips[0, n] ** 2 + tools.chips[1, n] ** 2
        found[i], least = energy / m, min(least, float(energy) / m)
    for power in found:
        if power <= least * (1 + 6 / math.sqrt(m)):  # the rest lie under other frames
            total, quiet = total + power, quiet + 1
    for tap in tools.filter.tables[0].flat:
        passed += OVERSAMPLING * tap * tap  # the filter's share of a bandwidth's noise
    return total / quiet / passed + 1e-30


def noise_power(remainder: Excerpt, reading: SymbolTracker, tools: Tools) -> float:
    """The power inside the frame's bandwidth where that is least, in a stream that it was taken out of."""
    lock, times = reading.lock, reading.symbols.times[: reading.count]
    count, anchor = min(_NOISE_SYMBOLS, 5 + (2048 >> lock.sf)), float(lock.anchor - remainder.origin)
    return _quiet_power(remainder.samples, anchor, times, count, lock.cfo_bins, lock.inverted, tools)
