"""The service's record of one gateway's reading, through all its restarts. What is not decoded becomes a gap."""

import itertools
import logging
from dataclasses import replace
from pathlib import Path

from lzn.actors.fleet import Fleet, Gateway, Status
from lzn.actors.ingest_actor import Orders
from lzn.actors.reading import Report
from lzn.actors.supervised import Backoff
from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.pipeline.receiver.gaps import SAME_GAP_S
from lzn.pipeline.records import Batch, Gap, InputError, to_time

_numbers = itertools.count()
log = logging.getLogger("lzn")


class IngestTask:
    """This is one source that an ingest actor is to read.

    After a restart, a recording is taken up where its frames were last stored. A live source cannot be.
    A gateway without a source dials in. It reports its own gaps, and sends again whatever is lost here.
    """

    def __init__(self, gateway: Gateway, fleet: Fleet, status: Status) -> None:
        self.gateway = gateway
        self.status = status
        source = gateway.source
        self._fleet = replace(fleet, gateways=(), combine=fleet.combining)
        self._is_recording = bool(source and source.kind == "file" and not Path(source.address).is_fifo())
        self.replaying = self._is_recording  # its samples come faster than they are decoded, and can wait
        self.stopping = self.finished = status.ended = False
        self.number: int | None = None  # by which its ingest actor knows it, while it is being read
        self.samples: list[bytearray] = []  # that it has sent by the link, for the next orders
        self.is_full = True  # its ingest actor has enough of those, or has yet to start
        self.settled: Checkpoint | None = None
        self.ended_session = -1
        self._backoff = Backoff()
        self._before, self._fresh = status.health, True  # the counts of earlier readings; whether this one has read yet

    def add_to(self, orders: Orders, limit_s: float) -> None:
        if self.number is None and self._backoff.is_over:
            self.number, self._before, self._fresh = next(_numbers), self.status.health, True
            checkpoint = self.settled if self._is_recording else self.status.health.checkpoint
            orders.opens[self.number] = self.gateway, self._fleet, checkpoint
        if self.number is not None:
            orders.stops += [self.number] * self.stopping
            if self.replaying and self._fleet.combine:
                orders.limits_s[self.number] = limit_s
            if self.samples:
                orders.samples[self.number] = self.samples
                self.samples = []

    def hear(self, report: Report, may_refuse: bool) -> Batch:
        """Take in a report from the ingest actor, and return its results.

        With `may_refuse`, a source that cannot be opened raises InputError.
        """
        name = self.gateway.name
        status = self.status
        dials_in = self.gateway.source is None
        if report.failure and may_refuse and not report.health.samples and not (status.restarts or dials_in):
            raise InputError(f"gateway {name!r}: {report.failure}")
        if report.failure:
            log.error(f"gateway {name!r} has stopped: {report.failure}")
        self.finished, self.replaying = report.finished and not report.crash, self._is_recording or report.replaying
        status.health = report.health.after(self._before)
        status.silent_s = report.silent_s
        status.waterfall_rows += report.waterfall_rows
        status.ended = self.finished and not (report.failure or self.stopping)
        if report.first_ns is not None and self._fresh:
            report.batch.gaps += [] if self._is_recording else self._gap_until(report.first_ns, "restart")
            self._fresh = False
            status.decoded_until_ns = report.first_ns
        self.ended_session = report.ended_session
        if dials_in:
            report.batch.gaps = [gap for gap in report.batch.gaps if gap.cause == "error"]
        if report.settled:
            self.settled = report.settled
            status.decoded_until_ns = report.settled.time_ns
        if report.crash:
            log.warning(f"{name}: its reading has died ({report.crash}); it starts again {self._backoff.note_death()}")
            self.note_death()
        return report.batch

    def note_death(self) -> None:
        self.number = None
        self.samples = []
        self.is_full = True
        self.status.silent_s, self.status.restarts = 0.0, self.status.restarts + 1

    def close(self) -> list[Gap]:
        """Return whatever it has received and not decoded."""
        self.finished, received = True, self.status.health.checkpoint
        return self._gap_until(received.time_ns, "stopped") if received else []

    def _gap_until(self, time_ns: int, cause: str) -> list[Gap]:
        since_ns = self.status.decoded_until_ns
        if since_ns is None or time_ns < since_ns + SAME_GAP_S * 1e9:
            return []
        self.status.decoded_until_ns = time_ns
        return [Gap(self.gateway.name, to_time(since_ns), (time_ns - since_ns) / 1e9, cause)]
