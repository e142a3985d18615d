"""Coarse search by a clipped sum: each cell's power over seven windows, none counting too much.

A sum keeps weak preambles that the paper's minimum loses; the clip keeps colliders' peaks out.
"""

import functools
import math
import threading

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Floats, Hypothesis
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.simd.routine import Routine

from .peak_picking import HIT, INSIDE_RUN, MAX_HITS, NEIGHBOUR_WINDOWS, RUN_END, classify_hits, pick_hits
from .scanner import ONGOING_WINDOWS, read_until
from .sliding_sum import THRESHOLD, WINDOWS, SlidingSum, clear_sum, make_sliding_sum, slide, sum_threshold
from .spectra import spectra_routine

_LOOKAHEAD_WINDOWS = 2 * NEIGHBOUR_WINDOWS  # a hit's kind depends on its neighbours', and theirs on their own
_FAINT_THRESHOLD = 22.0  # noise passes five times a second at 125 kHz, but seldom at two gateways together


@jit(allocates=True)
def _search(
    windows: Floats, first_window: int, routine: Routine, powers: Floats, state: SlidingSum, earlier: np.ndarray
) -> np.ndarray:
    """Return the earlier hits, and those in these windows."""
    hits, count = earlier, len(earlier)
    index, top = slide(windows, 0, first_window, routine, powers, state)
    while index >= 0:
        threshold = sum_threshold(state)
        if top < THRESHOLD and threshold == THRESHOLD:  # faint hits are picked only where all is quiet
            threshold = state.least
        if top >= threshold:
            if count + MAX_HITS > len(hits):
                full, hits = hits, np.empty(2 * (count + MAX_HITS), HIT)
                for k in range(count):
                    hits[k] = full[k]
            count += pick_hits(threshold, state, first_window + index, hits[count:])
        index, top = slide(windows, index + 1, first_window, routine, powers, state)
    return hits[:count]


class _Scratch(threading.local):
    """All the channels that one thread searches share their scratch space, which then stays in the cache."""

    def __init__(self) -> None:
        self.of = functools.cache(lambda sf, inverted: (spectra_routine(sf, inverted), aligned(4 << sf)))


_scratch = _Scratch()


class ClippedSum:
    """This is the `best` receiver's detector. Faint hypotheses, if they are wanted, change none of the others."""

    depth_windows = WINDOWS

    def __init__(self, sf: int, inverted: bool, faint: bool = False, given_levels: bool = False) -> None:
        self._sf, self._inverted = sf, inverted
        self._state = make_sliding_sum(sf, _FAINT_THRESHOLD if faint else THRESHOLD, given_levels)
        self._hits = np.empty(0, HIT)
        self._forget()

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        routine, powers = _scratch.of(self._sf, self._inverted)
        self._hits = _search(windows, first_window, routine, powers, self._state, self._hits)
        return self._judge(first_window + len(windows) // (4 << self._sf) - 1 - _LOOKAHEAD_WINDOWS)

    def restart(self) -> list[Hypothesis]:
        found = self._judge(math.inf)
        self._forget()
        return found

    def _forget(self) -> None:
        clear_sum(self._state)
        self._judged = -math.inf

    def _judge(self, last_window: float) -> list[Hypothesis]:
        hits = self._hits
        m = 1 << self._sf
        judged = self._judged
        self._judged = last_window
        if not len(hits):
            return []
        found = []
        spent = 0
        kinds = classify_hits(hits, m).tolist()
        for (window, lag_chips, half_bin, _, level, faint), kind in zip(hits.tolist(), kinds, strict=True):
            spent += window <= last_window - NEIGHBOUR_WINDOWS
            ongoing = kind == INSIDE_RUN and window % ONGOING_WINDOWS == 0 and not faint
            if judged < window <= last_window and (kind == RUN_END or ongoing):
                found.append(
                    Hypothesis(
                        sf=self._sf,
                        inverted=self._inverted,
                        boundary=OVERSAMPLING * ((window + 1) * m + (lag_chips + m / 2) % m - m / 2),
                        cfo_bins=half_bin,
                        level=level,
                        ready=read_until(window + _LOOKAHEAD_WINDOWS, self._sf),
                        ongoing=ongoing,
                        faint=bool(faint),
                    )
                )
        self._hits = hits[spent:]
        return found
