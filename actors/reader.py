"""The service's hold on one gateway's ingest actor, through all its deaths. What is not decoded becomes a gap."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ray

from lzn.ingest.live.arrival_clock import Bookmark
from lzn.pipeline.receiver.gaps import SAME_GAP_S
from lzn.pipeline.records import Batch, Gap, InputError, to_time

from .fleet import Fleet, Gateway, Status, Work
from .ingest_actor import IngestActor, Report, route_owner
from .ray_session import node_at, start_actor
from .worker_pool import Worker

log = logging.getLogger("lzn")


class Reader:
    """A recording is taken up where its frames were last stored. A live source cannot be."""

    def __init__(self, gateway: Gateway, index: int, status: Status) -> None:
        assert gateway.source is not None
        self.gateway, self.index, self.status = gateway, index, status
        self._is_recording = gateway.source.kind == "file" and not Path(gateway.source.address).is_fifo()
        self.replaying = self._is_recording  # its samples come faster than they are decoded, and can wait
        self.asked: Any = None  # the report that is awaited
        self.busy: frozenset[str] = frozenset()  # the workers that it keeps busy
        self.work: Work = {}  # that they did for it, in its last report
        self.stopping = self.finished = status.ended = False
        self._actor: Any = None
        self._workers: Sequence[Worker] | None = None  # that the actor was last told of
        self.settled: Bookmark | None = None
        self.ended_session = -1
        self._before, self._fresh = status.health, True  # the counts of earlier actors; whether this one has read yet

    def start(self, fleet: Fleet) -> None:
        """Unless its node is away."""
        node_id = node_at(self.gateway.node) if self.gateway.node else None
        if node_id or not self.gateway.node:
            bookmark = self.settled if self._is_recording else self.status.health.bookmark
            self._actor = start_actor(IngestActor, node_id, self.gateway, self.index, fleet, bookmark)
            self._workers, self._before, self._fresh = None, self.status.health, True

    def ask(self, fleet: Fleet, workers: Sequence[Worker], busy_elsewhere: frozenset[str], hold_ns: float) -> None:
        if self._actor is not None:
            known = self._workers is not None and [w.name for w in workers] == [w.name for w in self._workers]
            self.asked = self._actor.report.remote(None if known else workers, busy_elsewhere, hold_ns, self.stopping)
            self._workers = workers
        elif self.stopping:
            self.finished = True
        else:
            self.start(fleet)

    def hear(self, may_refuse: bool) -> Batch:
        """With `may_refuse`, a source that cannot be opened raises InputError."""
        asked, self.asked, self.work, name, status = self.asked, None, {}, self.gateway.name, self.status
        try:
            report: Report = ray.get(asked)
        except ray.exceptions.RayError as error:
            cause = type(getattr(error, "cause", error)).__name__
            log.warning(f"{name}: its ingest actor has died ({cause}); a new one takes over")
            self._dismiss()
            status.silent_s, status.restarts = 0.0, status.restarts + 1
            return Batch()
        for level, message in report.messages:
            log.log(level, message)
        if report.failure and may_refuse and not report.health.samples and not (status.restarts or self.gateway.calls):
            raise InputError(f"gateway {name!r}: {report.failure}")
        if report.failure:
            log.error(f"gateway {name!r} has stopped: {report.failure}")
        self.finished, self.busy, self.work = report.finished, report.busy, report.work
        self.replaying = self._is_recording or report.replaying
        status.health, status.silent_s = report.health.after(self._before), report.silent_s
        status.strips += report.strips
        status.ended = report.finished and not (report.failure or self.stopping)
        if report.first_ns is not None and self._fresh:
            report.batch.gaps += [] if self._is_recording else self._gap_until(report.first_ns, "restart")
            self._fresh, status.decoded_until_ns = False, report.first_ns
        self.ended_session = report.ended_session
        if self.gateway.calls:
            report.batch.gaps = [gap for gap in report.batch.gaps if gap.cause == "error"]
        if report.settled:
            self.settled, status.decoded_until_ns = report.settled, report.settled.time_ns
        return report.batch

    def close(self) -> list[Gap]:
        """Whatever it has received and not decoded."""
        self._dismiss()
        self.finished, received = True, self.status.health.bookmark
        return self._gap_until(received.time_ns, "stopped") if received and not self.gateway.calls else []

    def _dismiss(self) -> None:
        if self._actor is not None:
            with contextlib.suppress(ray.exceptions.RayError):
                ray.kill(self._actor)
        for worker in self._workers or ():
            worker.frame.forget.remote(route_owner(self.gateway, self.index))
        self._actor, self._workers, self.asked, self.busy = None, None, None, frozenset()

    def _gap_until(self, time_ns: int, cause: str) -> list[Gap]:
        since_ns = self.status.decoded_until_ns
        if since_ns is None or time_ns < since_ns + SAME_GAP_S * 1e9:
            return []
        self.status.decoded_until_ns = time_ns
        return [Gap(self.gateway.name, to_time(since_ns), (time_ns - since_ns) / 1e9, cause)]
