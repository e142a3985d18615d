"""The merge actor and the sink actor, and the order of calls that lets either be killed."""

import logging
import time
from collections import deque
from typing import Any

import ray

from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.deduplicate.soft_combine import Combiner
from lzn.pipeline.records import Batch, Changes, FailedFrame, Frame, Gap, InputError, Reception

from .fleet import Fleet
from .ray_session import start_actor

_MISSES_REPLAYED = 32
_COMBINING_S = 0.25  # in one call; the rest wait, so that frames that need no help are not held up
_MISSES_WAITING_BYTES = 1 << 28
_ATTEMPTS = 5
log = logging.getLogger("lzn")


class MergeActor:
    def __init__(self, uncertainty_s: float, stored: list[Frame]) -> None:
        self._merger, self._combiner = Merger(uncertainty_s), Combiner(uncertainty_s)
        self._merger.restore(stored, time.monotonic())
        self._waiting: deque[FailedFrame] = deque()

    def merge(self, receptions: list[Reception], misses: list[FailedFrame]) -> tuple[Changes, int]:
        """The changes, and how many misses are still to be combined."""
        now_s = time.monotonic()
        self._waiting.extend(miss for miss in misses if miss.excerpt)
        while sum(miss.excerpt.samples.nbytes for miss in self._waiting if miss.excerpt) > _MISSES_WAITING_BYTES:
            self._waiting.popleft()
        while self._waiting and time.monotonic() < now_s + _COMBINING_S:
            receptions = receptions + self._combiner.add(self._waiting.popleft(), now_s)
        return self._merger.add(receptions, now_s), len(self._waiting)


class SinkActor:
    def __init__(self, address: str) -> None:
        self._address = address

    def open(self) -> list[Frame]:
        from lzn.sinks.parquet.store import Store  # the other actors need no Arrow

        self._store = Store(self._address)
        return self._store.recent()

    def recent(self) -> list[Frame]:
        return self._store.recent()

    def write(self, frames: list[Frame], withdrawn: list[Frame], gaps: list[Gap]) -> bool:
        """Whether rows are waiting to be flushed."""
        self._store.write(frames, withdrawn, gaps)
        return self._store.unflushed

    def close(self) -> None:
        self._store.close()


def _get(reference: Any) -> Any:
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise InputError(str(error.cause)) if isinstance(error.cause, InputError) else error from None


class Collector:
    """One batch is merged and stored before the next, so the store holds all that a new merge actor must know."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._sink = start_actor(SinkActor, None, fleet.output)
        self._merge = self._start_merge(_get(self._sink.open.remote()))
        self._misses: deque[FailedFrame] = deque(maxlen=_MISSES_REPLAYED)
        self._unflushed, self._uncombined, self._written_s = False, 0, 0.0
        _get(self._merge.merge.remote([], []))

    def _start_merge(self, stored: list[Frame]) -> Any:
        return start_actor(MergeActor, None, self._fleet.uncertainty_s, stored)

    def take(self, batch: Batch) -> list[Reception]:
        """The receptions that are new, and now safely stored."""
        misses = [miss for miss in batch.misses if miss.excerpt]
        changes = (
            self._merged(batch.receptions, misses) if batch.receptions or misses or self._uncombined else Changes()
        )
        if (
            changes.frames
            or changes.withdrawn
            or batch.gaps
            or (self._unflushed and time.monotonic() > self._written_s + 0.5)
        ):
            self._unflushed, self._written_s = (
                self._to_sink("write", changes.frames, changes.withdrawn, batch.gaps),
                time.monotonic(),
            )
        return changes.fresh

    def close(self) -> list[Reception]:
        fresh = []
        while self._uncombined:
            fresh += self.take(Batch())
        self._to_sink("close")
        return fresh

    def _merged(self, receptions: list[Reception], misses: list[FailedFrame]) -> Changes:
        sent = misses
        for _ in range(_ATTEMPTS):
            try:
                changes, self._uncombined = _get(self._merge.merge.remote(receptions, sent))
                self._misses.extend(misses)
                return changes
            except ray.exceptions.RayActorError:
                log.warning("the merge actor has died; a new one takes up its work")
                self._merge, sent = self._start_merge(self._to_sink("recent")), [*self._misses, *misses]
        raise InputError("the merge actor keeps dying: check this machine's memory")

    def _to_sink(self, method: str, *arguments: Any) -> Any:
        for attempt in range(_ATTEMPTS):
            try:
                if attempt:
                    self._sink = start_actor(SinkActor, None, self._fleet.output)
                    _get(self._sink.open.remote())
                return _get(getattr(self._sink, method).remote(*arguments))
            except ray.exceptions.RayActorError:
                log.warning("the sink actor has died; a new one takes up its work")
        raise InputError("the sink actor keeps dying: check this machine's memory")
