"""The loop over the symbols of a frame whose gain is unknown. It follows the tone and the clock, and no phase.

The *tone* is the carrier offset less the delay in chips: where a symbol of value 0 would peak.

The filters follow the tone and the timing τ, and no phase. The offset is f. For a peak in bin a·M, the moments in time
and frequency of `phase_tracking` have the correlation ρ = 1 − 6a(1 − a):

    m_t = δf − ρ·δτ,    m_s = ρ·δf − δτ,    so δτ = (ρ·m_t − m_s) / (1 − ρ²).

Fading moves the real part of y_t / y as much as the imaginary, and a moving carrier only the imaginary. The real part
therefore measures the variance, and a faded symbol cannot steer the track. One outlier is left out. Two that agree are
a step, and open the filter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lzn.pipeline.demodulate.kalman import ACCELERATION, RATE, VALUE, predict, update
from lzn.pipeline.demodulate.likelihood import likeliest
from lzn.pipeline.demodulate.symbols import CARRIER, CLOCK, DATA, DOWNCHIRP, SYNC, Pass, Symbols
from lzn.pipeline.records import OVERSAMPLING, Doubles, Floats, Samples
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import power_of, powers
from lzn.pipeline.symbols.dechirp import DOWN, PER_MOMENT, UP, correlate, cut_tone
from lzn.pipeline.symbols.resample import Window
from lzn.pipeline.symbols.workspace import Workspace

from .power_likelihood import chance_log_ratio, learn_profile, weigh_powers

TONE = CARRIER  # its filter takes the carrier's place
_TONE_VARIANCE = 12 / (8 * math.pi**2)  # in bins², times the peak's SNR
_BEST_TONE_BINS = 0.02  # no measurement is trusted further
_SPREAD_MEMORY = 0.7  # for each symbol
_OUTLIER_DEVIATIONS, _AGREEING_BINS = 3.0, 0.25  # two outliers in turn that agree are a step in the carrier
_SLOPE_NOISE = 0.08  # of itself, in a symbol: a settling crystal slows down
_STRAYING_BINS = 0.4  # under phase noise or fading at half a bin, beyond which no symbol is read right
_PRESENT_NOISES = 3.0  # a known symbol's peak is as likely there as not at this power

#: `spread` is the power by which fading smears a peak. `outlier_bins` is the last symbol's error, if it was refused.
MEMORY = np.dtype([("spread", float), ("outlier_bins", float)])


class PowerModel(NamedTuple):
    anchor: float
    inverted: bool
    allowed: Floats  # (M,): 1 in the bins that a sync symbol can take
    first_reduced: int  # the rows of the symbols that take only every fourth bin
    stop_reduced: int
    memory: np.ndarray  # (1,) of MEMORY
    profile: Doubles
    steady: bool  # the carrier is taken to stay where it is, however far single tones stray


@jit
def _place(symbols: Symbols, i: int, filters: np.ndarray) -> None:
    """Set a symbol's states from the filters. The carrier's phase runs on from the symbol before."""
    tone, clock, carrier = filters[TONE].mean, filters[CLOCK].mean, symbols.states[i, CARRIER]
    for component in range(3):
        symbols.states[i, CLOCK, component] = clock[component]
    carrier[RATE] = tone[VALUE] + clock[VALUE] / OVERSAMPLING
    carrier[ACCELERATION] = tone[RATE] + clock[RATE] / OVERSAMPLING
    if i:
        before, step = symbols.states[i - 1, CARRIER], symbols.times[i] - symbols.times[i - 1]
        carrier[VALUE] = before[VALUE] + (before[RATE] + carrier[RATE]) / 2 * step


@jit
def _follow_tone(kalman: Any, seen: Any, spacing: int, memory: Any) -> None:
    """One outlier is a fade or a collider, and is left out. A second like it opens the filter."""
    error = seen.value - kalman.mean[VALUE]
    if error**2 > _OUTLIER_DEVIATIONS**2 * (kalman.covariance[VALUE, VALUE] + seen.variance):
        change = error - memory.outlier_bins
        change -= spacing * np.rint(change / spacing)
        if memory.outlier_bins == 0 or (abs(change) > _AGREEING_BINS and error * memory.outlier_bins < 0):
            memory.outlier_bins = error
            return
        kalman.covariance[VALUE, VALUE] += error**2
        kalman.covariance[RATE, RATE] += min(change**2, _AGREEING_BINS**2)
    memory.outlier_bins = 0
    update(kalman, seen)


@jit
def _measure(symbols: Symbols, i: int, bin_powers: Floats, filters: np.ndarray, model: PowerModel) -> None:
    """Measure the tone and the delay of a decided symbol."""
    kind, decided, m, memory = symbols.kinds[i], symbols.bins[i], bin_powers.size, model.memory[0]
    spacing, off = 4 if kind != DATA or model.first_reduced <= i < model.stop_reduced else 1, 0
    for other in range(-(spacing // 2), spacing // 2 + 1):
        if bin_powers[(decided + other) % m] > bin_powers[(decided + off) % m]:
            off = other
    bin_ = (decided + off) % m
    peak, by_sweep, by_time = correlate(symbols.tones[i], bin_)
    power, noise = power_of(peak) + 1e-30, symbols.noise[i]
    by_sweep, by_time = (
        by_sweep * peak.conjugate() * (PER_MOMENT / power),
        by_time * peak.conjugate() * (PER_MOMENT / power),
    )
    odds = (
        symbols.log_ratios[i] - chance_log_ratio(m)
        if kind == DATA
        else power / noise - _PRESENT_NOISES * (1 + abs(off))
    )
    presence = 1 / (1 + math.exp(min(-odds, 30.0)))
    weight = symbols.posteriors[i] * presence
    if kind != DOWNCHIRP:
        learn_profile(bin_powers, bin_, noise, presence, model.profile)
    # Fading moves a peak's amplitude within the symbol as much as its phase, and a moving carrier only its phase.
    memory.spread += weight * (1 - _SPREAD_MEMORY) * (by_time.real**2 * power - memory.spread)
    variance = (max(_TONE_VARIANCE * noise, memory.spread) / power + _BEST_TONE_BINS**2) / (weight**2 + 1e-9)
    symbols.peaks[i], tone, clock = peak, symbols.observations[i, TONE], symbols.observations[i, CLOCK]
    delay, alike = filters[CLOCK].mean[VALUE], 1 - 6 * bin_ / m * (1 - bin_ / m)  # the two moments' correlation
    clock.component = tone.component = VALUE
    if kind == DOWNCHIRP:
        clock.value, clock.variance = delay + off + by_time.imag, variance + filters[TONE].covariance[VALUE, VALUE]
    else:
        apart = 1 - alike**2 + 1e-6
        late_chips = min(max((alike * by_time.imag - by_sweep.imag) / apart, -0.5), 0.5)
        clock.value, clock.variance = delay + OVERSAMPLING * late_chips, OVERSAMPLING**2 * variance / apart
    update(filters[CLOCK], clock)
    if kind != DOWNCHIRP:
        moved_chips = (filters[CLOCK].mean[VALUE] - delay) / OVERSAMPLING
        tone.value, tone.variance = filters[TONE].mean[VALUE] + off + by_time.imag - (1 - alike) * moved_chips, variance
        if model.steady:
            tone.variance += _STRAYING_BINS**2
            update(filters[TONE], tone)
        else:
            _follow_tone(filters[TONE], tone, spacing, memory)


@jit
def follow_powers(
    samples: Samples, which: Pass, symbols: Symbols, filters: np.ndarray, model: PowerModel, workspace: Workspace
) -> None:
    """Read symbols in turn. `filters` are the tone's and the clock's. Each symbol is left with its measured states."""
    m, size = workspace.m, OVERSAMPLING * workspace.m
    for i in range(which.first, which.stop):
        kind, state, row, tone = symbols.kinds[i], symbols.states[i], symbols.rows[i], filters[TONE]
        tone.covariance[RATE, RATE] += (_SLOPE_NOISE * tone.mean[RATE]) ** 2 * (not model.steady)
        for tracked in (TONE, CLOCK):
            predict(filters[tracked], symbols.times[i] - symbols.times[max(i - 1, 0)])
        _place(symbols, i, filters)
        centre = model.anchor - which.origin + size * symbols.times[i] + state[CLOCK, VALUE]
        window = Window(centre, state[CARRIER, VALUE], state[CARRIER, RATE] / size, model.inverted)
        cut_tone(samples, window, DOWN if kind == DOWNCHIRP else UP, workspace, symbols.tones[i])
        fft(workspace.fft, symbols.tones[i], workspace.spectrum)
        powers(workspace.spectrum, workspace.powers)
        weighed = weigh_powers(workspace.powers, model.profile, model.first_reduced <= i < model.stop_reduced, row)
        symbols.log_ratios[i], symbols.noise[i], symbols.n_peaks[i] = weighed.log_ratio, weighed.noise, weighed.n_peaks
        for k in range(m * (kind == SYNC)):
            row[k] = model.allowed[k] * max(row[k], row[k - 1] / 2, row[(k + 1) % m] / 2)
        symbols.bins[i], symbols.posteriors[i] = likeliest(row) if kind in (SYNC, DATA) else (0, 1.0)
        _measure(symbols, i, workspace.powers, filters, model)
        _place(symbols, i, filters)
