"""The types of arrays, and a view of a channel stream."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(slots=True)
class Excerpt:
    """An excerpt is part of a channel stream. Whatever lies outside it reads as silence."""

    samples: Samples  # (n,), or (n, branch) from several antennas or gateways
    origin: int

    @property
    def end(self) -> int:
        return self.origin + len(self.samples)

    def between(self, first: int, stop: int) -> Samples:
        """Return these samples, as a view where that is possible."""
        inside = self.samples[max(first - self.origin, 0) : max(stop - self.origin, 0)]
        if len(inside) == stop - first:
            return inside
        padded = np.zeros((stop - first, *inside.shape[1:]), np.complex64)
        padded[max(self.origin - first, 0) :][: len(inside)] = inside
        return padded


@dataclass(slots=True)
class Beam(Excerpt):
    """A beam is a weighted sum of branches, formed as far as it has been asked to cover them.

    One branch alone is a beam too.
    """

    branches: Excerpt
    weights: Samples
    whitening: Samples | None = None  # (branch, branch): only where several are summed

    def cover(self, first: int, stop: int) -> "Beam":
        self.origin = min(max(first, self.branches.origin), self.branches.end)
        self.samples = self.branches.between(self.origin, max(min(stop, self.branches.end), self.origin)) @ self.weights
        return self


def each_branch(samples: Samples) -> list[Samples]:
    """Return each branch as a vector, which is what kernels take."""
    return [samples] if samples.ndim == 1 else list(np.ascontiguousarray(samples.T))


def side_by_side(branches: Sequence[Samples]) -> Samples:
    return branches[0] if len(branches) == 1 else np.stack(branches, axis=1)


def silence(count: int, antennas: int) -> Samples:
    return np.zeros((count, antennas) if antennas > 1 else count, np.complex64)
