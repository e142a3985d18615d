"""A receiver whose stages run in the pool's actors, and which survives the loss of any of them.

When a route falls behind and a worker is idle, that worker takes the later half of its backlog, as a *span*.
"""

import functools
import math
import operator
import time
from collections.abc import Sequence
from typing import Any

import ray

from lzn.pipeline.receiver.front_end import FrontEnd
from lzn.pipeline.records import Batch, Channel, Excerpt, Samples, Stretch

from .dispatch import Dispatch
from .remote_route import RemoteRoute, store

_BACKLOG_LEADS = 64  # for each worker. Spans of about this length keep the work that is done twice under a tenth
_LOAD_S = 2.0
_POURING_S = 0.5  # after a large shard, in which more is likely to come: one late split is cheaper than two


def _load(shard: Any, index: int) -> Samples:
    return ray.get(shard, timeout=_LOAD_S)[index].samples


class ClusterReceiver:
    """Channelises here. An empty push sends what has gathered; a full backlog makes `push` wait."""

    def __init__(self, dispatch: Dispatch, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self._dispatch, self._front_end = dispatch, FrontEnd(rate_hz, channels, start_sample)
        self._positions = list(self._front_end.firsts)
        ratios, slots = self._front_end.ratios, dispatch.slots(len(channels))
        self._shard_samples = dispatch.shard_bytes / 8 / channels[0].antennas / max(sum(ratios), 1)
        self._most_behind_samples = dispatch.backlog_bytes / 8 / channels[0].antennas / sum(ratios)
        self._channels = channels
        self._groups = [slice(first, None, len(slots)) for first in range(len(slots))]
        #: For each group of channels, a route for each of its spans.
        self._spans = [
            [RemoteRoute(dispatch, slot, rate_hz, channels[own], ratios[own], self._positions[own])]
            for own, slot in zip(self._groups, slots, strict=True)
        ]
        dispatch.routes += self._routes
        self._lead_samples, self._pouring_until_s = max(route.lead_samples for route in self._routes), 0.0
        self._held: list[tuple[float, Batch]] = []
        self._skip_retries = self._ended = False

    @property
    def _routes(self) -> list[RemoteRoute]:
        return [route for spans in self._spans for route in spans]

    @property
    def finished(self) -> bool:
        return not self._routes

    @property
    def settled(self) -> float:
        return min((route.settled for route in self._routes), default=math.inf)

    @property
    def awaited(self) -> list[Any]:
        """The results that are due next."""
        return [route.flying[0].result for route in self._routes if route.flying]

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        if len(samples):
            self._front_end.push(samples)
            self._skip_retries = skip_retries
            if self._front_end.gathered_samples < self._shard_samples:
                return Batch()
        if self._front_end.gathered_samples:
            self._cut()
        return self._pump()

    def finish(self) -> Batch:
        self._ended = True
        self._cut()
        return self._pump()

    def _cut(self) -> None:
        if self._front_end.gathered_samples > self._lead_samples:
            self._pouring_until_s = time.monotonic() + _POURING_S
        excerpts = []
        for index, chunks in enumerate(self._front_end.take(self._ended)):
            excerpts.append(Excerpt(self._front_end.clean(index, chunks, self._ended), self._positions[index]))
            self._positions[index] = excerpts[-1].end
        for own, spans in zip(self._groups, self._spans, strict=True):
            shard = store(excerpts[own])
            for route in spans:
                route.add(shard, self._ended)
            for index, (channel, ratio) in enumerate(
                zip(self._channels[own], self._front_end.ratios[own], strict=True)
            ):
                if channel.cooperates:
                    load = functools.partial(_load, shard.shard, index)
                    stretch = Stretch(channel, ratio, int(shard.firsts[index]), int(shard.stops[index]), load)
                    self._held.append((-math.inf, Batch(clues=[stretch])))

    def _pump(self) -> Batch:
        """Until there is room for another shard, or at the end, until all routes are finished."""
        while True:
            for spans in self._spans:
                for route in list(spans):
                    self._held += route.pump(self._skip_retries)
                    if route.finished:
                        spans.remove(route)
                        self._dispatch.routes.remove(route)
            pouring = not self._ended and time.monotonic() < self._pouring_until_s and self._has_room()
            if not pouring and self._share_out():
                continue
            if self.finished or (not self._ended and self._has_room()):
                return self._release()
            if self.awaited:
                ray.wait(self.awaited, timeout=1.0)

    def _share_out(self) -> bool:
        behind = [(route, spans) for spans in self._spans for route in spans if route.worth_splitting()]
        if not behind or (slot := self._dispatch.idle_slot()) is None:
            return False
        route, spans = max(behind, key=lambda pair: pair[0].unsent_samples)
        if not route.is_busy:
            return False
        spans.append(route.split(slot))
        self._dispatch.routes.append(spans[-1])
        return True

    def _has_room(self) -> bool:
        """A backlog only adds delay, unless other workers could take some of it."""
        allowed = self._shard_samples
        if any(len(spans) > 1 for spans in self._spans) or self._dispatch.idle_slot() is not None:
            wanted = _BACKLOG_LEADS * len(self._dispatch.workers) * self._lead_samples
            allowed = max(min(wanted, self._most_behind_samples), allowed)
        return all(sum(route.unsent_samples for route in spans) < allowed for spans in self._spans)

    def _release(self) -> Batch:
        limit = min((route.position for route in self._routes if self._dispatch.in_order), default=math.inf)
        ready = [batch for position, batch in self._held if position <= limit]
        self._held = [(position, batch) for position, batch in self._held if position > limit]
        return functools.reduce(operator.iadd, ready, Batch())
