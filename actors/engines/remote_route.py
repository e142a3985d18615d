"""The sending end of a route. It keeps shards until the frame actor no longer needs them.

When an actor dies, or the pool changes, the route opens afresh on another and is sent those shards again.
"""

import itertools
import logging
import math
import operator
import time
import uuid
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ray

from lzn.actors.routes import Request, Shard
from lzn.actors.worker_pool import Worker
from lzn.pipeline.records import Batch, Channel

IN_FLIGHT = 4  # shards of one route
_ROUTES_A_WORKER = 2  # enough to even out the load
_LONGEST_TAIL_SAMPLES = 1 << 23  # that a route reads past its span: two of the longest frames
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
class Kept:
    samples: Any  # a reference to a shard in the object store
    firsts: list[int]
    stop: int  # of the first channel
    last: bool


def keep(shard: Shard, firsts: list[int], last: bool) -> Kept:
    return Kept(ray.put(shard), firsts, firsts[0] + len(shard[0]), last)


class RemoteRoute:
    def __init__(self, dispatch: Dispatch, slot: int, channels: Sequence[tuple[Channel, float]]) -> None:
        self._dispatch, self.slot, self.channels = dispatch, slot, channels
        self._kept: deque[Kept] = deque()
        self.flying: deque[Any] = deque()
        self._sent = 0  # how many of the kept shards
        self._worker: Worker | None = None
        self._name = ""
        self._failed_on: set[str] = set()  # since it last got any further
        #: Its *span*: the positions whose frames are its own, if its one channel is shared out in time.
        self.first, self.stop = -math.inf, math.inf
        self._has_last = False

    @property
    def waiting(self) -> int:
        return len(self._kept) - self._sent + len(self.flying)

    @property
    def behind_samples(self) -> int:
        """Of its first channel, that are not yet decoded."""
        return self._kept[-1].stop - self._kept[-self.waiting].firsts[0] if self.waiting else 0

    @property
    def finished(self) -> bool:
        return self._has_last and not self.waiting

    def add(self, shard: Kept) -> None:
        if not self._has_last:
            self._has_last = shard.last or shard.stop > self.stop + _LONGEST_TAIL_SAMPLES
            self._kept.append(replace(shard, last=self._has_last))

    def split(self, slot: int, lead_samples: int) -> "RemoteRoute":
        """End its span with the samples that it has. The route that follows starts `lead_samples` before that."""
        later = RemoteRoute(self._dispatch, slot, self.channels)
        stop = self._kept[-1].stop
        self.stop = later.first = stop
        shards = [shard for shard in self._kept if shard.stop > self.stop - lead_samples]
        lead = np.concatenate([ray.get(shard.samples)[0] for shard in shards])[-lead_samples:]
        later.add(keep([lead], [stop - len(lead)], last=False))
        return later

    def _own(self, batch: Batch) -> Batch:
        """A frame that fails outside its span is the neighbour's to report."""
        ratio = self.channels[0][1]
        return Batch(
            [one for one in batch.receptions if one.crc != "bad" or self.first <= one.sync_sample * ratio < self.stop],
            [one for one in batch.failures if self.first <= one.sync.anchor < self.stop],
        )

    def pump(self, skip_retries: bool) -> Batch:
        """Take in what is done, and send what can be sent."""
        batch = Batch()
        while self.flying and ray.wait([self.flying[0]], timeout=0)[0]:
            try:
                done, needed = ray.get(self.flying.popleft())
            except ray.exceptions.RayError as error:
                self._recover(error)
                break
            batch += self._own(done)
            if needed is None:
                self._leave()
                self._kept.clear()
                self._has_last = True
                break
            while self._sent - len(self.flying) > 1 and all(map(operator.le, self._kept[1].firsts, needed)):
                self._kept.popleft()
                self._sent -= 1
                self._failed_on.clear()
        self._send(skip_retries)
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
        worker = workers[self.slot % len(workers)]
        if self._worker and self._worker.name != worker.name and self.waiting:
            self._leave()
        for shard in list(itertools.islice(self._kept, self._sent, self._sent + IN_FLIGHT - len(self.flying))):
            setup = None
            if self._worker is None:
                self._worker, self._name = worker, uuid.uuid4().hex
                setup = [(*place, first) for place, first in zip(self.channels, shard.firsts, strict=True)]
            request = Request(
                dispatch.gateway, self._name, setup, shard.last, skip_retries, dispatch.keep_excerpts, self.stop
            )
            found = worker.coarse.search.remote(request, shard.samples)
            self.flying.append(worker.frame.schedule.remote(request, shard.samples, found))
            self._sent += 1
