"""Deal a channel stream to its detectors, one for each spreading factor and polarity."""

import sys
from typing import Protocol

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Floats, Hypothesis, Samples, each_branch, silence

from .lowpass import GROUP_SAMPLES, LOWPASS_REACH, StreamFilter

#: A long preamble is announced once in this many windows.
ONGOING_WINDOWS = 16
_CONTEXT_WINDOWS = 14  # seven in a sum, two before it and four after it to judge a hit, and one for the filter
_FLUSH_WINDOWS = 6


class Detector(Protocol):
    """A detector searches at one spreading factor and polarity, and remembers its last windows."""

    depth_windows: int  # how many windows each decision rests on

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        """`windows` holds consecutive whole windows of a filtered stream. Several antennas have a row each."""

    def restart(self) -> list[Hypothesis]:
        """Judge the last windows without waiting for more, and forget the stream."""


class Scanner:
    """A scanner filters a channel stream once, and deals whole windows to the detectors.

    Hypotheses that are ready by the position `wanted_from` may be wrong, or left out.
    """

    def __init__(
        self, detectors: list[tuple[int, Detector]], position: int, wanted_from: int = 0, antennas: int = 1
    ) -> None:
        self._detectors = detectors
        self._next = [
            -(-max(position, wanted_from - context_samples(sf)) // (OVERSAMPLING << sf)) for sf, _ in detectors
        ]
        self._filters = [StreamFilter(position) for _ in range(antennas)]
        self._origin = position - position % GROUP_SAMPLES

    def push(self, samples: Samples) -> list[Hypothesis]:
        return self._deal(samples, sys.maxsize)

    def finish(self) -> list[Hypothesis]:
        """The stream has ended. Silence brings out the last hypotheses."""
        slowest = max(sf for sf, _ in self._detectors)
        return self._deal(silence(_FLUSH_WINDOWS * OVERSAMPLING << slowest, len(self._filters)), _CONTEXT_WINDOWS)

    def _deal(self, samples: Samples, most_windows: int) -> list[Hypothesis]:
        rows = [one.extended(branch) for one, branch in zip(self._filters, each_branch(samples), strict=True)]
        filtered = rows[0] if len(rows) == 1 else np.stack(rows)
        end = keep_from = self._origin + filtered.shape[-1] // 2
        found: list[Hypothesis] = []
        for index, (sf, detector) in enumerate(self._detectors):
            size = OVERSAMPLING << sf
            first = self._next[index]
            if (stop := min(end // size, first + most_windows)) > first:
                self._next[index] = stop
                whole = filtered[..., 2 * (first * size - self._origin) : 2 * (stop * size - self._origin)]
                found += detector.feed(whole, first)
            keep_from = min(keep_from, self._next[index] * size)
        for one, row in zip(self._filters, rows, strict=True):
            one.kept = row[2 * (keep_from - self._origin) :].copy()
        self._origin = keep_from
        return found


def read_until(window: int, sf: int) -> int:
    """The position a Scanner must have been given to finish this window."""
    return (window + 1) * (OVERSAMPLING << sf) + LOWPASS_REACH


def context_samples(sf: int) -> int:
    """Return the most samples that a hypothesis rests on, before the position at which it is ready."""
    return _CONTEXT_WINDOWS * (OVERSAMPLING << sf)
