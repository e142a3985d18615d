"""Channelise a stream, and clean the channels whose receiver asks for it."""

from collections.abc import Sequence

import numpy as np

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.channelise.columns import ColumnChanneliser
from lzn.pipeline.clean.cleaner import Cleaner
from lzn.pipeline.records import Channel, Samples, each_branch, side_by_side
from lzn.pipeline.schedule.methods import METHODS


class FrontEnd:
    """Each chunk is channelised at once, while it is in the cache. Cleaning is cheaper for several together."""

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0) -> None:
        kind = ColumnChanneliser if channels[0].column else Channeliser
        self._channeliser = kind(rate_hz, channels, start_sample)
        #: For each channel, its samples for each of the input's, and the position of its first.
        self.ratios = self._channeliser.ratios
        self.firsts = self._channeliser.positions
        places = zip(channels, self.firsts, strict=True)
        self._cleaners = [
            [Cleaner(first) for _ in range(c.antennas * METHODS[c.receiver].cleans)] for c, first in places
        ]
        self._gathered: list[list[Samples]] = []
        self.gathered_samples = 0  # of the input

    def push(self, samples: Samples) -> None:
        self._gathered.append(self._channeliser.push(samples))
        self.gathered_samples += len(samples)

    def take(self, last: bool) -> list[Sequence[Samples]]:
        """Return what has gathered, by channel, for `clean`. After the `last` there is no more."""
        gathered = [*self._gathered, *([self._channeliser.flush()] if last else [])]
        self._gathered, self.gathered_samples = [], 0
        return list(zip(*gathered, strict=True))

    def clean(self, index: int, chunks: Sequence[Samples], last: bool) -> Samples:
        """Return that channel's next cleaned samples. Different channels may be cleaned by different threads."""
        if not self._cleaners[index]:
            return np.concatenate(chunks)
        by_antenna = zip(self._cleaners[index], zip(*map(each_branch, chunks), strict=True), strict=True)
        return side_by_side([cleaner.push(own, last) for cleaner, own in by_antenna])
