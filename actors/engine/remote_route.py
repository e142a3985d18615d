"""The sending end of a route. It keeps shards until the frame actor no longer needs them.

When an actor dies, or the pool changes, the route opens afresh on another and is sent those samples again.
"""

import itertools
import logging
import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
import ray

from lzn.actors.worker_pool import Worker
from lzn.pipeline.coarse_sync.scanner import context_samples
from lzn.pipeline.deduplicate.within_gateway import DuplicateFilter
from lzn.pipeline.records import OVERSAMPLING, Batch, Channel, Ints, Reception

from .batcher import Stored
from .dispatch import Dispatch
from .routes import Done, Request, WorkerError

_IN_FLIGHT = 3
_CALL_S = 0.5  # of work in one request: Ray's own cost is then small, and little is beyond another worker's reach
_FIRST_CALL_SAMPLES = 1 << 17  # of a channel, while their cost is unknown
# A later span starts so many symbols early, and at least so many samples, to cancel the frames that reach into it.
_PRE_ROLL_SYMBOLS, _PRE_ROLL_SAMPLES = 48, 1 << 17
# The least backlog that is worth halving: its length for each worker up to a large pool, and its work.
_SHARED_PRE_ROLLS, _LARGE_POOL, _SHARED_S = 2, 5, 2.0
_LONGEST_TAIL_SAMPLES = 1 << 23  # that a route reads past its span: two of the longest frames
_DEALT_CONTEXTS = 4  # the least length of a shard that is dealt to any coarse actor
_CACHED_S = 5.0  # for which a coarse actor is trusted to go on from its last search, and is not sent the context
_MOST_WORKERS_LOST = 8  # on the same samples, before those are taken to be the cause
log = logging.getLogger("lzn")


class _Call(NamedTuple):
    result: Future[Done]
    searcher: Worker
    firsts: Ints
    stops: Ints


