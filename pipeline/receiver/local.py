"""The whole receiver for one unbroken run of samples, in one process."""

from collections.abc import Iterable, Sequence

import numpy as np

from lzn.pipeline.clean.cleaner import FrontEnd
from lzn.pipeline.coarse_sync.scanner import Scanner
from lzn.pipeline.records import OVERSAMPLING, Batch, Channel, Hypothesis, Samples
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.schedule.scheduler import Scheduler

_FLUSH_WINDOWS = 6  # silence that brings out the search's last hypotheses
_SEARCHED_SAMPLES = 9 << 15  # at a time, so that they stay in the cache from one spreading factor to the next


def search(scanner: Scanner, channel: Channel, stream: Samples, last: bool) -> list[Hypothesis]:
    found = []
    for first in range(0, len(stream), _SEARCHED_SAMPLES):
        found += scanner.push(stream[first : first + _SEARCHED_SAMPLES])
    if last:
        found += scanner.push(np.zeros(_FLUSH_WINDOWS * OVERSAMPLING << max(channel.sfs), np.complex64))
    return found


def schedule(
    schedulers: Sequence[Scheduler], streams: Iterable[Samples], found: Iterable[list[Hypothesis]], last: bool,
    skip_retries: bool,
) -> Batch:  # fmt: skip
    batch = Batch()
    for scheduler, stream, hypotheses in zip(schedulers, streams, found, strict=True):
        scheduler.skip_retries = skip_retries
        batch += scheduler.push(stream, hypotheses)
        if last:
            batch += scheduler.finish()
    return batch


class Receiver:
    """Channelise, search and decode. `start_sample` is the position of the first input."""

    def __init__(
        self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0, keep_excerpts: bool = False
    ) -> None:
        self._front_end = FrontEnd(rate_hz, channels, start_sample)
        places = list(zip(channels, self._front_end.ratios, self._front_end.positions, strict=True))
        self._scanners = [(make_scanner(channel, position), channel) for channel, _, position in places]
        self._schedulers = [Scheduler(*place, keep_excerpts) for place in places]

    def has_finished(self, stop_sample: int) -> bool:
        """As a Scheduler has, on every channel."""
        channels = zip(self._schedulers, self._front_end.ratios, strict=True)
        return all(scheduler.has_finished(stop_sample * ratio) for scheduler, ratio in channels)

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        """With `skip_retries`, frames that failed are not tried again after cancellation."""
        return self._receive(self._front_end.push(samples), False, skip_retries) if len(samples) else Batch()

    def finish(self) -> Batch:
        return self._receive(self._front_end.flush(), True, False)

    def _receive(self, streams: list[Samples], last: bool, skip_retries: bool) -> Batch:
        found = (search(*scanner, stream, last) for scanner, stream in zip(self._scanners, streams, strict=True))
        return schedule(self._schedulers, streams, found, last, skip_retries)
