"""Cut a stream into overlapping blocks on a fixed grid, copying only those that straddle two chunks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Samples
from lzn.pipeline.simd.planar import read_only

#: Larger samples would overflow a float32 power spectrum. They count as bad, like NaN.
LARGEST_SAMPLE = 1e12


class BlockRun(NamedTuple):
    """These are blocks that start a hop apart in `samples`."""

    samples: Samples
    first_block: int
    stop_block: int


class OverlapSave:
    """Block b runs from `margin` samples before position b · `hop` to as many after the next block's."""

    def __init__(self, hop: int, margin: int, start_sample: int) -> None:
        self._hop = hop
        self._margin = margin
        self.next_block = start_sample // hop
        self._held = np.zeros(margin + start_sample % hop, np.complex64)

    def completed_by(self, chunks: Sequence[Samples]) -> int:
        return max(len(self._held) + sum(map(len, chunks)) - 2 * self._margin, 0) // self._hop

    def cut(self, chunks: Sequence[Samples]) -> Iterator[BlockRun]:
        for chunk in chunks:
            held = len(self._held)
            samples = np.ascontiguousarray(chunk, np.complex64)
            first = self.next_block
            count = self.completed_by([samples])
            joined = min(-(-held // self._hop), count)  # blocks that begin in what was held
            if joined:
                head = np.concatenate([self._held, samples[: self._hop + 2 * self._margin]])
                yield BlockRun(read_only(head), first, first + joined)
            if count > joined:
                yield BlockRun(read_only(samples[joined * self._hop - held :]), first + joined, first + count)
            self.next_block, used = first + count, count * self._hop
            self._held = np.concatenate([self._held[used:], samples[max(used - held, 0) :]])

    def silence(self) -> Samples:
        """Return enough silence to bring out all that is held."""
        return np.zeros(self._hop + 3 * self._margin, np.complex64)
