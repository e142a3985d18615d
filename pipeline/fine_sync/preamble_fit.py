"""Fit the fractions of time and frequency, the clock offset and the drift to the eight windows of a preamble.

docs/algorithm.md, "Fine sync", has the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Floats, Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import power_of, rotation
from lzn.pipeline.symbols.dechirp import UP, SymbolGrid, cut_tone, window_at
from lzn.pipeline.symbols.workspace import Workspace

PREAMBLE_THRESHOLD = 15.0  # coherent power over noise; of the search's false alarms, few reach it
_HOPELESS = PREAMBLE_THRESHOLD / 1.5  # a second round of fitting gains less than this factor
_PARTS = 8  # a window is summed in this many parts, enough for a tone within a bin of zero
_TONES_PER_BIN = 12  # half a step off, a tone loses 0.03 dB
_TONES = np.arange(-_TONES_PER_BIN, _TONES_PER_BIN + 1) / _TONES_PER_BIN
_TONE_KERNELS = np.exp(-2j * np.pi * _TONES[:, None] * ((np.arange(_PARTS) + 0.5) / _PARTS - 0.5))
_FROM_MIDDLE = np.arange(PREAMBLE_USED) - (PREAMBLE_USED - 1) / 2
_STEPS_PER_BIN = 4 * PREAMBLE_USED  # four across the coherent sum's resolution
_STEP_KERNELS = np.exp(-2j * np.pi * np.arange(_STEPS_PER_BIN)[:, None] / _STEPS_PER_BIN * _FROM_MIDDLE)
# At the preamble's ends, half a step of drift is a twentieth of a turn, and half a step of slope half a step of tone.
_DRIFT_STEP_BINS, _SLOPE_STEP_BINS = 0.016, 0.025
# A preamble's true power, beside its third strongest window's; and the odds that a window lies outside it.
_TYPICAL_SHARE, _ABSENCE_ODDS = 0.7, 0.2
_MOST_OVER_THIRD = 1.3  # in amplitude: the spread that noise gives a preamble near the floor


class Prior(NamedTuple):
    """These priors are Gaussian, in bins or samples for each symbol."""

    mean_drift_bins: float
    drift_spread_bins: float
    clock_spread_samples: float


@jit
def _vertex(before: float, top: float, after: float) -> float:
    """Return where the parabola through three equally spaced values peaks, in steps from the middle."""
    bend = before - 2 * top + after
    return min(max(0.5 * (before - after) / bend, -0.5), 0.5) if bend < 0 else 0.0


@jit
def _sums(tone: Floats, first: int, count: int) -> tuple[complex, float]:
    re, im = tone[0, first:], tone[1, first:]
    total_re = total_im = energy = np.float32(0)
    for n in range(count):
        total_re = total_re + re[n]
        total_im = total_im + im[n]
        energy = energy + re[n] * re[n] + im[n] * im[n]
    return complex(total_re, total_im), float(energy)


@jit
def _tone_index(tone: int, slope: float, window: int) -> int:
    return min(max(round(tone + slope * _FROM_MIDDLE[window] * _TONES_PER_BIN), 0), _TONES.size - 1)


@jit(allocates=True)
def _best_tone(zoom: np.ndarray, phases: np.ndarray, expected: float, spread: float) -> tuple[float, float]:
    """Return the tone's index at the middle, and its slope in bins a symbol. No `phases` sums powers."""
    best, best_tone, best_slope = -1e30, 0.0, 0.0
    reach, scores = int(3 * spread / _SLOPE_STEP_BINS), np.empty(_TONES.size)
    for step in range(-reach, reach + 1):
        slope = expected + step * _SLOPE_STEP_BINS
        for tone in range(_TONES.size):
            power, total = 0.0, 0j
            for j in range(PREAMBLE_USED):
                value = zoom[j, _tone_index(tone, slope, j)]
                power += power_of(value)
                if phases.size:
                    total += value * phases[j]
            coherent = power_of(total)
            scores[tone] = (coherent if phases.size else power) - 0.5 * (step * _SLOPE_STEP_BINS / spread) ** 2
        for tone in range(1, _TONES.size - 1):
            if scores[tone] > best:
                best, best_slope = scores[tone], slope
                best_tone = tone + _vertex(scores[tone - 1], scores[tone], scores[tone + 1])
    return best_tone, best_slope


