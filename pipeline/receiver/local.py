"""The whole receiver for one unbroken run of samples, in one process."""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

from lzn.pipeline.coarse_sync.scanner import Scanner
from lzn.pipeline.records import Batch, Channel, Excerpt, Hypothesis, SampleRef, Samples
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.schedule.scheduler import Scheduler
from lzn.pipeline.schedule.two_passes import make_scheduler

from .front_end import FrontEnd

_SEARCHED_SAMPLES = 9 << 15  # at a time, so that they stay in the cache from one spreading factor to the next
_MANY_CHANNELS, _GATHERED_S = 16, 0.2  # each channel costs some calls, however few its samples
_MOST_AT_ONCE = 1 << 23  # samples of all channels together, which bounds the memory that many of them take


def search(scanner: Scanner, stream: Samples, last: bool) -> list[Hypothesis]:
    found = []
    for first in range(0, len(stream), _SEARCHED_SAMPLES):
        found += scanner.push(stream[first : first + _SEARCHED_SAMPLES])
    if last:
        found += scanner.finish()
    return found


def search_shard(scanner: Scanner, parts: Sequence[Excerpt], first: int, last: bool) -> list[Hypothesis]:
    """Return what a search of the whole stream finds from this position to the last part's end, if it has had the
    context.
    """
    found = (search(scanner, part.samples, last and part is parts[-1]) for part in parts)
    return [hypothesis for hypothesis in itertools.chain(*found) if hypothesis.ready > first]


def schedule(scheduler: Scheduler, stream: Samples, found: list[Hypothesis], last: bool, skip_retries: bool) -> Batch:
    scheduler.skip_retries = skip_retries
    batch = scheduler.push(stream, found)
    if last:
        batch += scheduler.finish()
    return batch


class Receiver:
    """Channelise, search and decode. `start_sample` is the position of the first input.

    With `threads`, the channels are decoded there while the next samples are channelised here.
    An empty push brings out all that the samples so far yield.
    """

    def __init__(
        self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0, keep_excerpts: bool = False,
        threads: Executor | None = None,
    ) -> None:  # fmt: skip
        self._front_end = FrontEnd(rate_hz, channels, start_sample)
        places = list(zip(channels, self._front_end.ratios, self._front_end.firsts, strict=True))
        self._scanners = [make_scanner(channel, position) for channel, _, position in places]
        self._channels = channels
        self._schedulers = [make_scheduler(*place, keep_excerpts) for place in places]
        self._positions = list(self._front_end.firsts)
        self._most_samples = math.ceil(_MOST_AT_ONCE / sum(self._front_end.ratios))
        self._least_samples = min(_GATHERED_S * rate_hz, self._most_samples) * (len(channels) >= _MANY_CHANNELS)
        self._map = threads.map if threads and len(channels) > 1 else None
        self._under_way: Iterable[Batch] = ()
        self.settled: float = start_sample

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        """Take the next samples, and return what is ready.

        With `skip_retries`, frames that failed are not tried again after cancellation.
        """
        if not len(samples):
            return self._receive(last=False, skip_retries=skip_retries, wait=True)
        batch = Batch()
        for first in range(0, len(samples), self._most_samples):
            self._front_end.push(samples[first : first + self._most_samples])
            if self._front_end.gathered_samples >= self._least_samples:
                batch += self._receive(last=False, skip_retries=skip_retries, wait=False)
        return batch

    def finish(self) -> Batch:
        return self._receive(last=True, skip_retries=False, wait=True)

    def _receive(self, last: bool, skip_retries: bool, wait: bool) -> Batch:
        def one_channel(index: int, chunks: Sequence[Samples]) -> Batch:
            stream = self._front_end.clean(index, chunks, last)
            scanner = self._scanners[index]
            channel = self._channels[index]
            first = self._positions[index]
            self._positions[index] = self._positions[index] + len(stream)
            batch = schedule(self._schedulers[index], stream, search(scanner, stream, last), last, skip_retries)
            if channel.cooperates:
                ratio = self._front_end.ratios[index]
                batch.clues.append(SampleRef(channel, ratio, first, first + len(stream), lambda: stream))
            return batch

        batch = self._collect()
        self._under_way = (self._map or map)(one_channel, itertools.count(), self._front_end.take(last))
        if wait or not self._map:
            batch += self._collect()
        return batch

    def _collect(self) -> Batch:
        under_way, self._under_way = self._under_way, ()
        batch = functools.reduce(operator.iadd, under_way, Batch())
        self.settled = min(
            map(operator.truediv, (one.oldest_needed for one in self._schedulers), self._front_end.ratios)
        )
        return batch
