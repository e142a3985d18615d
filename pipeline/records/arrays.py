"""The types of arrays, and a view of a channel stream."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(slots=True)
class Excerpt:
    """Part of a channel stream. Whatever lies outside it reads as silence."""

    samples: Samples
    origin: int

    @property
    def end(self) -> int:
        return self.origin + len(self.samples)

    def between(self, first: int, stop: int) -> Samples:
        """A view where it can be one."""
        inside = self.samples[max(first - self.origin, 0) : max(stop - self.origin, 0)]
        if len(inside) == stop - first:
            return inside
        padded = np.zeros(stop - first, np.complex64)
        padded[max(self.origin - first, 0) :][: len(inside)] = inside
        return padded
