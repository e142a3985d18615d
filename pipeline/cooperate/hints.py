"""Hypotheses that are too faint to follow alone, and that agree between two gateways."""

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Hypothesis

from .clocks import Link
from .tape import Tape

_NEAR_SYMBOLS = 4  # noise moves the end of a run of hits
_GRID_SAMPLES = 2.0  # of two hypotheses' grids together
_MOST = 400  # of each tape at a time, the strongest


def _strongest(tape: Tape, first: float, stop: float) -> np.ndarray:
    rows = tape.hints[(first <= tape.hints[:, 2]) & (tape.hints[:, 2] < stop)]
    return rows[np.argsort(-rows[:, 4])[:_MOST]]


def agreeing(ours: Tape, theirs: Tape, link: Link, first: float, stop: float) -> list[tuple[Tape, Hypothesis]]:
    """Among our hints between these positions: the stronger of each pair that puts its peaks in one place."""
    margin = _NEAR_SYMBOLS * OVERSAMPLING << max(ours.channel.sfs)
    own, other = (
        _strongest(ours, first, stop),
        _strongest(theirs, link.position(first) - margin, link.position(stop) + margin),
    )
    sf, inverted, boundary, cfo_bins, _ = own.T[:, :, None]
    size, apart = OVERSAMPLING * 2**sf, other[:, 2] - (link.theirs + (boundary - link.ours) * link.rate)
    shift_bins = link.shift_hz * 2**sf / ours.channel.bandwidth_hz * (1 - 2 * inverted)
    off = (apart - OVERSAMPLING * (other[:, 3] - cfo_bins - shift_bins) + size / 2) % size - size / 2
    alike = (sf == other[:, 0]) & (inverted == other[:, 1]) & (np.abs(apart) < _NEAR_SYMBOLS * size)
    found = []
    for a, b in zip(*np.nonzero(alike & (np.abs(off) < link.reach_samples + _GRID_SAMPLES)), strict=True):
        tape, row = (ours, own[a].tolist()) if own[a, 4] >= other[b, 4] else (theirs, other[b].tolist())
        found.append((tape, Hypothesis(int(row[0]), bool(row[1]), row[2], row[3], row[4], 0, faint=True)))
    return found
