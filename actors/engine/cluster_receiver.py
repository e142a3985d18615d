"""A receiver whose stages run in the pool's actors, and which survives the loss of any of them.

When a route falls behind and a worker is idle, that worker takes the later half of its backlog, as a *span*.
"""

import functools
import math
import operator
import time
from collections.abc import Callable, Sequence
from concurrent import futures

from lzn.actors.worker_pool import Core
from lzn.pipeline.receiver.front_end import FrontEnd
from lzn.pipeline.records import Batch, Channel, Excerpt, SampleRef, Samples

from .dispatch import Dispatch
from .remote_route import RemoteRoute
from .routes import Done

_BACKLOG_PRE_ROLLS = 64  # for each worker. Spans of about this length keep the work that is done twice under a tenth
_BURST_S = 0.5  # after a large shard, in which more is likely to come: one late split is cheaper than two


class ClusterReceiver:
    """This engine channelises here, and has the pool's workers do the rest.

    An empty push sends what has gathered; a full backlog makes `push` wait. `wake` is called, from any thread,
    when an empty push is worth making before the next samples come.
    """

    def __init__(
        self,
        dispatch: Dispatch,
        rate_hz: float,
        channels: Sequence[Channel],
        start_sample: int,
        gateway: str = "decode",
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._dispatch = dispatch
        self._front_end = FrontEnd(rate_hz, channels, start_sample)
        self._positions = list(self._front_end.firsts)
        ratios = self._front_end.ratios
        n_routes = dispatch.n_routes(len(channels))
        self._channels_bytes = 8 * channels[0].antennas * sum(ratios)  # that one sample makes in all the channels
        self._channels = channels
        self._groups = [slice(first, None, n_routes) for first in range(n_routes)]
        #: For each group of channels, a route for each of its spans.
        self._spans = [
            [RemoteRoute(dispatch, gateway, rate_hz, channels[own], ratios[own], self._positions[own], wake)]
            for own in self._groups
        ]
        for route in self._routes:
            dispatch.assign(route)
        self._pre_roll_samples = max(route.pre_roll_samples for route in self._routes)
        self.core: Core | None = None  # where its latest shard went
        self._burst_until_s = 0.0
        self._held: list[tuple[float, Batch]] = []
        self._skip_retries = self._ended = False

    @property
    def _routes(self) -> list[RemoteRoute]:
        return [route for spans in self._spans for route in spans]

    @property
    def _shard_samples(self) -> float:
        return self._dispatch.shard_samples(self._channels[0].antennas, self._front_end.ratios)

    @property
    def finished(self) -> bool:
        return not self._routes

    @property
    def settled(self) -> float:
        return min((route.settled for route in self._routes), default=math.inf)

    @property
    def awaited(self) -> list[futures.Future[Done]]:
        """Return the results that are due next."""
        return [route.in_flight[0].result for route in self._routes if route.in_flight]

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        if len(samples):
            self._front_end.push(samples)
            self._skip_retries = skip_retries
            if self._front_end.gathered_samples < self._shard_samples:
                return Batch()
        if self._front_end.gathered_samples:
            self._cut()
        return self._advance()

    def finish(self) -> Batch:
        self._ended = True
        self._cut()
        return self._advance()

    def close(self) -> None:
        """Give up the work in hand."""
        for route in self._routes:
            route.leave()
            self._dispatch.unassign(route)
        self._spans = []

    def _cut(self) -> None:
        if self._front_end.gathered_samples > self._pre_roll_samples:
            self._burst_until_s = time.monotonic() + _BURST_S
        excerpts = []
        for index, chunks in enumerate(self._front_end.take(self._ended)):
            excerpts.append(Excerpt(self._front_end.clean(index, chunks, self._ended), self._positions[index]))
            self._positions[index] = excerpts[-1].end
        for own, spans in zip(self._groups, self._spans, strict=True):
            worker = self._dispatch.worker_of(spans[-1]) if spans else None
            self.core = worker.core if worker else None
            shard = self._dispatch.batcher.store(excerpts[own], self.core)
            for route in spans:
                route.add(shard, self._ended)
            for index, (channel, ratio) in enumerate(
                zip(self._channels[own], self._front_end.ratios[own], strict=True)
            ):
                if channel.cooperates:
                    load = functools.partial(shard.bundle.load, shard.number, index, channel.antennas)
                    ref = SampleRef(channel, ratio, int(shard.firsts[index]), int(shard.stops[index]), load)
                    self._held.append((-math.inf, Batch(clues=[ref])))

    def _advance(self) -> Batch:
        """Exchange work with the workers until there is room for another shard, or until all routes finish."""
        while True:
            for spans in self._spans:
                for route in list(spans):
                    self._held += route.advance(self._skip_retries)
                    if route.finished:
                        spans.remove(route)
                        self._dispatch.unassign(route)
            in_burst = not self._ended and time.monotonic() < self._burst_until_s and self._has_room()
            if not in_burst and self._share_out():
                continue
            if self.finished or (not self._ended and self._has_room()):
                return self._release()
            if self.awaited:
                self._dispatch.wait_for_any(self.awaited)

    def _share_out(self) -> bool:
        behind = [(route, spans) for spans in self._spans for route in spans if route.worth_splitting()]
        if not behind or (worker := self._dispatch.idle_worker()) is None:
            return False
        route, spans = max(behind, key=lambda pair: pair[0].unsent_samples)
        if not route.is_busy:
            return False
        spans.append(route.split())
        self._dispatch.assign(spans[-1], worker)
        return True

    def _has_room(self) -> bool:
        """A backlog only adds delay, unless other workers could take some of it."""
        unsent_samples = max(sum(route.unsent_samples for route in spans) for spans in self._spans)
        if unsent_samples < self._shard_samples:
            return True
        wanted = _BACKLOG_PRE_ROLLS * len(self._dispatch.workers) * self._pre_roll_samples
        can_share = any(len(spans) > 1 for spans in self._spans) or self._dispatch.idle_worker() is not None
        return can_share and unsent_samples < min(wanted, self._dispatch.backlog_bytes / self._channels_bytes)

    def _release(self) -> Batch:
        limit = min((route.position for route in self._routes if self._dispatch.in_order), default=math.inf)
        ready = [batch for position, batch in self._held if position <= limit]
        self._held = [(position, batch) for position, batch in self._held if position > limit]
        return functools.reduce(operator.iadd, ready, Batch())
