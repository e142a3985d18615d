"""The service: starts the actors, carries reports from gateways to the store, and mends what dies."""

import contextlib
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import ray

from lzn.ingest.live.health import Health
from lzn.ingest.zeromq.listener import Listener
from lzn.pipeline.records import Batch, Gap, InputError, Reception, to_time

from .collector import Collector
from .fleet import Fleet, Gateway, Status
from .ingest_actor import IngestActor, Report
from .ray_session import node_at, start_actor
from .worker_pool import Pool

_TEND_S = 1.0
log = logging.getLogger("lzn")


@dataclass(slots=True, eq=False)
class _Reader:
    gateway: Gateway
    index: int
    actor: Any = None
    asked: Any = None  # the report that is awaited
    knows: list[str] | None = None  # the workers that the actor was last told of
    before: Health = field(default_factory=Health)  # counts of the actors that died
    down_since_ns: int | None = None
    finished: bool = False
    busy: frozenset[str] = frozenset()  # the workers that it keeps busy


class Service:
    """`deliver` gets each reception once, after it is safely stored. `statuses` is kept current, by gateway."""

    def __init__(
        self,
        fleet: Fleet,
        listener: Listener | None,
        statuses: dict[str, Status],
        deliver: Callable[[list[Reception]], None],
    ) -> None:
        self._fleet, self._listener, self._deliver = fleet, listener, deliver
        self._statuses, self.work = statuses, Counter[tuple[str, str]]()
        self.pool = Pool(fleet.workers)
        self.pool.tend()
        self._readers: list[_Reader] = []
        for gateway in fleet.gateways:
            if gateway.node and not node_at(gateway.node):
                raise InputError(
                    f"gateway {gateway.name!r} is to be read on {gateway.node}, which is no node of the cluster: "
                    "check `ray status`"
                )
            if gateway.source:
                self._add(gateway)
        self._collector = Collector(fleet)
        self._stopping, self._tended_s = False, 0.0

    def run(self, stop: threading.Event, idle_exit_s: float | None, tick: Callable[[], None]) -> None:
        """Until `stop` is set, all sources have ended, or they have been idle; then finishes the work in hand."""
        while not (self.pool.all_ready or stop.is_set()):
            time.sleep(0.1)
            self.pool.tend()
        if not self.pool.workers and not stop.is_set():
            log.warning("the cluster has no cores yet; waiting for a node to join")
        log.info(
            f"ready: {len(self._readers)} gateway(s), {len(self.pool.workers)} worker(s); "
            "Ctrl-C finishes the work in hand"
        )
        while any(not reader.finished for reader in self._readers) or (self._listener and not self._stopping):
            if not self._stopping and (stop.is_set() or self._idle(idle_exit_s)):
                self._stopping = True
            self._step()
            tick()
        self._hand_on(self._collector.close())

    def _idle(self, idle_exit_s: float | None) -> bool:
        heard = any(status.health.samples for status in self._statuses.values())
        silences = (self._statuses[reader.gateway.name].silent_s for reader in self._readers if not reader.finished)
        return idle_exit_s is not None and heard and all(silent_s > idle_exit_s for silent_s in silences)

    def _step(self) -> None:
        if time.monotonic() > self._tended_s + _TEND_S:
            self._tended_s = time.monotonic()
            self.pool.tend()
        while self._listener and not self._stopping and not self._listener.arrivals.empty():
            name, source = self._listener.arrivals.get()
            known = next(
                (g for g in self._fleet.gateways if g.name == name),
                Gateway(name, self._fleet.default_plan, None),
            )
            self._add(replace(known, source=source, node=None))
            log.info(f"{name} has dialled in")
        for reader in self._readers:
            if reader.asked is None and not reader.finished:
                self._ask(reader)
        waiting = {reader.asked: reader for reader in self._readers if reader.asked is not None}
        batch = Batch()
        if not waiting:
            time.sleep(0.1)
        elif ray.wait(list(waiting), timeout=0.5)[0]:
            for asked in ray.wait(list(waiting), num_returns=len(waiting), timeout=0)[0]:
                batch += self._hear(waiting[asked])
        for gap in batch.gaps:
            status = self._statuses[gap.gateway]
            status.gaps, status.gap_s = status.gaps + 1, status.gap_s + gap.duration_s
        self._hand_on(self._collector.take(batch))

    def _hand_on(self, receptions: list[Reception]) -> None:
        for heard in receptions:
            self._statuses[heard.gateway].frames += 1
        self._deliver(receptions)

    def _add(self, gateway: Gateway) -> None:
        self._statuses[gateway.name] = Status()
        self._readers.append(_Reader(gateway, len(self._readers)))
        self._start(self._readers[-1])

    def _start(self, reader: _Reader) -> None:
        gateway = reader.gateway
        node_id = node_at(gateway.node) if gateway.node else None
        if node_id or not gateway.node:
            bookmark = self._statuses[gateway.name].health.bookmark
            reader.actor, reader.knows = (
                start_actor(IngestActor, node_id, gateway, reader.index, self._fleet, bookmark),
                None,
            )

    def _ask(self, reader: _Reader) -> None:
        if reader.actor is None:
            reader.finished = self._stopping
            if not reader.finished:
                self._start(reader)
            return
        workers = self.pool.workers
        names = [worker.name for worker in workers]
        busy = frozenset[str]().union(*(other.busy for other in self._readers if other is not reader))
        reader.asked = reader.actor.report.remote(workers if names != reader.knows else None, busy, self._stopping)
        reader.knows = names

    def _hear(self, reader: _Reader) -> Batch:
        asked, reader.asked, name = reader.asked, None, reader.gateway.name
        status = self._statuses[name]
        try:
            report: Report = ray.get(asked)
        except ray.exceptions.RayError as error:
            log.warning(
                f"{name}: its ingest actor has died ({type(getattr(error, 'cause', error)).__name__}); "
                "a new one takes over"
            )
            with contextlib.suppress(ray.exceptions.RayError):
                ray.kill(reader.actor)
            for worker in self.pool.workers:
                worker.frame.forget.remote(name)
            status.silent_s = 0.0
            reader.actor, reader.before, status.restarts = None, status.health, status.restarts + 1
            reader.down_since_ns = reader.down_since_ns or status.taken_ns
            return Batch()
        for level, message in report.messages:
            log.log(level, message)
        if report.failure and not report.health.samples and not status.restarts:
            raise InputError(f"gateway {name!r}: {report.failure}")
        if report.failure:
            log.error(f"gateway {name!r} has stopped: {report.failure}")
        reader.finished, status.health = report.finished, report.health.after(reader.before)
        status.silent_s, reader.busy = report.silent_s, report.busy
        self.work.update(report.work)
        if report.taken_ns:
            first_ns, status.taken_ns = report.taken_ns
            if reader.down_since_ns:
                lost_s = max(first_ns - reader.down_since_ns, 0) / 1e9
                report.batch.gaps.append(Gap(name, to_time(reader.down_since_ns), lost_s, "restart"))
                reader.down_since_ns = None
        return report.batch
