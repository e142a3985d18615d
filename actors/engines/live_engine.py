"""A receiver whose stages run in the pool's actors, and which survives the loss of any of them.

A channel that one worker cannot keep up with is cut in time: its route is given an end, and a new one opens on another
worker, a little earlier. Frames that both find are dropped as duplicates.
"""

from collections.abc import Sequence
from typing import Any

import ray

from lzn.pipeline.clean.cleaner import FrontEnd
from lzn.pipeline.records import OVERSAMPLING, Batch, Channel, Samples

from .remote_route import IN_FLIGHT, Dispatch, RemoteRoute, keep

# A new route starts so many symbols early, within these limits, to cancel the frames that reach into its span.
_LEAD_SYMBOLS, _LEAD_SAMPLES = 128, (1 << 18, 1 << 19)
_SPAN_LEADS = 10  # how far behind a route must be before it is split, which keeps the extra work under a quarter


def _lead_samples(channel: Channel) -> int:
    return min(max(_LEAD_SYMBOLS * OVERSAMPLING << max(channel.sfs), _LEAD_SAMPLES[0]), _LEAD_SAMPLES[1])


class LiveReceiver:
    """Channelises here. An empty push sends what has gathered; a full pipeline makes `push` wait."""

    def __init__(self, dispatch: Dispatch, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self._front_end = FrontEnd(rate_hz, channels, start_sample)
        self._gathered: list[Samples] = []
        self._room = self._most_gathered = dispatch.shard_bytes / 8 / max(sum(self._front_end.ratios), 1)
        places, slots = list(zip(channels, self._front_end.ratios, strict=True)), dispatch.slots(len(channels))
        self._routes = [RemoteRoute(dispatch, slot, places[k :: len(slots)]) for k, slot in enumerate(slots)]
        self._dispatch, self._closed = dispatch, list[RemoteRoute]()  # whose spans have been given an end
        self._skip_retries = self.finished = False

    @property
    def awaited(self) -> list[Any]:
        """The results that are due next."""
        return [route.flying[0] for route in (*self._closed, *self._routes) if route.flying]

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        if len(samples):
            self._gathered.append(samples)
            self._skip_retries, self._room = skip_retries, self._room - len(samples)
            if self._room > 0:
                return Batch()
        if self._gathered:
            self._cut(last=False)
        return self._pump()

    def finish(self) -> Batch:
        self._cut(last=True)
        self.finished = True
        return self._pump()

    def _cut(self, last: bool) -> None:
        firsts = self._front_end.positions
        streams = (self._front_end.flush if last else self._front_end.push)(*self._gathered)
        for k, route in enumerate(self._routes):
            own = slice(k, None, len(self._routes))
            shard = keep(streams[own], firsts[own], last)
            for one in (route, *(earlier for earlier in self._closed if earlier.channels is route.channels)):
                one.add(shard)
        self._gathered, self._room = [], self._most_gathered

    def _pump(self) -> Batch:
        """Until no route is too far behind, or at the end, until all are finished."""
        batch = Batch()
        while True:
            for route in (*self._closed, *self._routes):
                batch += route.pump(self._skip_retries)
            self._closed = [route for route in self._closed if not route.finished]
            if self.finished:
                if not any(route.waiting for route in (*self._closed, *self._routes)):
                    return batch
            elif all([self._has_room(index) for index in range(len(self._routes))]):
                return batch
            if self.awaited:
                ray.wait(self.awaited, timeout=1.0)

    def _has_room(self, index: int) -> bool:
        """For another shard. Where a worker is idle, a lone channel may fall a span behind, and is then split."""
        route, slot = self._routes[index], self._idle_slot()
        if slot is None or len(route.channels) > 1 or len(self._dispatch.workers) < 2:
            return route.waiting <= IN_FLIGHT
        lead_samples = _lead_samples(route.channels[0][0])
        if route.behind_samples >= _SPAN_LEADS * lead_samples:
            self._closed.append(route)
            self._routes[index] = route.split(slot, lead_samples)
        return True

    def _idle_slot(self) -> int | None:
        """A worker that this stream is not keeping busy, within its gateway's share of them."""
        count = len(self._dispatch.workers)
        busy = [*self._closed, *(route for route in self._routes if route.waiting > 1)]
        if len(busy) >= count // self._dispatch.n_gateways:
            return None
        taken, first = {route.slot % count for route in busy}, self._routes[0].slot
        return next(slot for slot in range(first + 1, first + 1 + count) if slot % count not in taken)
