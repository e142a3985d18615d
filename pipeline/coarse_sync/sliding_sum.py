"""Each cell's power over the noise, clipped and summed over the last seven windows."""

from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Floats, Ints
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, noise_power
from lzn.pipeline.simd.routine import Routine

from .spectra import cell_powers

WINDOWS = 7  # the usual preamble of eight symbols always fills this many
_CLIP = 6.0  # in mean noise powers: about a preamble's peak at the floor, so that clipping costs little there
THRESHOLD = 25.0  # noise passes about once a second at 125 kHz; fine sync rejects it
# A strong frame's symbol lies in two windows, so any two alike fill four. The threshold rises
# above that when many cells are clipped. What it then hides is found after cancellation.
_CLIPPED_BY_NOISE, _CLIPPED_BY_OWN_PEAK, _CROWDED_THRESHOLD = 0.004, 6, 33.0
STEPS = 32  # the sum is kept in whole steps, so that sliding it gathers no rounding error
# A cell's *code* is the top bits of the float that is its steps plus 256. Up to the clip that counts
# whole steps, and beyond it is a logarithm, so 16 bits serve both the sum and the ranking of peaks.
_BIAS, _ZERO_CODE, _TOP_CODE = 256.0, 135 << 8, 200 << 8
_CLIP_CODE = _ZERO_CODE + int(_CLIP * STEPS)
_TILE_CELLS = 2048  # encoded at a time, so that their codes stay in the fastest cache


class SlidingSum(NamedTuple):
    codes: np.ndarray  # scratch, for a tile of the latest window
    ring: np.ndarray  # (WINDOWS, 4·M): the codes of the last windows
    sums: np.ndarray  # (4·M,), in steps
    clipped: Ints  # (WINDOWS,): cells in each of those windows; -1 until they are counted
    least: float  # the lowest sum that is of interest
    given_levels: bool  # its input is each cell's power over the noise already


def make_sliding_sum(sf: int, least: float = THRESHOLD, given_levels: bool = False) -> SlidingSum:
    cells = 4 << sf
    return SlidingSum(
        codes=aligned(min(cells, _TILE_CELLS) // 2).view(np.uint16),
        ring=aligned(WINDOWS, cells // 2).view(np.uint16),
        sums=aligned(cells // 2).view(np.int16),
        clipped=np.zeros(WINDOWS, np.int64),
        least=least,
        given_levels=given_levels,
    )


def clear_sum(state: SlidingSum) -> None:
    state.ring[:] = _ZERO_CODE
    state.sums[:] = 0
    state.clipped[:] = 0


@jit(noalias=True)
def _encode(powers: Floats, scale: np.float32, codes: np.ndarray) -> None:
    for k in range(powers.size):
        codes[k] = np.uint16(F32(powers[k] * scale + F32(_BIAS)).view(np.int32) >> 15)


@jit(noalias=True)
def _replace(codes: np.ndarray, oldest: np.ndarray, sums: np.ndarray) -> float:
    """Replace the oldest window in the sums, and return the highest sum.

    Apart from `_encode`, this loop has twice the lanes.
    """
    top, clip = np.int16(0), np.uint16(_CLIP_CODE)
    for k in range(sums.size):
        total = np.int16(sums[k] + np.int16(min(codes[k], clip)) - np.int16(min(oldest[k], clip)))
        oldest[k], sums[k], top = codes[k], total, max(top, total)
    return top / STEPS


@jit
def code_level(code: np.uint16) -> float:
    """Return the level that a code stands for, in mean noise powers."""
    return float(np.int32(min(int(code), _TOP_CODE) << 15 | 1 << 14).view(F32) - _BIAS) / STEPS


@jit
def slide(
    windows: Floats, start: int, first_window: int, routine: Routine, powers: Floats, state: SlidingSum
) -> tuple[int, float]:
    """Take in windows from index `start`, until some cell's sum may pass. Returns that index, or -1, and the sum.

    `powers` is scratch space for a window's 4·M cells.
    """
    codes, ring, sums, clipped = state.codes, state.ring, state.sums, state.clipped
    for index in range(start, windows.size // powers.size):
        row = (first_window + index) % WINDOWS
        if state.given_levels:
            powers = windows[index * powers.size :][: powers.size]
        else:
            cell_powers(routine, windows[index * powers.size :], powers)
        noise = 1.0 if state.given_levels else noise_power(powers[: powers.size // 2])
        scale, top, clipped[row] = F32(STEPS / noise), 0.0, -1
        for first in range(0, powers.size, codes.size):
            stop = first + codes.size
            _encode(powers[first:stop], scale, codes)
            top = max(top, _replace(codes, ring[row, first:stop], sums[first:stop]))
        if top >= state.least:
            return index, top
    return -1, 0.0


@jit
def sum_threshold(state: SlidingSum) -> float:
    crowding = -_CLIPPED_BY_NOISE * state.sums.size - _CLIPPED_BY_OWN_PEAK
    for row in range(WINDOWS):
        if state.clipped[row] < 0:
            codes, count = state.ring[row], np.int16(0)
            for k in range(codes.size):
                count = np.int16(count + (codes[k] >= np.uint16(_CLIP_CODE)))
            state.clipped[row] = count
        crowding += state.clipped[row] / WINDOWS
    return min(THRESHOLD + max(crowding, 0.0), _CROWDED_THRESHOLD)
