"""A receiver whose stages run in the pool's actors, and which survives the loss of any of them.

Shards are kept until the frame actor no longer needs them. When an actor dies, or the pool
changes, the route opens afresh on another and is sent those shards again.
"""

import itertools
import logging
import math
import operator
import time
import uuid
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ray

from lzn.pipeline.clean.cleaner import FrontEnd
from lzn.pipeline.records import Batch, Channel, Samples

from .routes import Request, Shard
from .worker_pool import Worker

_IN_FLIGHT = 4  # shards of one route
_ROUTES_A_WORKER = 2  # enough to even out the load
_RETRY_S = 0.3
_MOST_WORKERS_LOST = 8  # on the same samples, before those are taken to be the cause
log = logging.getLogger("lzn")


@dataclass(slots=True)
class Dispatch:
    """What the routes of one gateway share. Its ingest actor keeps `workers` current."""

    gateway: str
    index: int  # of the gateway, which spreads gateways over the workers
    workers: Sequence[Worker]
    keep_excerpts: bool
    shard_bytes: int = 1 << 24  # at most: of the input, or over all channels
    n_gateways: int = 1
    routes_opened: int = 0

    def slots(self, n_channels: int) -> range:
        """A place among the workers for each route of a new stream. Every route costs calls, so a fleet has fewer."""
        n_workers = max(len(self.workers), 1)
        count = min(n_channels, n_workers, math.ceil(_ROUTES_A_WORKER * n_workers / self.n_gateways))
        first, self.routes_opened = self.index * count + self.routes_opened, self.routes_opened + count
        return range(first, first + count)


@dataclass(frozen=True, slots=True)
class _Kept:
    samples: Any  # a reference to a shard in the object store
    firsts: list[int]
    last: bool


class _Route:
    def __init__(self, dispatch: Dispatch, slot: int, channels: Sequence[tuple[Channel, float]]) -> None:
        self._dispatch, self._slot, self._channels = dispatch, slot, channels
        self._kept: deque[_Kept] = deque()
        self.flying: deque[Any] = deque()
        self._sent = 0  # how many of the kept shards
        self._worker: Worker | None = None
        self._name = ""
        self._failed_on: set[str] = set()  # since it last got any further

    @property
    def waiting(self) -> int:
        return len(self._kept) - self._sent + len(self.flying)

    def add(self, shard: Shard, firsts: list[int], last: bool) -> None:
        self._kept.append(_Kept(ray.put(shard), firsts, last))

    def pump(self, skip_retries: bool, wait_s: float) -> Batch:
        """Send what can be sent, and take in what is done."""
        self._send(skip_retries)
        batch = Batch()
        while self.flying and ray.wait([self.flying[0]], timeout=wait_s)[0]:
            try:
                done, needed = ray.get(self.flying.popleft())
            except ray.exceptions.RayError as error:
                self._recover(error)
                break
            batch += done
            wait_s = 0.0
            while self._sent - len(self.flying) > 1 and all(map(operator.le, self._kept[1].firsts, needed)):
                self._kept.popleft()
                self._sent -= 1
                self._failed_on.clear()
        return batch

    def _recover(self, error: Exception) -> None:
        cause = getattr(error, "cause", None)
        self._failed_on.add(self._worker.name if self._worker else "")
        raised = isinstance(error, ray.exceptions.RayTaskError) and not isinstance(cause, ray.exceptions.RayError)
        if raised or len(self._failed_on) > _MOST_WORKERS_LOST:
            self._failed_on.clear()
            # These samples would fail again, so they are given up, with all that was sent after them.
            log.warning(f"{self._dispatch.gateway}: some samples were skipped after an internal error: {cause!r}")
            for _ in range(self._sent):
                self._kept.popleft()
        self._leave()
        time.sleep(_RETRY_S)  # until the pool has been mended

    def _leave(self) -> None:
        if self._worker:
            self._worker.forget(self._dispatch.gateway, self._name)
        self._worker, self._sent = None, 0
        self.flying.clear()

    def _send(self, skip_retries: bool) -> None:
        dispatch, workers = self._dispatch, self._dispatch.workers
        if not workers:
            time.sleep(_RETRY_S)
            return
        worker = workers[self._slot % len(workers)]
        if self._worker and self._worker.name != worker.name and self.waiting:
            self._leave()
        for shard in list(itertools.islice(self._kept, self._sent, self._sent + _IN_FLIGHT - len(self.flying))):
            setup = None
            if self._worker is None:
                self._worker, self._name = worker, uuid.uuid4().hex
                setup = [(*place, first) for place, first in zip(self._channels, shard.firsts, strict=True)]
            request = Request(dispatch.gateway, self._name, setup, shard.last, skip_retries, dispatch.keep_excerpts)
            found = worker.coarse.search.remote(request, shard.samples)
            self.flying.append(worker.frame.schedule.remote(request, shard.samples, found))
            self._sent += 1


class LiveReceiver:
    """Channelises here. An empty push sends what has gathered; a full pipeline makes `push` wait."""

    def __init__(self, dispatch: Dispatch, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self._front_end = FrontEnd(rate_hz, channels, start_sample)
        self._gathered: list[Samples] = []
        self._room = self._most_gathered = dispatch.shard_bytes / 8 / max(sum(self._front_end.ratios), 1)
        places, slots = list(zip(channels, self._front_end.ratios, strict=True)), dispatch.slots(len(channels))
        self._routes = [_Route(dispatch, slot, places[k :: len(slots)]) for k, slot in enumerate(slots)]
        self._skip_retries = self.finished = False

    @property
    def awaited(self) -> list[Any]:
        """The results that are due next."""
        return [route.flying[0] for route in self._routes if route.flying]

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        if len(samples):
            self._gathered.append(samples)
            self._skip_retries, self._room = skip_retries, self._room - len(samples)
            if self._room > 0:
                return Batch()
        if self._gathered:
            self._cut(last=False)
        return self._pump_until(_IN_FLIGHT)

    def finish(self) -> Batch:
        self._cut(last=True)
        self.finished = True
        return self._pump_until(0)

    def _cut(self, last: bool) -> None:
        firsts = self._front_end.positions
        streams = (self._front_end.flush if last else self._front_end.push)(*self._gathered)
        for k, route in enumerate(self._routes):
            own = slice(k, None, len(self._routes))
            route.add(streams[own], firsts[own], last)
        self._gathered, self._room = [], self._most_gathered

    def _pump_until(self, most_waiting: int) -> Batch:
        batch = Batch()
        for route in self._routes:
            batch += route.pump(self._skip_retries, 0.0)
        for route in self._routes:
            while route.waiting > most_waiting:
                batch += route.pump(self._skip_retries, 1.0)
        return batch
