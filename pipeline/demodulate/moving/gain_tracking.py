"""The loops over the symbols of a frame whose complex gain is followed. They measure its carrier and its clock too."""

import cmath
import math

import numpy as np

from lzn.pipeline.demodulate.kalman import ACCELERATION, RATE, VALUE, predict, update
from lzn.pipeline.demodulate.likelihood import count_peaks
from lzn.pipeline.demodulate.symbols import (
    CARRIER,
    CLOCK,
    DATA,
    DOWNCHIRP,
    SYNC,
    Model,
    Pass,
    Symbols,
    decide_bin,
    symbol_window,
)
from lzn.pipeline.records import OVERSAMPLING, Doubles, Floats, Samples
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import noise_power, power_of, powers
from lzn.pipeline.symbols.dechirp import DOWN, PER_MOMENT, UP, correlate, cut_tone
from lzn.pipeline.symbols.workspace import Workspace

from . import gain_search
from .gain_likelihood import local_noise, tail_exponent, weigh_gain

_DOPPLER_BINS = 0.06  # by which fading turns a peak of the mean power, allowing that it does so for several symbols
_DELAY_VARIANCE = 12 * OVERSAMPLING**2 / (8 * math.pi**2)  # in samples², times the peak's SNR
_SYNC_BINS = 16  # that a symbol of the sync word can lie in
_POWER_MEMORY = 0.9  # for each symbol, of the gain's mean power
_SMEAR = 0.005  # of the mean power: what a gain that changes within a symbol adds to the noise of its delay


@jit
def _transform(symbols: Symbols, i: int, workspace: Workspace, noises: Floats) -> None:
    """Fill the workspace's spectrum and powers from a symbol's tone, and `noises` with each bin's noise."""
    fft(workspace.fft, symbols.tones[i], workspace.spectrum)
    powers(workspace.spectrum, workspace.powers)
    symbols.noise[i] = noise_power(workspace.powers) + 1e-30
    symbols.n_peaks[i] = count_peaks(workspace.powers, symbols.noise[i])
    local_noise(workspace.powers, symbols.noise[i], symbols.n_peaks[i], noises)


@jit
def _cut(samples: Samples, origin: int, symbols: Symbols, i: int, model: Model, workspace: Workspace) -> None:
    size = OVERSAMPLING * workspace.m
    window = symbol_window(symbols.states[i], symbols.times[i], model.anchor - origin, size, model.inverted)
    cut_tone(samples, window, DOWN if symbols.kinds[i] == DOWNCHIRP else UP, workspace, symbols.tones[i])


@jit
def _turned_back(peak: complex, symbols: Symbols, i: int, bin_: int, model: Model) -> complex:
    """Take out of a peak the phase that its bin gives it."""
    is_data = symbols.kinds[i] == DATA
    return peak * complex(model.data_phases[0, bin_], -model.data_phases[1, bin_]) if is_data else peak


@jit
def _observe(symbols: Symbols, i: int, model: Model, noises: Doubles) -> None:
    """Measure the delay on a decided symbol, and the carrier's offset on how its peak has turned since the last."""
    peak, by_sweep, _ = correlate(symbols.tones[i], symbols.bins[i])
    state, (carrier, clock), mean_power = symbols.states[i], symbols.observations[i], model.amplitude[0] ** 2
    power, trust = power_of(peak) + 1e-30, symbols.posteriors[i] ** 2 + 1e-9
    late_chips = min(max((by_sweep * peak.conjugate()).imag * PER_MOMENT / power, -0.5), 0.5)
    clock.component = VALUE
    clock.value = state[CLOCK, VALUE] + OVERSAMPLING * late_chips * (1 if symbols.kinds[i] == DOWNCHIRP else -1)
    clock.variance = _DELAY_VARIANCE * (noises[i] + _SMEAR * mean_power) / (power * trust)
    symbols.peaks[i] = _turned_back(peak, symbols, i, symbols.bins[i], model)
    carrier.component, carrier.value, carrier.variance = RATE, state[CARRIER, RATE], 1e6
    if i:
        turn, step = symbols.peaks[i] * symbols.peaks[i - 1].conjugate(), symbols.times[i] - symbols.times[i - 1]
        turns = state[CARRIER, VALUE] - symbols.states[i - 1, CARRIER, VALUE] + cmath.phase(turn) / (2 * math.pi)
        carrier.value = turns / step + state[CARRIER, ACCELERATION] * step / 2
        disturbance = _DOPPLER_BINS**2 * mean_power + (noises[i] + noises[i - 1]) / (8 * math.pi**2)
        carrier.variance = disturbance / ((abs(turn) + 1e-30) * trust * (symbols.posteriors[i - 1] ** 2 + 1e-9))