@jit(allocates=True)
def _best_carrier(peaks: np.ndarray, mean: float, spread: float) -> tuple[float, float, float]:
    """Return the coherent power, and the offset and drift in bins that best turn these peaks into one."""
    reach = int(2.5 * spread / _DRIFT_STEP_BINS + 0.7)
    scores, straight = np.empty((2 * reach + 1, _STEPS_PER_BIN)), np.empty(PREAMBLE_USED, np.complex128)
    row = column = 0
    for step in range(len(scores)):
        drift = mean + (step - reach) * _DRIFT_STEP_BINS
        for j in range(PREAMBLE_USED):
            straight[j] = peaks[j] * rotation(-drift / 2 * _FROM_MIDDLE[j] ** 2)
        for k in range(_STEPS_PER_BIN):
            total = 0j
            for j in range(PREAMBLE_USED):
                total += straight[j] * _STEP_KERNELS[k, j]
            scores[step, k] = power_of(total) - 0.5 * ((drift - mean) / spread) ** 2
            if scores[step, k] > scores[row, column]:
                row, column = step, k
    best = scores[row, column]
    offset = column + _vertex(scores[row, column - 1], best, scores[row, (column + 1) % _STEPS_PER_BIN])
    between = _vertex(scores[row - 1, column], best, scores[row + 1, column]) if 0 < row < 2 * reach else 0.0
    return best, (offset / _STEPS_PER_BIN + 0.5) % 1 - 0.5, mean + (row + between - reach) * _DRIFT_STEP_BINS


@jit
def _top_power(values: np.ndarray) -> float:
    top = 0.0
    for value in values:
        top = max(top, power_of(value))
    return top


@jit
def _level_out(zoom: np.ndarray) -> None:
    """Limit each window to a little over the third strongest: one or two peaks are no preamble.

    A window that plainly lacks the peak is faded out, or the fit would bend the drift to suit its noise.
    """
    first = second = third = 0.0
    for j in range(PREAMBLE_USED):
        top = _top_power(zoom[j])
        first, second, third = max(first, top), max(second, min(first, top)), max(third, min(second, top))
    for j in range(PREAMBLE_USED):
        top, typical = _top_power(zoom[j]) + 1e-30, _TYPICAL_SHARE * third
        absence = math.exp(min(typical - 2 * math.sqrt(typical * top), 30.0)) * _ABSENCE_ODDS
        scale = min(_MOST_OVER_THIRD * math.sqrt(third / top), 1.0) / (1 + absence)
        for k in range(_TONES.size):
            zoom[j, k] *= scale


@jit(allocates=True)
def _zoom(samples: Samples, grid: SymbolGrid, workspace: Workspace) -> np.ndarray:
    """Return the spectra near bin 0 of the windows before the grid's origin, each over its own noise, as (window,
    tone).
    """
    m, tone, zoom = workspace.m, workspace.tone, np.zeros((PREAMBLE_USED, _TONES.size), np.complex128)
    for j in range(PREAMBLE_USED):
        cut_tone(samples, window_at(grid, j + 0.5 - PREAMBLE_USED, m), UP, workspace, tone)
        energy = 1e-30
        for part in range(_PARTS):
            total, part_energy = _sums(tone, part * m // _PARTS, m // _PARTS)
            energy += part_energy
            for k in range(_TONES.size):
                zoom[j, k] += total * _TONE_KERNELS[k, part]
        for k in range(_TONES.size):  # so that a strong collider cannot outweigh the other windows
            zoom[j, k] *= 1 / math.sqrt(energy)
    return zoom


@jit(allocates=True)
def fit_preamble(samples: Samples, guess: SymbolGrid, prior: Prior, workspace: Workspace) -> tuple[float, SymbolGrid]:
    """Return the coherent power over noise of the windows before the guess's origin, and the grid that gives it."""
    zoom, scale = _zoom(samples, guess, workspace), PREAMBLE_USED**-0.5
    _level_out(zoom)
    phases, peaks = np.empty(PREAMBLE_USED, np.complex128), np.empty(PREAMBLE_USED, np.complex128)
    clock_spread_chips = prior.clock_spread_samples / OVERSAMPLING
    index, slope = _best_tone(zoom, phases[:0], prior.mean_drift_bins, clock_spread_chips + prior.drift_spread_bins)
    power = offset = drift = 0.0
    for _ in range(2):
        for j in range(PREAMBLE_USED):
            peaks[j] = zoom[j, _tone_index(round(index), slope, j)] * scale
        power, offset, drift = _best_carrier(peaks, prior.mean_drift_bins, prior.drift_spread_bins)
        if power < _HOPELESS:
            break
        for j in range(PREAMBLE_USED):
            turns = (offset + drift / 2 * _FROM_MIDDLE[j]) * _FROM_MIDDLE[j]
            phases[j] = rotation(-turns) * scale
        index, slope = _best_tone(zoom, phases, drift, clock_spread_chips)
    # The tone is the offset less the delay in chips, and its slope is the drift less the clock offset.
    clock_offset_samples, half = OVERSAMPLING * (drift - slope), PREAMBLE_USED / 2
    delay_samples = OVERSAMPLING * (offset - (index / _TONES_PER_BIN + _TONES[0]))
    return power, SymbolGrid(
        origin=guess.origin + delay_samples + clock_offset_samples * half,
        cfo_bins=guess.cfo_bins + offset + drift * half,
        clock_offset_samples=clock_offset_samples,
        drift_bins=drift,
        inverted=guess.inverted,
    )
