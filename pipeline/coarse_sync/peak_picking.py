"""From cells over the threshold to *hits*, one for each peak, and from runs of hits to the ends of preambles."""

import numpy as np

from lzn.pipeline.records import Ints
from lzn.pipeline.simd.jit import jit

from .sliding_sum import STEPS, THRESHOLD, WINDOWS, SlidingSum, code_level

MAX_HITS, _MAX_CELLS = 24, 1024  # for each window, which bounds the work in a pile-up
NEIGHBOUR_WINDOWS, _NEARLY = 2, 0.9  # a run ends at the last hit that is nearly as good as its neighbours in time
_SAME_PEAK_CHIPS = 1.6  # a peak's main lobe, and the grid's half step
_FALLEN = 4.0  # times weaker: a later hit on the same peak is then what the preamble left in the sum
# A cell is part of a skirt if it is no higher than leakage and this much noise in each window.
# A skirt that adds under half a noise power explains nothing.
_SKIRT_NOISE, _LEAST_SKIRT = 3.0, 3.5
OUTDONE, RUN_END, INSIDE_RUN = range(3)

HIT = np.dtype(
    [("window", np.int64), *((name, float) for name in ("lag_chips", "half_bin", "total", "level")), ("faint", bool)],
    align=True,
)
#: `product` is that of 1 + the cell's level, over the windows.
_CELL = np.dtype([("index", np.int64), ("product", float), ("peak_chips", float)])


@jit
def _strongest(codes: np.ndarray) -> int:
    top = np.int32(0)
    for k in range(codes.size):
        top = max(top, np.int32(np.int32(codes[k]) << 15 | np.int32(k)))
    return int(top & 0x7FFF)


@jit
def _apart(first: float, second: float, m: int) -> float:
    return abs(first - second - m * np.rint((first - second) / m))


@jit
def _peak_chips(cell: int, m: int) -> float:
    """Return where the symbol's edge seems to be, which is the lag less the half bin."""
    return (cell // (2 * m) - cell % (2 * m)) / 2


@jit
def _next_over(sums: np.ndarray, start: int, least: int) -> int:
    """Return the next cell that reaches this, or -1. Groups without one are passed over in vectors."""
    for first in range(start - start % 128, sums.size, 128):
        group, top = sums[first : first + 128], np.int16(0)
        for k in range(group.size):
            top = max(top, group[k])
        for k in range(max(start, first), first + 128 * (top >= least)):
            if sums[k] >= least:
                return k
    return -1


@jit
def _drop_skirt(index: int, itself: bool, state: SlidingSum, cells: np.ndarray) -> int:
    """Remove the cells that this one's leakage explains, and with `itself` those on its peak. Returns how many stay."""
    m, left = state.sums.size // 4, 0
    peak_chips = _peak_chips(index, m)
    for c in range(len(cells)):
        apart = _apart(cells[c].peak_chips, peak_chips, m)
        # An off-grid tone leaks up to 4/(π·distance)² of its power, and noise adds to that.
        leak, skirt = 1 / (apart * apart + 1), 1.0
        for row in range(WINDOWS):
            skirt *= _SKIRT_NOISE + code_level(state.ring[row, index]) * leak
        if not itself if apart <= _SAME_PEAK_CHIPS else (skirt < _LEAST_SKIRT**WINDOWS or cells[c].product > skirt):
            cells[left] = cells[c]
            left += 1
    return left


@jit(allocates=True)
def pick_hits(threshold: float, state: SlidingSum, window: int, out: np.ndarray) -> int:
    """Pick the cells over the threshold, strongest first, and return their number.

    Those that are a stronger cell's skirt are left out.
    """
    sums, cells = state.sums, np.empty(_MAX_CELLS, _CELL)
    m, count, least = sums.size // 4, 0, int(threshold * STEPS)
    k = _next_over(sums, 0, least)
    while k >= 0:
        product = 1.0
        for row in range(WINDOWS):
            product *= 1.0 + code_level(state.ring[row, k])
        cell = cells[min(count, _MAX_CELLS - 1)]
        if count < _MAX_CELLS or product > cell.product:
            cell.index, cell.product, cell.peak_chips = k, product, _peak_chips(k, m)
            count = min(count + 1, _MAX_CELLS)
        k = _next_over(sums, k + 1, least)
    # At either end of a loud preamble, noise lifts some of its skirt over the threshold before its peak.
    count = _drop_skirt(_strongest(state.ring[(window - WINDOWS // 2) % WINDOWS]), False, state, cells[:count])
    for found in range(MAX_HITS):
        if count == 0:
            return found
        best = 0
        for c in range(count):
            best = c if cells[c].product > cells[best].product else best
        k, hit = cells[best].index, out[found]
        hit.window, hit.lag_chips, hit.half_bin = window, k // (2 * m) / 2 - k % (2 * m) // 2, k % 2 / 2
        hit.total, hit.level = sums[k] / STEPS, cells[best].product ** (1 / WINDOWS)
        hit.faint = threshold < THRESHOLD
        count = _drop_skirt(k, True, state, cells[:count])
    return MAX_HITS


@jit(allocates=True)
def classify_hits(hits: np.ndarray, m: int) -> Ints:
    """Class each hit as OUTDONE by a neighbour, as a RUN_END, or as INSIDE_RUN."""
    kinds = np.full(len(hits), RUN_END)
    for judging_ends in range(2):
        for a in range(len(hits)):
            for b in range(a + 1, len(hits)):
                early, late = hits[a], hits[b]
                if late.window > early.window + NEIGHBOUR_WINDOWS:
                    break
                apart = _apart(early.lag_chips - early.half_bin, late.lag_chips - late.half_bin, m)
                if apart > _SAME_PEAK_CHIPS or early.faint != late.faint:
                    continue
                if judging_ends:
                    if kinds[a] != OUTDONE and kinds[b] != OUTDONE and _FALLEN * late.level > early.level:
                        kinds[a] = INSIDE_RUN
                elif early.total < _NEARLY * late.total:
                    kinds[a] = OUTDONE
                elif late.total < _NEARLY * early.total:
                    kinds[b] = OUTDONE
    return kinds
