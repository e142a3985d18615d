"""The order of calls to the merge actor and the sink actor that lets either be killed."""

import logging
import time
from collections import deque
from typing import Any

import ray

from lzn.pipeline.records import Batch, Changes, Checkup, ClusterError, FailedFrame, Frame, InputError, Reception

from .fleet import Fleet
from .merge_actor import MergeActor
from .ray_session import start_actor
from .sink_actor import SinkActor

_FAILURES_REPLAYED = 32
_ATTEMPTS = 5
log = logging.getLogger("lzn")


def _get(reference: Any) -> Any:
    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise InputError(str(error.cause)) if isinstance(error.cause, InputError) else error from None


class Collector:
    """One batch is merged and stored before the next, so the store holds all that a new merge actor must know."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._merge = self._start_merge(self._start_sink())
        self._failures: deque[FailedFrame] = deque(maxlen=_FAILURES_REPLAYED)
        self._unflushed, self._uncombined, self._written_s = False, 0, 0.0
        _get(self._merge.merge.remote([], []))

    def _start_sink(self) -> list[Frame]:
        """Returns the store's recent frames."""
        self._sink = start_actor(SinkActor, None, self._fleet.output, self._fleet.keep_days)
        return _get(self._sink.open.remote())

    def _start_merge(self, stored: list[Frame]) -> Any:
        return start_actor(MergeActor, None, self._fleet.uncertainty_s, stored)

    def take(self, batch: Batch) -> list[Reception]:
        """The receptions that are new, and now safely stored."""
        failures = [failure for failure in batch.failures if failure.excerpt]
        changes = (
            self._merged(batch.receptions, failures) if batch.receptions or failures or self._uncombined else Changes()
        )
        if (
            changes.frames
            or changes.withdrawn
            or batch.gaps
            or (self._unflushed and time.monotonic() > self._written_s + 0.5)
        ):
            self._unflushed, self._written_s = (
                self._to_sink("write", changes.frames, changes.withdrawn, batch.gaps, []),
                time.monotonic(),
            )
        return changes.fresh

    def decoded_until_ns(self) -> dict[str, int]:
        """For each gateway, as far as earlier runs got."""
        return self._to_sink("decoded_until_ns")

    def note(self, checkups: list[Checkup]) -> None:
        if checkups:
            self._unflushed = self._to_sink("write", [], [], [], checkups)

    def finish_combining(self, deadline_s: float) -> list[Reception]:
        fresh = []
        while self._uncombined and time.monotonic() < deadline_s:
            fresh += self.take(Batch())
        return fresh

    def close(self, checkups: list[Checkup]) -> None:
        self.note(checkups)
        self._to_sink("close")

    def _merged(self, receptions: list[Reception], failures: list[FailedFrame]) -> Changes:
        sent = failures
        for _ in range(_ATTEMPTS):
            try:
                changes, self._uncombined = _get(self._merge.merge.remote(receptions, sent))
                self._failures.extend(failures)
                return changes
            except ray.exceptions.RayActorError:
                log.warning("the merge actor has died; a new one takes up its work")
                self._merge, sent = self._start_merge(self._to_sink("recent")), [*self._failures, *failures]
        raise ClusterError("the merge actor keeps dying: check this machine's memory")

    def _to_sink(self, method: str, *arguments: Any) -> Any:
        for attempt in range(_ATTEMPTS):
            try:
                if attempt:
                    self._start_sink()
                return _get(getattr(self._sink, method).remote(*arguments))
            except ray.exceptions.RayActorError:
                log.warning("the sink actor has died; a new one takes up its work")
        raise ClusterError("the sink actor keeps dying: check this machine's memory")
