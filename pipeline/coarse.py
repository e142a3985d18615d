"""Coarse search by a clipped sum: each cell's power over seven windows, none counting too much.

A sum keeps weak preambles that the paper's minimum loses; the clip keeps colliders' peaks out.
"""

import numpy as np

from .grid import Hypothesis, cell_powers, grid_tools, read_until
from .jit import kernel, leaf
from .likelihood import likeliest
from .records import OVERSAMPLING, Doubles, Floats, Ints
from .vector import F32, aligned, noise_power

WINDOWS = 7
_CLIP = 6.0  # in mean noise powers
_THRESHOLD = 25.0  # noise passes about once a second at 125 kHz; synchronisation rejects it
# A strong frame's symbol lies in two windows, so any two alike fill four. The threshold rises
# above that when many cells are clipped. What it then hides is found after cancellation.
_CLIPPED_BY_NOISE, _CLIPPED_BY_OWN_PEAK, _CROWDED_THRESHOLD = 0.004, 6, 33.0
_STEPS = 32  # the sum is kept in whole steps, so that sliding it gathers no rounding error
_CLIP_STEPS = int(_CLIP * _STEPS)
_MAX_CELLS, _MAX_HITS = 1024, 24  # per window
# A run of hits ends at the last that is nearly as good as its neighbours in time.
_NEIGHBOURS, _NEARLY, _SAME_PEAK_CHIPS = 2, 0.9, 1.6
_LOOKAHEAD = 2 * _NEIGHBOURS
#: A long preamble is announced once in this many windows.
ONGOING_WINDOWS = 16
_WINDOW, _LAG, _HALF_BIN, _SUM, _LEVEL = range(5)


@leaf
def _slide(cells: Floats, scale: np.float32, oldest: np.ndarray, sums: np.ndarray) -> tuple[float, int]:
    """Returns the highest sum, and how many of this window's cells were clipped."""
    top, clipped = np.int16(0), np.int16(0)
    for k in range(cells.size):
        steps = np.int16(np.int32(min(cells[k] * scale, F32(_CLIP_STEPS))))
        total = np.int16(sums[k] + steps - oldest[k])
        oldest[k], sums[k] = steps, total
        top, clipped = max(top, total), np.int16(clipped + (steps >= _CLIP_STEPS))
    return top / _STEPS, int(clipped)


@leaf
def _apart(first: float, second: float, m: int) -> float:
    return abs(first - second - m * np.rint((first - second) / m))


@leaf
def _peak_chips(cell: int, m: int) -> float:
    """Where the symbol's edge seems to be: the lag, less the half bin."""
    return cell // m % 2 / 2 - cell % m - cell // (2 * m) / 2


@leaf
def _drop_skirt(cell: int, itself: bool, ring: Floats, scales: Floats, cells: Doubles, count: int) -> int:
    """Remove the candidates that this cell's leakage explains, and with `itself` those on its peak."""
    m, left = ring.shape[1] // 4, 0
    for c in range(count):
        apart = _apart(cells[c, 2], _peak_chips(cell, m), m)
        # An off-grid tone leaks up to 4/(π·distance)² of its power, and noise adds to that.
        leak, skirt = 1 / (apart * apart + 1), 1.0
        for row in range(WINDOWS):
            skirt *= 3 + ring[row, cell] * scales[row] * leak
        if not itself if apart <= _SAME_PEAK_CHIPS else (skirt < 3.5**WINDOWS or cells[c, 1] > skirt):
            cells[left, 0], cells[left, 1], cells[left, 2] = cells[c, 0], cells[c, 1], cells[c, 2]
            left += 1
    return left


