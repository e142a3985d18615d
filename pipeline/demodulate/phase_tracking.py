"""The loop over a frame's symbols: cut one out, weigh its bins, measure the carrier and the clock on it.

Let y be the decided peak, A its expected amplitude, N the noise in a bin, and p the decision's posterior. Let y_t be
the same sum with each chip weighted by its time, and y_s by its frequency, both from -½ to ½. These are observed:

- The phase is the angle of y. Its variance is v = N / (8π²·A²·p²) turns².
- If the phase is unknown, the offset is 12/2π · Im(y_t / y). Its variance is 24·v bins².
- The delay is 12/2π · Im(y_s / y) chips. Its variance is 12·v chips².

The 12 is the inverse variance of an even spread from -½ to ½.
"""

import cmath
import math

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Samples
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.symbols.dechirp import DOWN, PER_MOMENT, UP, correlate, cut_tone
from lzn.pipeline.symbols.workspace import Workspace

from .kalman import RATE, VALUE, predict, smooth, update
from .likelihood import MISMATCH, Expected, weigh
from .symbols import CARRIER, CLOCK, DATA, DOWNCHIRP, Model, Pass, Symbols, decide_bin, symbol_window

_UNSEEN = 1e6  # the variance of an observation that says nothing
# Beside the variance of a peak's phase in turns: that of its frequency in bins is 12 times as much, and is doubled
# here since a collider biases it; that of its delay in chips is 12 times as much.
_FREQUENCY_VARIANCE, _DELAY_VARIANCE = 24, 12 * OVERSAMPLING**2
_MISFIT_NOISES = 3  # a peak that misses by more noise powers than this has a collider in it
_AMPLITUDE_GAIN = 0.04  # follows a slow fade, or an AGC, over some 25 symbols


@jit
def _observe(symbols: Symbols, i: int, model: Model) -> None:
    """Measure the carrier and the delay on a decided symbol."""
    kind, amplitude, bin_ = symbols.kinds[i], model.amplitude[0], symbols.bins[i]
    peak, by_sweep, by_time = correlate(symbols.tones[i], bin_)
    scale = peak.conjugate() * (PER_MOMENT / (abs(peak) * max(abs(peak), amplitude) + 1e-30))
    if kind == DATA:
        peak *= complex(model.data_phases[0, bin_], -model.data_phases[1, bin_])
    phased = model.coherent or kind != DATA
    noise = symbols.noise[i] + MISMATCH / 4 * amplitude**2
    misfit = abs(peak - amplitude) ** 2 if phased else (abs(peak) - amplitude) ** 2
    noise = max(misfit / _MISFIT_NOISES, noise)
    variance = min(noise / (8 * math.pi**2 * amplitude**2 * (symbols.posteriors[i] ** 2 + 1e-9)), _UNSEEN)
    state, carrier, clock = symbols.states[i], symbols.observations[i, CARRIER], symbols.observations[i, CLOCK]
    symbols.peaks[i], symbols.peak_turns[i] = peak, state[CARRIER, VALUE] + cmath.phase(peak) / (2 * math.pi)
    if phased:
        carrier.component, carrier.value, carrier.variance = VALUE, symbols.peak_turns[i], variance
    else:
        carrier.component, carrier.variance = RATE, _FREQUENCY_VARIANCE * variance
        carrier.value = state[CARRIER, RATE] + (by_time * scale).imag
    late_samples = OVERSAMPLING * (by_sweep * scale).imag * (1 if kind == DOWNCHIRP else -1)
    clock.component, clock.value, clock.variance = VALUE, state[CLOCK, VALUE] + late_samples, _DELAY_VARIANCE * variance


@jit
def predict_symbol(i: int, guided: bool, symbols: Symbols, filters: np.ndarray) -> None:
    for tracked in (CARRIER, CLOCK):
        predict(filters[tracked], symbols.times[i] - symbols.times[max(i - 1, 0)])
        if not guided:
            for component in range(3):
                symbols.states[i, tracked, component] = filters[tracked].mean[component]


@jit
def decide_symbol(
    i: int, guided: bool, symbols: Symbols, filters: np.ndarray, model: Model, workspace: Workspace
) -> None:
    """Decide a symbol from its tone, and let the filters follow."""
    kind, row = symbols.kinds[i], symbols.rows[i]
    fft(workspace.fft, symbols.tones[i], workspace.spectrum)
    phases = model.data_phases if kind == DATA else model.sync_phases
    expected = Expected(model.amplitude[0], model.coherent or kind != DATA, phases)
    weighed = weigh(workspace.spectrum, expected, workspace.powers, row)
    symbols.log_ratios[i], symbols.noise[i], symbols.n_peaks[i] = weighed.log_ratio, weighed.noise, weighed.n_peaks
    decide_bin(symbols, i, model)
    _observe(symbols, i, model)
    for tracked in (CARRIER, CLOCK):
        update(filters[tracked], symbols.observations[i, tracked])
    if not guided:
        change = min(max(abs(symbols.peaks[i]) / model.amplitude[0] - 1, -0.5), 0.5)
        model.amplitude[0] *= 1 + _AMPLITUDE_GAIN * symbols.posteriors[i] * change


@jit
def follow(
    samples: Samples, which: Pass, symbols: Symbols, filters: np.ndarray, model: Model, workspace: Workspace
) -> None:
    """Read symbols in turn. `filters` are the carrier's and the clock's."""
    anchor, size = model.anchor - which.origin, OVERSAMPLING * workspace.m
    for i in range(which.first, which.stop):
        predict_symbol(i, which.guided, symbols, filters)
        window = symbol_window(symbols.states[i], symbols.times[i], anchor, size, model.inverted)
        cut_tone(samples, window, DOWN if symbols.kinds[i] == DOWNCHIRP else UP, workspace, symbols.tones[i])
        decide_symbol(i, which.guided, symbols, filters, model, workspace)


@jit(allocates=True)
def smooth_tracks(symbols: Symbols, count: int, priors: np.ndarray, model: Model) -> None:
    """Measure the first symbols again as they are now decided, and fit the amplitude and both tracks to them."""
    total, weights = 0.0, 0.0
    for i in range(count):
        _observe(symbols, i, model)
        power, noise = abs(symbols.peaks[i]) ** 2, symbols.noise[i] + MISMATCH * model.amplitude[0] ** 2
        weight = symbols.posteriors[i] / (noise + (math.sqrt(power) - model.amplitude[0]) ** 2 / _MISFIT_NOISES)
        total, weights = total + weight * math.sqrt(max(power - symbols.noise[i] / 2, 0.0)), weights + weight
    model.amplitude[0] = total / weights + 1e-15
    for tracked in (CARRIER, CLOCK):
        smooth(priors[tracked], symbols.times[:count], symbols.observations[:, tracked], symbols.states[:, tracked])
