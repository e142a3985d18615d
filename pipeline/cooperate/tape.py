"""What is kept of one channel of one gateway: its recent samples and hints."""

import bisect
from collections import deque

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Channel, Excerpt, Stretch, Timebase, silence


class Tape:
    """Positions are the channel's own. *Seconds* count them at the nominal rate, and so are alike on all channels."""

    def __init__(self, gateway: str, channel: Channel, ratio: float, timebase: Timebase) -> None:
        self.gateway, self.channel, self.ratio, self.timebase = gateway, channel, ratio, timebase
        self.rate_hz = OVERSAMPLING * channel.bandwidth_hz
        self.middle_hz = channel.frequency_hz or channel.offset_hz + timebase.run.shift_hz
        self.hints = np.zeros((0, 5))
        self.settled, self.end, self.size_bytes, self.grown_s = 0.0, 0, 0, 0.0
        self._stretches: deque[Stretch] = deque()

    @property
    def first(self) -> int:
        return self._stretches[0].first if self._stretches else self.end

    def time_s(self, position: float) -> float:
        """By its gateway's clock. Recordings without a time are taken to have started together."""
        time_ns = self.timebase.time_ns(position / self.ratio)
        return position / self.rate_hz if time_ns is None else time_ns / 1e9

    def position(self, time_s: float) -> float:
        """Roughly."""
        return self.end + (time_s - self.time_s(self.end)) * self.rate_hz

    def append(self, stretch: Stretch, now_s: float) -> None:
        if stretch.stop > stretch.first:
            while self._stretches and stretch.first < self._stretches[-1].first:  # a recording is taken up again
                self.size_bytes -= self._stretches.pop().size_bytes
            self._stretches.append(stretch)
            self.end, self.grown_s, self.size_bytes = stretch.stop, now_s, self.size_bytes + stretch.size_bytes

    def forget(self, position: float) -> None:
        """What lies wholly before it."""
        while self._stretches and self._stretches[0].stop <= position:
            self.size_bytes -= self._stretches.popleft().size_bytes
        self.hints = self.hints[self.hints[:, 2] > self.first]

    def shorten(self) -> None:
        self.forget(self._stretches[len(self._stretches) // 16].stop)

    def has(self, first: float, stop: float) -> bool:
        """Tell whether all that there is of these samples can be read at once."""
        return True

    def between(self, first: int, stop: int) -> Excerpt:
        """A copy, with silence where there are no samples."""
        samples, index = silence(stop - first, self.channel.antennas), self._index(first)
        while index < len(self._stretches) and (stretch := self._stretches[index]).first < stop:
            part = stretch.load()[max(first - stretch.first, 0) : stop - stretch.first]
            samples[max(stretch.first - first, 0) :][: len(part)] = part
            index += 1
        return Excerpt(samples, first)

    def _index(self, position: int) -> int:
        return bisect.bisect(self._stretches, position, key=lambda stretch: stretch.stop)
