"""Deal a channel stream to its detectors, one for each spreading factor and polarity."""

from typing import Protocol

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Floats, Hypothesis, Samples
from lzn.pipeline.simd.planar import F32, aligned, read_only

from .lowpass import GROUP_SAMPLES, LOWPASS_REACH, lowpass_groups, lowpass_routine

#: A long preamble is announced once in this many windows.
ONGOING_WINDOWS = 16
_CONTEXT_WINDOWS = 14  # seven in a sum, two before it and four after it to judge a hit, and one for the filter


class Detector(Protocol):
    """A search at one spreading factor and polarity that remembers its last windows."""

    depth_windows: int  # how many windows each decision rests on

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        """`windows` holds consecutive whole windows of a filtered stream."""

    def restart(self) -> list[Hypothesis]:
        """Judge the last windows without waiting for more, and forget the stream."""


class Scanner:
    """Filters a channel stream, once, and deals whole windows to the detectors.

    Hypotheses that are ready by the position `wanted_from` may be wrong, or left out.
    """

    def __init__(self, detectors: list[tuple[int, Detector]], position: int, wanted_from: int = 0) -> None:
        self._detectors = detectors
        self._next = [
            -(-max(position, wanted_from - context_samples(sf)) // (OVERSAMPLING << sf)) for sf, _ in detectors
        ]
        self._unfiltered = np.zeros(LOWPASS_REACH + position % GROUP_SAMPLES, np.complex64)
        self._filtered = aligned(0)
        self._origin = position - position % GROUP_SAMPLES

    def push(self, samples: Samples) -> list[Hypothesis]:
        filtered = self._extended(samples)
        end = keep_from = self._origin + len(filtered) // 2
        found: list[Hypothesis] = []
        for index, (sf, detector) in enumerate(self._detectors):
            size, first = OVERSAMPLING << sf, self._next[index]
            if end // size > first:
                self._next[index] = end // size
                whole = filtered[2 * (first * size - self._origin) : 2 * (end // size * size - self._origin)]
                found += detector.feed(whole, first)
            keep_from = min(keep_from, self._next[index] * size)
        self._filtered, self._origin = filtered[2 * (keep_from - self._origin) :].copy(), keep_from
        return found

    def _extended(self, samples: Samples) -> Floats:
        """What was kept, and these samples filtered. Only the first few are copied, to join those before them."""
        held, kept = len(self._unfiltered), len(self._filtered)
        count = max(held + len(samples) - 2 * LOWPASS_REACH, 0) // GROUP_SAMPLES * GROUP_SAMPLES
        filtered, joined = (
            aligned(kept + 2 * count, zeroed=False),
            min(-(-held // GROUP_SAMPLES) * GROUP_SAMPLES, count),
        )
        filtered[:kept] = self._filtered
        head = np.concatenate([self._unfiltered, samples[: 2 * (GROUP_SAMPLES + LOWPASS_REACH)]])
        lowpass_groups(lowpass_routine(), read_only(head.view(F32)), filtered[kept : kept + 2 * joined])
        lowpass_groups(
            lowpass_routine(), read_only(samples[max(joined - held, 0) :].view(F32)), filtered[kept + 2 * joined :]
        )
        self._unfiltered = np.concatenate([self._unfiltered[count:], samples[max(count - held, 0) :]])
        return filtered


def read_until(window: int, sf: int) -> int:
    """The position a Scanner must have been given to finish this window."""
    return (window + 1) * (OVERSAMPLING << sf) + LOWPASS_REACH


def context_samples(sf: int) -> int:
    """A hypothesis rests on no more than these, before the position at which it is ready."""
    return _CONTEXT_WINDOWS * (OVERSAMPLING << sf)
