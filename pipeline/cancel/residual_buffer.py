"""The recent past of a channel stream, with decoded frames taken out of it."""

import numpy as np

from lzn.pipeline.records import Excerpt, Samples
from lzn.pipeline.simd.planar import LINE_SAMPLES, aligned_samples


class ResidualBuffer:
    """`visible` is what the stages may see. It is moved only by `show`, never by the arrival of samples."""

    def __init__(self, position: int) -> None:
        self._store = np.empty(0, np.complex64)
        self._origin = self.end = position
        self.visible = Excerpt(self._store, position)

    def _room(self, count: int) -> Samples:
        """Where the next samples will lie."""
        if self.end + count - self._origin > len(self._store):
            # Moves are by whole cache lines, so that vectors stay aligned.
            first = max(self.visible.origin - self.visible.origin % LINE_SAMPLES, self._origin)
            kept = self._store[first - self._origin : self.end - self._origin]
            needed = len(kept) + count
            if not 2 * needed <= len(self._store) <= 8 * needed:
                self._store = aligned_samples(3 * needed)
            self._store[: len(kept)] = kept
            self._origin = first
            self.show(self.visible.origin, self.visible.end)
        return self._store[self.end - self._origin :][:count]

    def append(self, samples: Samples) -> None:
        self._room(len(samples))[:] = samples
        self.end += len(samples)
        self.show(self.visible.origin, self.visible.end)

    def show(self, first: int, stop: int) -> None:
        """Samples before `first` are given up for good."""
        self.visible.origin = first = min(max(first, self.visible.origin), self.end)
        self.visible.samples = self._store[first - self._origin : min(stop, self.end) - self._origin]

    def subtract(self, first: int, samples: Samples) -> None:
        skip = max(self.visible.origin - first, 0)
        target = self.visible.samples[first + skip - self.visible.origin :][: len(samples) - skip]
        target -= samples[skip:]
