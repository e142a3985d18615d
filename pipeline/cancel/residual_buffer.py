"""The recent past of a channel stream, with decoded frames taken out of it."""

from collections import deque

from lzn.pipeline.records import Excerpt, Samples, silence
from lzn.pipeline.simd.planar import LINE_SAMPLES, aligned_samples


class ResidualBuffer:
    """`visible` is what the stages may see. It is moved only by `show`, never by the arrival of samples.

    Samples are copied only when they are shown, and an idle channel lets go of its copy.
    """

    def __init__(self, position: int, antennas: int = 1) -> None:
        self._store = silence(0, antennas)
        self._antennas = antennas
        self._origin = self._stored = self._changed_until = self.first = self.end = position
        self._waiting: deque[Excerpt] = deque()
        self.visible = Excerpt(self._store, position)

    def append(self, samples: Samples) -> None:
        """They must not change afterwards."""
        self._waiting.append(Excerpt(samples, self.end))
        self.end += len(samples)

    def give_up(self, first: int) -> None:
        """Drop the samples before this position."""
        self.first = min(max(first, self.first), self.end)
        while self._waiting and self._waiting[0].end <= self.first:
            self._waiting.popleft()

    def show(self, stop: int) -> None:
        """Make visible all that has not been dropped, as far as this position."""
        stop = max(min(stop, self.end), self.first)
        self._make_room(stop)
        for waiting in self._waiting:
            if self._stored < min(stop, waiting.end):
                part = waiting.between(self._stored, min(stop, waiting.end))
                self._store[self._stored - self._origin :][: len(part)] = part
                self._stored += len(part)
        self.visible.origin = self.first
        self.visible.samples = self._store[self.first - self._origin : stop - self._origin]

    def subtract(self, first: int, samples: Samples) -> None:
        skip = max(self.visible.origin - first, 0)
        target = self.visible.samples[first + skip - self.visible.origin :][: len(samples) - skip]
        target -= samples[skip:]
        self._changed_until = max(self._changed_until, first + len(samples))
        while self._waiting and self._waiting[0].end <= self._changed_until:
            self._waiting.popleft()

    def hide(self) -> None:
        """Free the copy, unless a frame has been taken out of it. Nothing is visible until the next `show`."""
        if len(self._store) and self._changed_until <= self.first:
            self._store = self.visible.samples = silence(0, self._antennas)
            self._origin = self._stored = self.visible.origin = self.first

    def _make_room(self, stop: int) -> None:
        if stop - self._origin > len(self._store):
            origin = self.first - self.first % LINE_SAMPLES  # so that vectors stay aligned
            kept = self._store[self.first - self._origin : self._stored - self._origin]
            if not 1.5 * (stop - origin) <= len(self._store) <= 6 * (stop - origin):
                self._store = aligned_samples(2 * (stop - origin) * self._antennas).reshape(-1, *kept.shape[1:])
            self._store[self.first - origin :][: len(kept)] = kept
            self._origin = origin
        self._stored = max(self._stored, self.first)
