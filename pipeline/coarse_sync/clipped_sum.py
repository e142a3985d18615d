"""Coarse search by a clipped sum: each cell's power over seven windows, none counting too much.

A sum keeps weak preambles that the paper's minimum loses; the clip keeps colliders' peaks out.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Doubles, Floats, Hypothesis, Ints
from lzn.pipeline.simd.codegen import Routine
from lzn.pipeline.simd.jit import disjoint, kernel, leaf
from lzn.pipeline.simd.planar import F32, aligned, noise_power

from .spectra import cell_powers, read_until
from .spectra_int16 import quick_plan

WINDOWS = 7
_CLIP = 6.0  # in mean noise powers
_THRESHOLD = 25.0  # noise passes about once a second at 125 kHz; synchronisation rejects it
# A strong frame's symbol lies in two windows, so any two alike fill four. The threshold rises
# above that when many cells are clipped. What it then hides is found after cancellation.
_CLIPPED_BY_NOISE, _CLIPPED_BY_OWN_PEAK, _CROWDED_THRESHOLD = 0.004, 6, 33.0
_STEPS = 32  # the sum is kept in whole steps, so that sliding it gathers no rounding error
# A cell's *code* is the top bits of the float that is its steps plus 256. Up to the clip that counts
# whole steps, and beyond it is a logarithm, so 16 bits serve both the sum and the ranking of peaks.
_BIAS, _ZERO_CODE, _TOP_CODE = 256.0, 135 << 8, 200 << 8
_CLIP_CODE = _ZERO_CODE + int(_CLIP * _STEPS)
_MAX_CELLS, _MAX_HITS = 1024, 24  # per window
# A run of hits ends at the last that is nearly as good as its neighbours in time.
_NEIGHBOURS, _NEARLY, _SAME_PEAK_CHIPS = 2, 0.9, 1.6
_LOOKAHEAD = 2 * _NEIGHBOURS
#: A long preamble is announced once in this many windows.
ONGOING_WINDOWS = 16
_WINDOW, _LAG, _HALF_BIN, _SUM, _LEVEL = range(5)
_TILE_CELLS = 2048


class _Memory(NamedTuple):
    order: Ints  # the cell of the grid that lies at each index
    powers: Floats  # of the latest window
    codes: np.ndarray  # of a tile of it
    ring: np.ndarray  # the codes of the last windows
    sums: np.ndarray
    clipped: Ints  # cells in each of those windows; -1 until they are counted


@disjoint
def _encode(powers: Floats, scale: np.float32, codes: np.ndarray) -> None:
    for k in range(powers.size):
        codes[k] = np.uint16(F32(powers[k] * scale + F32(_BIAS)).view(np.int32) >> 15)


@disjoint
def _replace(codes: np.ndarray, oldest: np.ndarray, sums: np.ndarray) -> float:
    """Returns the highest sum. Apart from `_encode`, this loop has twice the lanes."""
    top, clip = np.int16(0), np.uint16(_CLIP_CODE)
    for k in range(sums.size):
        total = np.int16(sums[k] + np.int16(min(codes[k], clip)) - np.int16(min(oldest[k], clip)))
        oldest[k], sums[k], top = codes[k], total, max(top, total)
    return top / _STEPS


@leaf
def _slide(windows: Floats, start: int, first_window: int, plan: Routine, memory: _Memory) -> tuple[int, float]:
    """Take in windows from index `start`, until some cell's sum may pass. Returns that index, or -1, and the sum."""
    _, powers, codes, ring, sums, clipped = memory
    for index in range(start, windows.size // powers.size):
        row = (first_window + index) % WINDOWS
        cell_powers(plan, windows[index * powers.size :], powers)
        scale, top, clipped[row] = F32(_STEPS / noise_power(powers[: powers.size // 2])), 0.0, -1
        for first in range(0, powers.size, codes.size):
            stop = first + codes.size
            _encode(powers[first:stop], scale, codes)
            top = max(top, _replace(codes, ring[row, first:stop], sums[first:stop]))
        if top >= _THRESHOLD:
            return index, top
    return -1, 0.0


@leaf
def _threshold(memory: _Memory) -> float:
    crowding = -_CLIPPED_BY_NOISE * memory.sums.size - _CLIPPED_BY_OWN_PEAK
    for row in range(WINDOWS):
        if memory.clipped[row] < 0:
            codes, count = memory.ring[row], np.int16(0)
            for k in range(codes.size):
                count = np.int16(count + (codes[k] >= np.uint16(_CLIP_CODE)))
            memory.clipped[row] = count
        crowding += memory.clipped[row] / WINDOWS
    return min(_THRESHOLD + max(crowding, 0.0), _CROWDED_THRESHOLD)


@leaf
def _level(code: np.uint16) -> float:
    """In mean noise powers."""
    return float(np.int32(min(int(code), _TOP_CODE) << 15 | 1 << 14).view(F32) - _BIAS) / _STEPS


@leaf
def _strongest(codes: np.ndarray) -> int:
    top = np.int32(0)
    for k in range(codes.size):
        top = max(top, np.int32(np.int32(codes[k]) << 15 | np.int32(k)))
    return int(top & 0x7FFF)


@leaf
def _apart(first: float, second: float, m: int) -> float:
    return abs(first - second - m * np.rint((first - second) / m))


@leaf
def _peak_chips(cell: int, m: int) -> float:
    """Where the symbol's edge seems to be: the lag, less the half bin."""
    return (cell // (2 * m) - cell % (2 * m)) / 2


@leaf
def _drop_skirt(index: int, itself: bool, memory: _Memory, cells: Doubles, count: int) -> int:
    """Remove the candidates that this cell's leakage explains, and with `itself` those on its peak."""
    m, left = memory.sums.size // 4, 0
    peak_chips = _peak_chips(memory.order[index], m)
    for c in range(count):
        apart = _apart(cells[c, 2], peak_chips, m)
        # An off-grid tone leaks up to 4/(π·distance)² of its power, and noise adds to that.
        leak, skirt = 1 / (apart * apart + 1), 1.0
        for row in range(WINDOWS):
            skirt *= 3 + _level(memory.ring[row, index]) * leak
        if not itself if apart <= _SAME_PEAK_CHIPS else (skirt < 3.5**WINDOWS or cells[c, 1] > skirt):
            cells[left, 0], cells[left, 1], cells[left, 2] = cells[c, 0], cells[c, 1], cells[c, 2]
            left += 1
    return left


@leaf
def _next_over(sums: np.ndarray, start: int, least: int) -> int:
    """The next cell that reaches this, or -1. Stretches without one are passed over in vectors."""
    for first in range(start - start % 128, sums.size, 128):
        stretch, top = sums[first : first + 128], np.int16(0)
        for k in range(stretch.size):
            top = max(top, stretch[k])
        for k in range(max(start, first), first + 128 * (top >= least)):
            if sums[k] >= least:
                return k
    return -1


@leaf
def _pick(threshold: float, memory: _Memory, middle: int, cells: Doubles, hits: Doubles) -> int:
    """The cells over the threshold, strongest first, less those that are a stronger one's skirt."""
    sums, ring = memory.sums, memory.ring
    m, count, least = sums.size // 4, 0, int(threshold * _STEPS)
    k = _next_over(sums, 0, least)
    while k >= 0:
        product = 1.0
        for row in range(WINDOWS):
            product *= 1.0 + _level(ring[row, k])
        place = min(count, _MAX_CELLS - 1)
        if count < _MAX_CELLS or product > cells[place, 1]:
            cells[place, 0], cells[place, 1], cells[place, 2] = k, product, _peak_chips(memory.order[k], m)
            count = place + 1
        k = _next_over(sums, k + 1, least)
    # At either end of a loud preamble, noise lifts some of its skirt over the threshold before its peak.
    count = _drop_skirt(_strongest(ring[middle]), False, memory, cells, count)
    for found in range(_MAX_HITS):
        best = -1
        for c in range(count):
            if best < 0 or cells[c, 1] > cells[best, 1]:
                best = c
        if best < 0:
            return found
        k, hit = int(cells[best, 0]), hits[found]
        cell = memory.order[k]
        hit[_LAG], hit[_HALF_BIN] = cell // (2 * m) / 2 - cell % (2 * m) // 2, cell % 2 / 2
        hit[_SUM], hit[_LEVEL] = sums[k] / _STEPS, cells[best, 1] ** (1 / WINDOWS)
        count = _drop_skirt(k, True, memory, cells, count)
    return _MAX_HITS


@kernel
def _search(windows: Floats, first_window: int, plan: Routine, memory: _Memory, earlier: Doubles) -> Doubles:
    """The earlier hits, and those in these windows."""
    hits, cells, count = np.concatenate((earlier, np.empty((_MAX_HITS, 5)))), np.empty((_MAX_CELLS, 3)), len(earlier)
    index, top = _slide(windows, 0, first_window, plan, memory)
    while index >= 0:
        window, threshold = first_window + index, _threshold(memory)
        if top >= threshold:
            if count + _MAX_HITS > len(hits):
                hits = np.concatenate((hits, hits))
            for _ in range(_pick(threshold, memory, (window + 4) % WINDOWS, cells, hits[count:])):
                hits[count, _WINDOW] = window
                count += 1
        index, top = _slide(windows, index + 1, first_window, plan, memory)
    return hits[:count]


@kernel
def _classify(hits: Doubles, m: int) -> Ints:
    """For each hit: 0 outdone by a neighbour, 1 the end of a run, 2 inside a run."""
    kinds = np.ones(len(hits), np.int64)
    for judging_ends in range(2):
        for a in range(len(hits)):
            for b in range(a + 1, len(hits)):
                if hits[b, _WINDOW] > hits[a, _WINDOW] + _NEIGHBOURS:
                    break
                peak_a, peak_b = hits[a, _LAG] - hits[a, _HALF_BIN], hits[b, _LAG] - hits[b, _HALF_BIN]
                if _apart(peak_a, peak_b, m) > _SAME_PEAK_CHIPS:
                    continue
                if judging_ends:
                    if kinds[a] and kinds[b] and 4 * hits[b, _LEVEL] > hits[a, _LEVEL]:
                        kinds[a] = 2
                elif hits[a, _SUM] < _NEARLY * hits[b, _SUM]:
                    kinds[a] = 0
                elif hits[b, _SUM] < _NEARLY * hits[a, _SUM]:
                    kinds[b] = 0
    return kinds


class ClippedSum:
    """The `best` receiver's detector."""

    def __init__(self, sf: int, inverted: bool) -> None:
        self._sf, self._inverted, cells = sf, inverted, 4 << sf
        self._plan, order = quick_plan(sf, inverted)
        self._memory = _Memory(
            order, aligned(cells), aligned(min(cells, _TILE_CELLS) // 2).view(np.uint16),
            aligned(WINDOWS, cells // 2).view(np.uint16), aligned(cells // 2).view(np.int16),
            np.zeros(WINDOWS, np.int64),
        )  # fmt: skip
        self._hits = np.empty((0, 5))
        self._forget()

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        self._hits = _search(windows, first_window, self._plan, self._memory, self._hits)
        return self._judge(first_window + len(windows) // (4 << self._sf) - 1 - _LOOKAHEAD)

    def restart(self) -> list[Hypothesis]:
        """Judge the last hits without waiting for more windows, and forget the stream."""
        found = self._judge(math.inf)
        self._forget()
        return found

    def _forget(self) -> None:
        self._memory.ring[:], self._memory.sums[:], self._memory.clipped[:] = _ZERO_CODE, 0, 0
        self._judged = -math.inf

    def _judge(self, last_window: float) -> list[Hypothesis]:
        hits, m, judged = self._hits, 1 << self._sf, self._judged
        self._judged = last_window
        if not len(hits):
            return []
        found, spent = [], 0
        for (window, lag, half_bin, _, level), kind in zip(hits.tolist(), _classify(hits, m).tolist(), strict=True):
            spent += window <= last_window - _NEIGHBOURS
            if judged < window <= last_window and (kind == 1 or (kind == 2 and window % ONGOING_WINDOWS == 0)):
                boundary = OVERSAMPLING * ((window + 1) * m + (lag + m / 2) % m - m / 2)
                ready = read_until(int(window) + _LOOKAHEAD, self._sf)
                found.append(Hypothesis(self._sf, self._inverted, boundary, half_bin, level, ready, kind == 2))
        self._hits = hits[spent:]
        return found
