"""Coarse search on several antennas: whiten each window, and search every branch and the mean of their powers.

The mean finds what no antenna hears alone. The single branches find what only one hears, as when the rest are dead.
"""

import math

import numpy as np

from lzn.pipeline.records import MAX_ANTENNAS, Floats, Hypothesis
from lzn.pipeline.simd.codegen import WIDTH
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, noise_power, sum_of_squares
from lzn.pipeline.simd.routine import Routine

from .clipped_sum import ClippedSum
from .sliding_sum import THRESHOLD, WINDOWS
from .spectra import cell_powers, spectra_routine

_NOTHING_NEW = 1e-9  # of an antenna's energy: with less left, it only repeats the earlier ones
_FALSE_ALARM_DEVIATIONS = 4.75  # once in a million cells, about as for one antenna


def _mean_scale(count: int) -> float:
    """Return the scale at which noise in the mean of so many branches reaches the threshold as rarely, by Wilson and
    Hilferty.
    """
    spread = 1 / (9 * WINDOWS * count)
    return THRESHOLD / (WINDOWS * (1 - spread + _FALSE_ALARM_DEVIATIONS * math.sqrt(spread)) ** 3)


_SUM_SCALES = np.array([0, 0, *(_mean_scale(count) / count for count in range(2, MAX_ANTENNAS + 1))], F32)


@jit
def _project_out(unit: Floats, window: Floats) -> None:
    """Both are filtered streams, with a vector of real parts before each of imaginary ones."""
    re = im = F32(0)
    for group in range(window.size // (2 * WIDTH)):
        ours, theirs = window[2 * WIDTH * group :], unit[2 * WIDTH * group :]
        for n in range(WIDTH):
            re += ours[n] * theirs[n] + ours[n + WIDTH] * theirs[n + WIDTH]
            im += ours[n + WIDTH] * theirs[n] - ours[n] * theirs[n + WIDTH]
    for group in range(window.size // (2 * WIDTH)):
        ours, theirs = window[2 * WIDTH * group :], unit[2 * WIDTH * group :]
        for n in range(WIDTH):
            ours[n] -= re * theirs[n] - im * theirs[n + WIDTH]
            ours[n + WIDTH] -= re * theirs[n + WIDTH] + im * theirs[n]


@jit
def _scale(source: Floats, factor: float, out: Floats) -> None:
    for n in range(out.size):
        out[n] = source[n] * F32(factor)


@jit
def branch_levels(windows: Floats, routine: Routine, scratch: Floats, out: Floats) -> None:
    """Add to `out`, (antenna + 1, cell), each whitened branch's powers over its noise, and last their scaled sum.

    `scratch` has a row of one window for each row of `out`.
    """
    count, size, powers = len(windows), scratch.shape[1], scratch[-1]
    for first in range(0, windows.shape[1], size):
        live, total = 0, out[count, first : first + size]
        for antenna in range(count):
            branch, own = scratch[antenna], out[antenna, first : first + size]
            _scale(windows[antenna, first:], 1.0, branch)
            least = _NOTHING_NEW * sum_of_squares(branch) + 1e-30
            for earlier in range(antenna):
                _project_out(scratch[earlier], branch)
            energy = sum_of_squares(branch)
            _scale(branch, 1 / math.sqrt(energy) if energy > least else 0.0, branch)
            if energy > least:
                cell_powers(routine, branch, powers)
                _scale(powers, 1 / noise_power(powers[: size // 2]), own)
                live += 1
                for k in range(size):
                    total[k] += own[k]
        _scale(total, _SUM_SCALES[live], total)


class AntennaSums:
    """This is the detector for a stream with a row for each antenna."""

    depth_windows = WINDOWS

    def __init__(self, sf: int, inverted: bool, antennas: int, faint: bool) -> None:
        self._routine = spectra_routine(sf, inverted)
        self._scratch = aligned(antennas + 1, 4 << sf)
        self._sums = [ClippedSum(sf, inverted, faint and row == antennas, True) for row in range(antennas + 1)]

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        levels = np.zeros((len(self._sums), windows.shape[1]), F32)
        branch_levels(np.ascontiguousarray(windows), self._routine, self._scratch, levels)
        return [found for one, row in zip(self._sums, levels, strict=True) for found in one.feed(row, first_window)]

    def restart(self) -> list[Hypothesis]:
        return [found for one in self._sums for found in one.restart()]
