"""Keep track of where a channel stream holds a loud signal that no decoded frame explains."""

import bisect
import math

import numpy as np

from lzn.pipeline.clean.limiter import BLOCK_SAMPLES, PROBE_SAMPLES, loud_probes
from lzn.pipeline.records import Excerpt, Samples

_REMAINS_SHARE = 1 / 30  # of a cancelled frame's power. Cancelling removes at least 15 dB


class LoudIntervals:
    """A second pass over a loud probe starts `pre_roll_samples` before it, or earlier where a frame has failed."""

    def __init__(self, position: int, pre_roll_samples: int) -> None:
        self._pre_roll_samples = pre_roll_samples
        self._tail = Excerpt(np.zeros(0, np.complex64), position)  # too short to hold a probe
        self._probes: list[int] = []
        self._starts: dict[int, int] = {}  # for some probes, the first position of a failed frame that they lie in
        self.latest_forgotten = -math.inf

    @property
    def first(self) -> float:
        """Return the position of the first loud probe."""
        return self._probes[0] if self._probes else math.inf

    @property
    def needed_from(self) -> float:
        return min([self.first - self._pre_roll_samples, *self._starts.values()])

    def watch(self, samples: Samples) -> None:
        """Probe the stream's next samples."""
        tail = self._tail
        fresh = Excerpt(samples, self._tail.end)
        if 0 < tail.end % PROBE_SAMPLES < BLOCK_SAMPLES and len(tail.samples):
            across = Excerpt(np.concatenate([tail.samples, samples[: BLOCK_SAMPLES - 1]]), tail.origin)
            self._probes += loud_probes(across)[0].tolist()
        self._probes += loud_probes(fresh)[0].tolist()
        if len(samples) < BLOCK_SAMPLES and len(tail.samples):
            samples = np.concatenate([tail.samples, samples])
        kept = samples[1 - BLOCK_SAMPLES :].copy()
        self._tail = Excerpt(kept, fresh.end - len(kept))

    def covers(self, first: float, stop: float) -> bool:
        return bisect.bisect_left(self._probes, first) < bisect.bisect_left(self._probes, stop)

    def explain(self, residual: Excerpt, first: int, stop: int, power: float) -> None:
        """A frame of this power has been cancelled here. Keep only the probes that are still loud."""
        low, high = bisect.bisect(self._probes, first - BLOCK_SAMPLES), bisect.bisect_left(self._probes, stop)
        if low < high:
            first, stop = self._probes[low], self._probes[high - 1] + BLOCK_SAMPLES
            positions, powers = loud_probes(Excerpt(residual.between(first, stop), first))
            gone = set(self._probes[low:high]).difference(positions[powers > _REMAINS_SHARE * power].tolist())
            self._probes[low:high] = [probe for probe in self._probes[low:high] if probe not in gone]
            for probe in gone.intersection(self._starts):
                del self._starts[probe]

    def extend_back(self, first: int, stop: int) -> None:
        """A frame has failed here. If a loud signal lies on it, the second pass must start where it does."""
        for probe in self._probes[bisect.bisect_left(self._probes, first) : bisect.bisect_left(self._probes, stop)][
            -1:
        ]:
            self._starts[probe] = min(first, self._starts.get(probe, first))

    def forget(self, stop: int) -> None:
        """The second pass has read up to this position."""
        if count := bisect.bisect_left(self._probes, stop):
            self.latest_forgotten = self._probes[count - 1]
            del self._probes[:count]
        self._starts = {probe: max(first, stop) for probe, first in self._starts.items() if probe >= stop}
