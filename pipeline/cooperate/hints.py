"""Hypotheses that are too faint to follow alone, and that agree between two gateways."""

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Hypothesis

from .clocks import ClockMap
from .history import History

_NEAR_SYMBOLS = 4  # noise moves the end of a run of hits
_GRID_SAMPLES = 2.0  # of two hypotheses' grids together
_MOST = 400  # of each history at a time, the strongest


def _strongest(history: History, first: float, stop: float) -> np.ndarray:
    rows = history.hints[(first <= history.hints[:, 2]) & (history.hints[:, 2] < stop)]
    return rows if len(rows) <= _MOST else rows[np.argsort(-rows[:, 4])[:_MOST]]


def agreeing(
    ours: History, theirs: History, clock_map: ClockMap, first: float, stop: float
) -> list[tuple[History, Hypothesis, dict[str, float]]]:
    """Find hints of both gateways whose peaks lie in one place. Return the stronger of each pair, with both levels."""
    margin = _NEAR_SYMBOLS * OVERSAMPLING << max(ours.channel.sfs)
    own = _strongest(ours, first, stop)
    other = _strongest(theirs, clock_map.position(first) - margin, clock_map.position(stop) + margin)
    kinds = 2 * own[:, 0] + own[:, 1], 2 * other[:, 0] + other[:, 1]
    own, other = (rows[index] for rows, index in zip((own, other), np.nonzero(np.equal.outer(*kinds)), strict=True))
    sf, inverted, boundary, cfo_bins, _ = own.T
    size = OVERSAMPLING * np.exp2(sf)
    apart = other[:, 2] - (clock_map.theirs + (boundary - clock_map.ours) * clock_map.rate)
    shift_bins = clock_map.shift_hz / ours.rate_hz * size * (1 - 2 * inverted)
    off = apart - OVERSAMPLING * (other[:, 3] - cfo_bins - shift_bins)
    in_step = np.abs(off - size * np.rint(off / size)) < clock_map.reach_samples + _GRID_SAMPLES
    found = []
    for a in np.flatnonzero(in_step & (np.abs(apart) < _NEAR_SYMBOLS * size)):
        history, row = (ours, own[a].tolist()) if own[a, 4] >= other[a, 4] else (theirs, other[a].tolist())
        levels = {ours.gateway: float(own[a, 4]), theirs.gateway: float(other[a, 4])}
        found.append((history, Hypothesis(int(row[0]), bool(row[1]), row[2], row[3], row[4], 0, faint=True), levels))
    return found