@leaf
def _pick(
    threshold: float, sums: np.ndarray, ring: Floats, scales: Floats, middle: int, cells: Doubles, hits: Doubles
) -> int:
    """The cells over the threshold, strongest first, less those that are a stronger one's skirt."""
    m, count, least = sums.size // 4, 0, int(threshold * _STEPS)
    for k in range(sums.size):
        if sums[k] >= least:
            product = 1.0
            for row in range(WINDOWS):
                product *= 1.0 + ring[row, k] * scales[row]
            place = min(count, _MAX_CELLS - 1)
            if count < _MAX_CELLS or product > cells[place, 1]:
                cells[place, 0], cells[place, 1], cells[place, 2] = k, product, _peak_chips(k, m)
                count = place + 1
    # At either end of a loud preamble, noise lifts some of its skirt over the threshold before its peak.
    count = _drop_skirt(likeliest(ring[middle])[0], False, ring, scales, cells, count)
    for found in range(_MAX_HITS):
        best = -1
        for c in range(count):
            if best < 0 or cells[c, 1] > cells[best, 1]:
                best = c
        if best < 0:
            return found
        k, hit = int(cells[best, 0]), hits[found]
        hit[_LAG], hit[_HALF_BIN] = k // m % 2 / 2 - k % m, k // (2 * m) / 2
        hit[_SUM], hit[_LEVEL] = sums[k] / _STEPS, cells[best, 1] ** (1 / WINDOWS)
        count = _drop_skirt(k, True, ring, scales, cells, count)
    return _MAX_HITS


@kernel
def _search(
    windows: Floats, first_window: int, inverted: bool, tools: tuple[Floats, Floats, Floats],
    ring: Floats, scales: Floats, clipped: np.ndarray, sums: np.ndarray, counts: Ints,
) -> Doubles:  # fmt: skip
    m = sums.size // 4
    hits, cells, count = np.empty((4 * _MAX_HITS, 5)), np.empty((_MAX_CELLS, 3)), 0
    for index in range(windows.size // (4 * m)):
        row = (first_window + index) % WINDOWS
        cell_powers(windows[index * 4 * m : (index + 1) * 4 * m], inverted, tools, ring[row])
        scales[row] = 1 / noise_power(ring[row, : 2 * m])
        top, counts[row] = _slide(ring[row], F32(scales[row] * _STEPS), clipped[row], sums)
        crowding = counts.sum() / WINDOWS - _CLIPPED_BY_NOISE * 4 * m - _CLIPPED_BY_OWN_PEAK
        threshold = min(_THRESHOLD + max(crowding, 0.0), _CROWDED_THRESHOLD)
        if top >= threshold:
            if count + _MAX_HITS > len(hits):
                hits = np.concatenate((hits, hits))
            for _ in range(_pick(threshold, sums, ring, scales, (row + 4) % WINDOWS, cells, hits[count:])):
                hits[count, _WINDOW] = first_window + index
                count += 1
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
        self._sf, self._inverted, self._tools = sf, inverted, grid_tools(sf)
        cells = 4 << sf
        self._memory = (
            aligned(WINDOWS, cells), np.zeros(WINDOWS, F32), np.zeros((WINDOWS, cells), np.int16),
            np.zeros(cells, np.int16), np.zeros(WINDOWS, np.int64),
        )  # fmt: skip
        self._hits = np.empty((0, 5))
        self._judged = -np.inf

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        new = _search(windows, first_window, self._inverted, self._tools, *self._memory)
        if len(new):
            self._hits = np.concatenate([self._hits, new])
        return self._judge(first_window + len(windows) // (4 << self._sf) - 1 - _LOOKAHEAD)

    def restart(self) -> list[Hypothesis]:
        """Judge the last hits without waiting for more windows, and forget the stream."""
        found = self._judge(np.inf)
        for array in self._memory[1:]:
            array.fill(0)
        self._judged = -np.inf
        return found

    def _judge(self, last_window: float) -> list[Hypothesis]:
        hits, m, judged = self._hits, 1 << self._sf, self._judged
        self._judged = last_window
        if not len(hits):
            return []
        kinds, windows = _classify(hits, m), hits[:, _WINDOW]
        wanted = (kinds == 1) | (kinds == 2) & (windows % ONGOING_WINDOWS == 0)
        wanted &= (windows > judged) & (windows <= last_window)
        self._hits = hits[windows > last_window - _NEIGHBOURS]
        found = []
        for (window, lag, half_bin, _, level), kind in zip(hits[wanted].tolist(), kinds[wanted], strict=True):
            boundary = OVERSAMPLING * ((window + 1) * m + (lag + m / 2) % m - m / 2)
            ready = read_until(int(window) + _LOOKAHEAD, self._sf)
            found.append(Hypothesis(self._sf, self._inverted, boundary, half_bin, level, ready, bool(kind == 2)))
        return found