@jit(allocates=True)
def search_symbols(
    samples: Samples, which: Pass, symbols: Symbols, filters: np.ndarray, model: Model, workspace: Workspace,
    survivors: np.ndarray, noises: Doubles,
) -> None:  # fmt: skip
    """Read symbols in turn. Row i + 1 of `survivors` is filled for symbol i, and the best steers the filters."""
    m, spectrum = workspace.m, workspace.spectrum
    candidates, levels = np.zeros(gain_search.CANDIDATES, gain_search.CANDIDATE), np.empty(m, np.float32)
    for i in range(which.first, which.stop):
        kind, step, row = symbols.kinds[i], symbols.times[i] - symbols.times[max(i - 1, 0)], symbols.rows[i]
        for tracked in (CARRIER, CLOCK):
            predict(filters[tracked], step)
            for component in range(3):
                symbols.states[i, tracked, component] = filters[tracked].mean[component]
        _cut(samples, which.origin, symbols, i, model, workspace)
        _transform(symbols, i, workspace, row)
        count, n_bins, candidates[0].bin = 1, 1, 0
        if kind == DATA and i < model.known_bins.size:
            candidates[0].bin = model.known_bins[i]
        elif kind in (SYNC, DATA):
            for k in range(m):
                levels[k] = workspace.powers[k] / row[k] * (model.allowed[k] if kind == SYNC else np.float32(1))
            count, n_bins = gain_search.pick_candidates(levels, candidates), m if kind == DATA else _SYNC_BINS
        for candidate in candidates[:count]:
            k = candidate.bin
            peak = _turned_back(complex(spectrum[0, k], spectrum[1, k]), symbols, i, k, model)
            gain_search.describe_candidate(candidate, peak, float(row[k]), tail_exponent(symbols.n_peaks[i]))
        own = survivors[i + 1]
        gain_search.advance(survivors[i], step, candidates[:count], symbols.noise[i], n_bins, own)
        agreeing, total = 0.0, 0.0
        for one in own:
            weight = math.exp(max(one.score - own[0].score, -50.0))
            agreeing, total = agreeing + weight * (one.bin == own[0].bin != gain_search.HIDDEN), total + weight
        symbols.bins[i], symbols.posteriors[i] = max(own[0].bin, 0), agreeing / total
        noises[i] = row[symbols.bins[i]]
        _observe(symbols, i, model, noises)
        mean_power = _POWER_MEMORY * model.amplitude[0] ** 2 + (1 - _POWER_MEMORY) * power_of(own[0].gain)
        model.amplitude[0] = math.sqrt(mean_power) + 1e-15
        turns, offset_bins = filters[CARRIER].mean[VALUE], filters[CARRIER].mean[RATE]
        for tracked in (CARRIER, CLOCK):
            update(filters[tracked], symbols.observations[i, tracked])
        filters[CARRIER].mean[VALUE] = turns  # the phase belongs to the gain
        for one in own:  # what the carrier now turns more, the gain turns less
            one.slope -= 2j * math.pi * (filters[CARRIER].mean[RATE] - offset_bins) * one.gain


@jit(allocates=True)
def measure_symbols(symbols: Symbols, count: int, model: Model, workspace: Workspace, noises: Doubles) -> None:
    """Observe the first symbols again, as they are now decided."""
    by_bin = np.empty(workspace.m, np.float32)
    for i in range(count):
        _transform(symbols, i, workspace, by_bin)
        noises[i] = by_bin[symbols.bins[i]]
        _observe(symbols, i, model, noises)


@jit(allocates=True)
def weigh_symbols(
    samples: Samples, which: Pass, symbols: Symbols, model: Model, workspace: Workspace, gains: np.ndarray,
    variances: Doubles,
) -> None:  # fmt: skip
    """Cut each symbol where its states say, and weigh its bins against the gain that was foretold."""
    noises = np.empty(workspace.m, np.float32)
    for i in range(which.first, which.stop):
        kind, row = symbols.kinds[i], symbols.rows[i]
        _cut(samples, which.origin, symbols, i, model, workspace)
        _transform(symbols, i, workspace, noises)
        phases, exponent = model.data_phases if kind == DATA else model.sync_phases, tail_exponent(symbols.n_peaks[i])
        symbols.log_ratios[i] = weigh_gain(workspace.spectrum, noises, gains[i], variances[i], phases, exponent, row)
        decide_bin(symbols, i, model)
        peak = complex(workspace.spectrum[0, symbols.bins[i]], workspace.spectrum[1, symbols.bins[i]])
        symbols.peaks[i] = _turned_back(peak, symbols, i, symbols.bins[i], model)
