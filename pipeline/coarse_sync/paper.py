"""LZn's coarse synchronisation as published: spectral intersection, gate, peak picking, templates."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Doubles, Floats, Hypothesis, Ints
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, peak_power
from lzn.pipeline.simd.routine import Routine

from .scanner import ONGOING_WINDOWS, read_until
from .spectra import cell_powers, spectra_routine

_GATE = 5.0  # ρ: the highest magnitude over the median
OUTLIER_SCORE = 3.5  # of a modified z-score; this and the next two are the paper's
_TEMPLATE_BINS = np.arange(-7, 8)
_MIN_CORRELATION = 0.7
#: Points of the fractional grid, as rows of (half bins, half chips).
GRID = ((0, 0), (0, 1), (1, 0), (1, 1))


class _State(NamedTuple):
    ring: Floats  # (windows, 4·M): the last windows' powers
    least: Floats  # their minimum, by point of the grid and then by bin
    gated: np.ndarray  # for each point, whether that passes the gate


@functools.cache
def _templates(m: int) -> Doubles:
    offsets = _TEMPLATE_BINS - np.arange(-2, 3)[:, None] / 8
    dirichlet = np.abs(np.sinc(offsets) / np.sinc(offsets / m))
    return dirichlet / np.linalg.norm(dirichlet, axis=1, keepdims=True)


def looks_like_a_tone(magnitudes: np.ndarray, bin_: int) -> bool:
    segment = magnitudes[(bin_ + _TEMPLATE_BINS) % len(magnitudes)]
    return bool((_templates(len(magnitudes)) @ segment).max() > _MIN_CORRELATION * np.linalg.norm(segment))


def modified_z_scores(values: np.ndarray) -> np.ndarray:
    """Half of a Gaussian lies within 0.6745 standard deviations of its median."""
    deviations = values - np.median(values)
    return 0.6745 * deviations / (np.median(np.abs(deviations)) + 1e-30)


def _prominent_peaks(magnitudes: Floats) -> Ints:
    rising = magnitudes > np.roll(magnitudes, 1)
    peaks = np.flatnonzero(rising & ~np.roll(rising, -1))
    valleys = np.flatnonzero(~rising & np.roll(rising, -1))
    if not len(peaks):
        return peaks
    after = np.searchsorted(valleys, peaks)
    prominences = magnitudes[peaks] - np.maximum(
        magnitudes[valleys[after - 1]], magnitudes[valleys[after % len(valleys)]]
    )
    return peaks[modified_z_scores(prominences) > OUTLIER_SCORE]


@jit(allocates=True)
def _intersect(windows: Floats, first_window: int, start: int, routine: Routine, state: _State) -> int:
    """Go on from `start` to the first window that passes the gate, and return its index, or -1."""
    ring, least, gated = state.ring, state.least, state.gated
    m, lowest = least.size // 4, np.empty_like(least)
    for index in range(start, windows.size // (4 * m)):
        cell_powers(routine, windows[index * 4 * m :], ring[(first_window + index) % len(ring)])
        for row in range(len(ring)):
            cells = ring[row]
            for k in range(least.size):
                lowest[k] = min(lowest[k], cells[k]) if row else cells[k]
        passed = False
        for point in range(4):
            cells, mixed = least[point * m : (point + 1) * m], lowest[point % 2 * 2 * m + point // 2 :]
            for k in range(m):
                cells[k] = mixed[2 * k]
            limit, under = peak_power(cells) / F32(_GATE * _GATE), 0
            for k in range(m):  # the median is under the limit when half the bins are
                under += cells[k] < limit
            gated[point] = 2 * under > m
            passed |= gated[point]
        if passed:
            return index
    return -1


class Intersection:
    """This is the `paper` receiver's detector. A smaller `grid` is the paper's ablation."""

    def __init__(
        self, sf: int, inverted: bool, preamble_symbols: int, grid: tuple[tuple[int, int], ...] = GRID
    ) -> None:
        self._sf = sf
        self._inverted = inverted
        self._routine = spectra_routine(sf, inverted)
        self.depth_windows = min(preamble_symbols, PREAMBLE_USED) - 1
        self._state = _State(aligned(self.depth_windows, 4 << sf), aligned(4 << sf), np.zeros(4, bool))
        self._in_grid = np.array([point in grid for point in GRID])

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        found: list[Hypothesis] = []
        index = -1
        while (index := _intersect(windows, first_window, index + 1, self._routine, self._state)) >= 0:
            found += self._hypotheses(first_window + index, self._state.gated & self._in_grid)
        return found

    def restart(self) -> list[Hypothesis]:
        self._state.ring[:] = 0
        return []

    def _hypotheses(self, window: int, gated: np.ndarray) -> list[Hypothesis]:
        sf = self._sf
        m = 1 << self._sf
        spectra = np.sqrt(self._state.least.reshape(4, m)) * self._in_grid[:, None]
        peaks = {int(bin_) for magnitudes in spectra[gated] for bin_ in _prominent_peaks(magnitudes)}
        heights = spectra.max(axis=0)
        found = []
        for bin_ in sorted(peaks):
            rivals = peaks & {(bin_ - 1) % m, (bin_ + 1) % m}
            point = int(spectra[:, bin_].argmax())
            if all(heights[bin_] >= heights[rival] for rival in rivals) and looks_like_a_tone(spectra[point], bin_):
                half_bins, half_chips = GRID[point]
                boundary = OVERSAMPLING * ((window + 2) * m - bin_) + half_chips
                level = float(heights[bin_] / (np.median(spectra[point]) + 1e-30)) ** 2
                ready = read_until(window, sf)
                found.append(Hypothesis(sf, self._inverted, boundary, half_bins / 2, level, ready))
                if window % ONGOING_WINDOWS == 0:
                    found.append(replace(found[-1], ongoing=True))
        return found
