"""What is kept of one channel of one gateway: its recent samples and hints."""

import bisect
from collections import deque

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Channel, Excerpt, SampleRef, Timebase, silence


class History:
    """This holds the recent past of one channel. Its seconds count positions at the nominal rate."""

    def __init__(self, gateway: str, channel: Channel, ratio: float, timebase: Timebase) -> None:
        self.gateway = gateway
        self.channel = channel
        self.ratio = ratio
        self.timebase = timebase
        self.rate_hz = OVERSAMPLING * channel.bandwidth_hz
        self.middle_hz = channel.frequency_hz or channel.offset_hz + timebase.run.shift_hz
        self.hints = np.zeros((0, 5))
        self.settled = 0.0
        self.end = 0
        self.size_bytes = 0
        self.grown_s = 0.0
        self._refs: deque[SampleRef] = deque()

    @property
    def first(self) -> int:
        return self._refs[0].first if self._refs else self.end

    def time_s(self, position: float) -> float:
        """Return the time of a position, by its gateway's clock.

        Recordings without a time are taken to have started together.
        """
        time_ns = self.timebase.time_ns(position / self.ratio)
        return position / self.rate_hz if time_ns is None else time_ns / 1e9

    def position(self, time_s: float) -> float:
        """Return roughly the position of this time."""
        return self.end + (time_s - self.time_s(self.end)) * self.rate_hz

    def append(self, ref: SampleRef, now_s: float) -> None:
        if ref.stop > ref.first:
            while self._refs and ref.first < self._refs[-1].first:  # a recording is taken up again
                self.size_bytes -= self._refs.pop().size_bytes
            self._refs.append(ref)
            self.end, self.grown_s, self.size_bytes = ref.stop, now_s, self.size_bytes + ref.size_bytes

    def forget(self, position: float) -> None:
        """Drop the samples and hints that lie wholly before this position."""
        while self._refs and self._refs[0].stop <= position:
            self.size_bytes -= self._refs.popleft().size_bytes
        self.hints = self.hints[self.hints[:, 2] > self.first]

    def shorten(self) -> None:
        self.forget(self._refs[len(self._refs) // 16].stop)

    def has(self, first: float, stop: float) -> bool:
        """Tell whether all that there is of these samples can be read at once."""
        return True

    def between(self, first: int, stop: int) -> Excerpt:
        """Return a copy of these samples, with silence where there are none."""
        samples = silence(stop - first, self.channel.antennas)
        index = self._index(first)
        while index < len(self._refs) and (ref := self._refs[index]).first < stop:
            part = ref.load()[max(first - ref.first, 0) : stop - ref.first]
            samples[max(ref.first - first, 0) :][: len(part)] = part
            index += 1
        return Excerpt(samples, first)

    def _index(self, position: int) -> int:
        return bisect.bisect(self._refs, position, key=lambda ref: ref.stop)
