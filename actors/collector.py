"""The order of calls to the merge actor and the sink actor that lets either be killed."""

import logging
import time
from dataclasses import replace
from typing import Any

import ray

from lzn.pipeline.records import Batch, Changes, Checkup, ClusterError, Frame, InputError, Reception

from .fleet import Fleet
from .merge_actor import MergeActor
from .ray_session import start_actor
from .sink_actor import SinkActor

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
        self._unflushed, self._written_s = False, 0.0
        self.place(fleet)
        _get(self._merge.merge.remote([], {}))

    def place(self, fleet: Fleet) -> None:
        """Take up where its gateways stand."""
        self._sites = fleet.sites
        if self._sites:
            self._unflushed = self._to_sink("write", Changes(), [], [], self._sites)

    def _start_sink(self) -> list[Frame]:
        """Returns the store's recent frames."""
        self._sink = start_actor(SinkActor, None, self._fleet.output, self._fleet.keep_days)
        return _get(self._sink.open.remote())

    def _start_merge(self, stored: list[Frame]) -> Any:
        return start_actor(MergeActor, None, self._fleet.uncertainty_s, stored)

    def take(self, batch: Batch) -> Changes:
        """What is new, and now safely stored."""
        changes = self._merged(batch.receptions) if batch.receptions else Changes()
        if (
            changes.frames
            or changes.withdrawn
            or batch.gaps
            or (self._unflushed and time.monotonic() > self._written_s + 0.5)
        ):
            self._unflushed = self._to_sink("write", replace(changes, fresh=[]), batch.gaps, [], {})
            self._written_s = time.monotonic()
        return changes

    def decoded_until_ns(self) -> dict[str, int]:
        """For each gateway, as far as earlier runs got."""
        return self._to_sink("decoded_until_ns")

    def note(self, checkups: list[Checkup]) -> None:
        if checkups:
            self._unflushed = self._to_sink("write", Changes(), [], checkups, {})

    def close(self, checkups: list[Checkup]) -> None:
        self.note(checkups)
        self._to_sink("close")

    def _merged(self, receptions: list[Reception]) -> Changes:
        for _ in range(_ATTEMPTS):
            try:
                return _get(self._merge.merge.remote(receptions, self._sites))
            except ray.exceptions.RayActorError:
                log.warning("the merge actor has died; a new one takes up its work")
                self._merge = self._start_merge(self._to_sink("recent"))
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
