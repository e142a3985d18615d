"""Coarse search by a clipped sum: each cell's power over seven windows, none counting too much.

A sum keeps weak preambles that the paper's minimum loses; the clip keeps colliders' peaks out.
"""

import numpy as np

from .emit import Routine
from .grid import Hypothesis, cell_powers, grid_plan, read_until
from .jit import disjoint, kernel, leaf
from .records import OVERSAMPLING, Doubles, Floats, Ints
from .vector import F32, aligned, noise_power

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


@disjoint
def _replace(powers: Floats, scale: np.float32, codes: np.ndarray, sums: np.ndarray) -> tuple[float, int]:
    top, clipped, clip = np.int16(0), np.int16(0), np.uint16(_CLIP_CODE)
    for k in range(powers.size):
        code = np.uint16(F32(powers[k] * scale + F32(_BIAS)).view(np.int32) >> 15)
        total = np.int16(sums[k] + np.int16(min(code, clip)) - np.int16(min(codes[k], clip)))
        codes[k], sums[k] = code, total
        top, clipped = max(top, total), np.int16(clipped + (code >= clip))
    return top / _STEPS, int(clipped)


@leaf
def _slide(
    windows: Floats, index: int, plan: Routine, powers: Floats, ring: np.ndarray, row: int, sums: np.ndarray
) -> tuple[float, int]:
    """Put a window in place of the oldest. Returns the highest sum, and how many of its cells were clipped."""
    cell_powers(plan, windows[index * powers.size :], powers)
    return _replace(powers, F32(_STEPS / noise_power(powers[: powers.size // 2])), ring[row], sums)


@leaf
def _level(code: np.uint16) -> float:
    """In mean noise powers."""
    return float(np.int32(min(code, _TOP_CODE) << 15 | 1 << 14).view(F32) - _BIAS) / _STEPS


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
def _drop_skirt(cell: int, itself: bool, ring: np.ndarray, cells: Doubles, count: int) -> int:
    """Remove the candidates that this cell's leakage explains, and with `itself` those on its peak."""
    m, left = ring.shape[1] // 4, 0
    peak_chips = _peak_chips(cell, m)
    for c in range(count):
        apart = _apart(cells[c, 2], peak_chips, m)
        # An off-grid tone leaks up to 4/(π·distance)² of its power, and noise adds to that.
        leak, skirt = 1 / (apart * apart + 1), 1.0
        for row in range(WINDOWS):
            skirt *= 3 + _level(ring[row, cell]) * leak
        if not itself if apart <= _SAME_PEAK_CHIPS else (skirt < 3.5**WINDOWS or cells[c, 1] > skirt):
            cells[left, 0], cells[left, 1], cells[left, 2] = cells[c, 0], cells[c, 1], cells[c, 2]
            left += 1
    return left


@leaf
def _pick(threshold: float, sums: np.ndarray, ring: np.ndarray, middle: int, cells: Doubles, hits: Doubles) -> int:
    """The cells over the threshold, strongest first, less those that are a stronger one's skirt."""
    m, count, least = sums.size // 4, 0, int(threshold * _STEPS)
    for k in range(sums.size):
        if sums[k] >= least:
            product = 1.0
            for row in range(WINDOWS):
                product *= 1.0 + _level(ring[row, k])
            place = min(count, _MAX_CELLS - 1)
            if count < _MAX_CELLS or product > cells[place, 1]:
                cells[place, 0], cells[place, 1], cells[place, 2] = k, product, _peak_chips(k, m)
                count = place + 1
    # At either end of a loud preamble, noise lifts some of its skirt over the threshold before its peak.
    count = _drop_skirt(_strongest(ring[middle]), False, ring, cells, count)
    for found in range(_MAX_HITS):
        best = -1
        for c in range(count):
            if best < 0 or cells[c, 1] > cells[best, 1]:
                best = c
        if best < 0:
            return found
        k, hit = int(cells[best, 0]), hits[found]
        hit[_LAG], hit[_HALF_BIN] = k // (2 * m) / 2 - k % (2 * m) // 2, k % 2 / 2
        hit[_SUM], hit[_LEVEL] = sums[k] / _STEPS, cells[best, 1] ** (1 / WINDOWS)
        count = _drop_skirt(k, True, ring, cells, count)
    return _MAX_HITS


@kernel
def _search(
    windows: Floats, first_window: int, plan: Routine, powers: Floats, ring: np.ndarray, sums: np.ndarray, counts: Ints
) -> Doubles:
    m = sums.size // 4
    hits, cells, count = np.empty((4 * _MAX_HITS, 5)), np.empty((_MAX_CELLS, 3)), 0
    for index in range(windows.size // (4 * m)):
        row = (first_window + index) % WINDOWS
        top, counts[row] = _slide(windows, index, plan, powers, ring, row, sums)
        crowding = counts.sum() / WINDOWS - _CLIPPED_BY_NOISE * 4 * m - _CLIPPED_BY_OWN_PEAK
        threshold = min(_THRESHOLD + max(crowding, 0.0), _CROWDED_THRESHOLD)
        if top >= threshold:
            if count + _MAX_HITS > len(hits):
                hits = np.concatenate((hits, hits))
            for _ in range(_pick(threshold, sums, ring, (row + 4) % WINDOWS, cells, hits[count:])):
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
        self._sf, self._inverted, self._plan = sf, inverted, grid_plan(sf, inverted)
        self._powers, self._counts = aligned(4 << sf), np.zeros(WINDOWS, np.int64)
        self._ring, self._sums = aligned(WINDOWS, 2 << sf).view(np.uint16), aligned(2 << sf).view(np.int16)
        self._hits = np.empty((0, 5))
        self._forget()

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        new = _search(windows, first_window, self._plan, self._powers, self._ring, self._sums, self._counts)
        if len(new):
            self._hits = np.concatenate([self._hits, new])
        return self._judge(first_window + len(windows) // (4 << self._sf) - 1 - _LOOKAHEAD)

    def restart(self) -> list[Hypothesis]:
        """Judge the last hits without waiting for more windows, and forget the stream."""
        found = self._judge(np.inf)
        self._forget()
        return found

    def _forget(self) -> None:
        self._ring[:], self._sums[:], self._counts[:], self._judged = _ZERO_CODE, 0, 0, -np.inf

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