class RemoteRoute:
    """This sends one route's shards to its worker, and takes in the results.

    Arrays of positions have an entry for each channel. Single positions and lengths count the input's samples.
    """

    def __init__(
        self, dispatch: Dispatch, gateway: str, rate_hz: float, channels: Sequence[Channel], ratios: Sequence[float],
        firsts: Sequence[int], wake: Callable[[], None],
    ) -> None:  # fmt: skip
        self._dispatch = dispatch
        self._gateway = gateway
        self._wake = wake
        self._rate_hz = rate_hz
        self.channels = channels
        self._ratios = np.array(ratios)
        slowest = np.array([max(channel.sfs) for channel in channels])
        self._contexts = np.array(list(map(context_samples, slowest.tolist())))
        self.pre_roll_samples = (
            np.maximum(_PRE_ROLL_SYMBOLS * OVERSAMPLING << slowest, _PRE_ROLL_SAMPLES) / self._ratios
        ).max()
        self._shards: deque[Stored] = deque()
        self._needed = self._sent = self._end = np.array(firsts)
        self.in_flight: deque[_Call] = deque()
        self._worker: Worker | None = None
        self._name = ""
        self._searcher, self._searched_s = "", 0.0  # of its last request
        self._failed_on: set[str] = set()  # since it last got any further
        self._cost_s = _CALL_S / _FIRST_CALL_SAMPLES * self._ratios.max()  # of a sample
        self._span = -math.inf, math.inf  # whose frames are its own
        self._overlap_filters = DuplicateFilter(), DuplicateFilter()  # shared with the spans before and after
        self._has_last = self._sent_last = self.finished = False

    @property
    def position(self) -> float:
        """Return the position of the input up to which results have come."""
        return float(((self.in_flight[0].firsts if self.in_flight else self._sent) / self._ratios).min())

    @property
    def settled(self) -> float:
        """No frame before this is still to be reported."""
        return float((self._needed / self._ratios).min())

    @property
    def unsent_samples(self) -> float:
        """Return how many samples of its span have not been sent to a worker."""
        if not self._has_unsent:
            return 0.0
        unsent = np.minimum(self._end, self._span[1] * self._ratios) - self._sent
        return max(float(np.mean(unsent / self._ratios)), 0.0)

    @property
    def _has_unsent(self) -> bool:
        return bool((self._end > self._sent).any())

    @property
    def is_busy(self) -> bool:
        return len(self.in_flight) > 1 and self._has_unsent

    def add(self, shard: Stored, last: bool) -> None:
        if not self._has_last:
            self._has_last = last or (shard.stops - self._span[1] * self._ratios).min() > _LONGEST_TAIL_SAMPLES
            self._shards.append(shard)
            self._end = shard.stops

    def worth_splitting(self) -> bool:
        """Tell whether the backlog is long enough to share with another worker.

        Each new span decodes its pre-roll again, so a small pool can afford shorter spans than a large one.
        """
        pre_rolls = _SHARED_PRE_ROLLS * min(len(self._dispatch.workers), _LARGE_POOL)
        return self.unsent_samples > max(pre_rolls * self.pre_roll_samples, _SHARED_S / self._cost_s)

    def split(self) -> "RemoteRoute":
        """Give up the later half of what is unsent, and all that follows it."""
        middle = float((self._sent / self._ratios).max()) + self.unsent_samples / 2
        firsts = np.minimum((middle - self.pre_roll_samples) * self._ratios, self._end).astype(int)
        later = RemoteRoute(
            self._dispatch,
            self._gateway,
            self._rate_hz,
            self.channels,
            self._ratios.tolist(),
            firsts.tolist(),
            self._wake,
        )
        later._shards = self._shards.copy()
        later._end = self._end
        later._has_last = self._has_last
        later._span, later._overlap_filters = (
            (middle, self._span[1]),
            (later._overlap_filters[0], self._overlap_filters[1]),
        )
        later._cost_s = self._cost_s
        self._span, self._overlap_filters = (
            (self._span[0], middle),
            (self._overlap_filters[0], later._overlap_filters[0]),
        )
        return later

    def advance(self, skip_retries: bool) -> list[tuple[float, Batch]]:
        """Take in what is done, and send what can be sent. Each batch comes with the position that brought it out."""
        batches = []
        while self.in_flight and self.in_flight[0].result.done():
            try:
                batch = self._take(self.in_flight[0].result.result())
            except (ray.exceptions.RayError, WorkerError) as error:
                batch = self._recover(error)
            batches.append((self.position, batch))
        if not self.finished:
            self._send(skip_retries)
        return batches

    def _take(self, done: Done) -> Batch:
        call = self.in_flight.popleft()
        assert self._worker is not None
        self._dispatch.count(call.searcher, shards=1, search_seconds=done.search_cpu_s)
        self._dispatch.count(self._worker, attempts=done.attempts, frame_seconds=done.frames_cpu_s)
        if (samples := float(((call.stops - call.firsts) / self._ratios).max())) > 0:
            self._cost_s += ((done.frames_cpu_s + done.search_cpu_s) / samples - self._cost_s) / 2
        if done.needed is None:
            self.finished = True
            self.leave()
        elif (done.needed > self._needed).any():
            self._needed = np.maximum(done.needed, self._needed)
            self._failed_on.clear()
        while len(self._shards) > 1 and (self._shards[0].stops <= self._needed - self._contexts).all():
            self._shards.popleft()
        return self._own(done.batch)

    def _own(self, batch: Batch) -> Batch:
        """Keep only the results that belong to this span.

        A frame that fails outside its span is the neighbour's to report, and one that both decode is the first's.
        """

        def inside(heard: Reception) -> bool:
            return self._span[0] <= heard.sync_sample < self._span[1]

        batch = Batch(
            [one for one in batch.receptions if one.crc != "bad" or inside(one)],
            [one for one in batch.failures if inside(one.reception)],
            clues=batch.clues,
        )
        for end, overlap_filter in zip(self._span, self._overlap_filters, strict=True):
            batch = overlap_filter(batch, self._rate_hz) if math.isfinite(end) else batch
        return batch

    def _recover(self, error: Exception) -> Batch:
        batch = Batch()
        self._failed_on.add(self._worker.name if self._worker else "")
        if isinstance(error, WorkerError) or len(self._failed_on) > _MOST_WORKERS_LOST:  # they would fail again
            log.warning(
                f"{self._gateway}: some samples were skipped after an internal error: {type(error).__name__} {error}"
            )
            first = self.settled
            self._needed = self.in_flight[0].stops
            batch.skipped.append((first, self.settled))
            self.finished = self._sent_last and len(self.in_flight) == 1
            self._failed_on.clear()
        self.leave()
        self._dispatch.wait_for_the_pool()
        return batch

    def leave(self) -> None:
        """Leave its frame actor. Unless it is finished, it opens again with the next samples."""
        if self._worker:
            self._dispatch.batcher.flush()
            self._worker.frame.forget.remote(self._dispatch.owner, self._name)
        self._worker, self._sent, self._sent_last = None, self._sent if self.finished else self._needed, False
        self.in_flight.clear()

    def _send(self, skip_retries: bool) -> None:
        dispatch = self._dispatch
        workers = self._dispatch.workers
        if (worker := dispatch.worker_of(self)) is None or not workers:
            dispatch.wait_for_the_pool()
            return
        if self._worker and self._worker.name != worker.name and (self.in_flight or self._has_unsent):
            self.leave()
        while len(self.in_flight) < _IN_FLIGHT and not self._sent_last and (self._has_last or self._has_unsent):
            most = min(_CALL_S / self._cost_s, dispatch.shard_samples(self.channels[0].antennas, self._ratios.tolist()))
            firsts = self._sent
            stops = np.minimum(self._sent + np.ceil(most * self._ratios).astype(int), self._end)
            self._sent, self._sent_last = stops, self._has_last and bool((stops == self._end).all())
            opens = self._worker is None
            self._worker = worker
            self._name = uuid.uuid4().hex if opens else self._name
            request = Request(
                owner=dispatch.owner,
                route=self._name,
                channels=self.channels,
                ratios=self._ratios.tolist(),
                firsts=firsts.tolist(),
                stops=stops.tolist(),
                opens=opens,
                last=self._sent_last,
                skip_retries=skip_retries,
                keep_excerpts=dispatch.keep_excerpts,
                span_stop=self._span[1],
            )
            # Another coarse actor must search the context again. For a short shard, that would deepen the backlog.
            is_dealt = self.in_flight and (stops - firsts >= _DEALT_CONTEXTS * self._contexts).all()
            searcher = workers[next(dispatch.deals) % len(workers)] if is_dealt else worker
            is_cached = (
                not opens and searcher.name == self._searcher and time.monotonic() < self._searched_s + _CACHED_S
            )
            self._searcher = searcher.name
            self._searched_s = time.monotonic()
            shards = self._holding(firsts, stops)
            searched = shards if is_cached else self._holding(firsts - self._contexts, stops)
            result = dispatch.batcher.send(request, searcher, worker, searched, shards)
            self.in_flight.append(_Call(result, searcher, firsts, stops))
            result.add_done_callback(self._note_result)

    def _note_result(self, result: Future[Done]) -> None:
        """Most results hold no news and make no room for samples that wait, so they are left for the next shard."""
        if self._has_last or self._has_unsent or result.exception() or result.result().batch:
            self._wake()

    def _holding(self, firsts: Ints, stops: Ints) -> list[Stored]:
        recent = itertools.takewhile(lambda one: (one.stops > firsts).any(), reversed(self._shards))
        return [one for one in recent if (one.firsts < stops).any()][::-1] or [self._shards[-1]]
