"""The service: starts the actors, carries reports from gateways to the store, and mends what dies."""

import logging
import math
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from lzn.actors.fleet import Fleet, Gateway, Status
from lzn.actors.nodes import node_at
from lzn.actors.worker_pool import Pool
from lzn.ingest.link.listener import Listener
from lzn.pipeline.records import Batch, InputError
from lzn.sinks.delivery import Delivery

from .callers import Callers
from .cooperation import CooperationClient
from .ingest_pool import IngestPool
from .ingest_task import IngestTask
from .stop import Stop
from .watch import Watch

_MAINTAIN_S = 1.0
_STEP_S = 0.5
_CALLERS_STEP_S = 0.1
_URGENT_S = 6.0  # for the work in hand. Ray then takes up to 7 s to close, and a dead output 4
log = logging.getLogger("lzn")


def _check_nodes(fleet: Fleet) -> None:
    for gateway in fleet.gateways:
        if gateway.node and not node_at(gateway.node):
            raise InputError(
                f"gateway {gateway.name!r} is to be read on {gateway.node}, which is no node of the cluster: "
                "check `ray status`"
            )


class Service:
    """This is the loop of `lzn serve`. It keeps each gateway's entry in `statuses` up to date."""

    def __init__(
        self, fleet: Fleet, listener: Listener | None, statuses: dict[str, Status], delivery: Delivery
    ) -> None:
        _check_nodes(fleet)
        self._fleet = fleet
        self._delivery = delivery
        self._statuses = statuses
        store = delivery.store
        assert store is not None
        self.pool = Pool(fleet.workers)
        self.ingest = IngestPool(fleet.shard_s)
        self.watch = Watch(statuses)
        self.pool.maintain()
        self.cooperation = CooperationClient(fleet)
        self._tasks = dict[str, IngestTask]()
        self.callers = Callers(fleet, listener, statuses, store, self.ingest, self.cooperation) if listener else None
        self._stopping = False
        self._reloaded = False
        self._maintained_s = 0.0
        self._follow_the_fleet()
        for name, status in statuses.items():
            status.decoded_until_ns = store.decoded_until_ns.get(name)

    def run(self, stop: Stop, idle_exit_s: float | None, ready: Callable[[], object], tick: Callable[[], None]) -> None:
        """Serve until `stop` is set, or all sources have ended or been idle. Then finish the work in hand."""
        while not (self.pool.all_ready or stop.is_set()):
            time.sleep(0.1)
            self.pool.maintain()
        if not self.pool.workers and not stop.is_set():
            log.warning("the cluster has no cores yet; waiting for a node to join")
        log.info(
            f"ready: {len(self._tasks)} gateway(s), {len(self.pool.workers)} worker(s); "
            "Ctrl-C finishes the work in hand"
        )
        if self.callers:
            self.callers.let_in(True)
        ready()
        deadline_s = math.inf
        while self._has_work and time.monotonic() < deadline_s:
            self._stopping = self._stopping or stop.is_set() or self._idle(idle_exit_s)
            deadline_s = min(deadline_s, time.monotonic() + _URGENT_S if stop.urgent else math.inf)
            self._step()
            tick()
        if self._reading:
            log.warning("there is no time to decode all that has come; the rest is stored as a gap")
        self._store(Batch(self.cooperation.finish(deadline_s)))  # while the ingest actors, which own the samples, live
        self._store(Batch(gaps=[gap for task in self._tasks.values() for gap in self.ingest.remove(task)]))
        if self.callers:
            self.callers.acknowledge(last=True)
            self.callers.let_in(False)
        self._delivery.note(self.watch.look(last=True), ())

    def reload(self, fleet: Fleet, rekeyed: Collection[str]) -> None:
        """Take up another list of gateways. Those that change, or have new keys, finish their work and start afresh."""
        _check_nodes(fleet)
        self._fleet = replace(self._fleet, gateways=fleet.gateways, default_layers=fleet.default_layers)
        self._reloaded, wanted = True, self._wanted()
        for name, task in self._tasks.items():
            task.stopping |= wanted.get(name) != task.gateway or name in rekeyed
        if self.callers:
            self.callers.follow(self._fleet)
        for name, status in self._statuses.items():
            may_call = self.callers and name not in self._tasks and self.callers.may_call(name)
            status.ended |= name not in wanted and not may_call
        self._follow_the_fleet()

    @property
    def _reading(self) -> bool:
        return not all(task.finished for task in self.ingest.tasks)

    @property
    def _has_work(self) -> bool:
        reloading = any(task.stopping for task in self._tasks.values())
        return bool(self._reading or ((self.callers or reloading) and not self._stopping))

    def _wanted(self) -> dict[str, Gateway]:
        return {gateway.name: gateway for gateway in self._fleet.gateways}

    def _follow_the_fleet(self) -> None:
        """Start a task for each gateway that has a source and none."""
        for name, gateway in self._wanted().items():
            status = self._statuses.setdefault(name, Status())
            if gateway.source and name not in self._tasks:
                self._tasks[name] = self.ingest.add(IngestTask(gateway, self._fleet, status))

    def _idle(self, idle_exit_s: float | None) -> bool:
        if idle_exit_s is None:
            return False
        heard = any(status.health.samples for status in self._statuses.values())
        silences = [task.status.silent_s for task in self._tasks.values() if not task.finished]
        silences += self.callers.silences_s() if self.callers else []
        return heard and all(silent_s > idle_exit_s for silent_s in silences)

    def _step(self) -> None:
        batch = Batch()
        for name, task in list(self._tasks.items()):
            task.stopping |= self._stopping
            if task.finished and task.stopping and not self._stopping:  # for a reload
                batch.gaps += self.ingest.remove(self._tasks.pop(name))
                self._statuses[name].ended = name not in self._wanted()
                self._follow_the_fleet()
        self.ingest.ask(self.pool.workers, self.cooperation.behind)
        batch += self.ingest.hear(_CALLERS_STEP_S if self.callers else _STEP_S, may_refuse=not self._reloaded)
        if self.callers:
            batch += self.callers.gather(self._stopping)
        batch.receptions += self.cooperation.exchange(batch.updates)
        self._store(batch)
        if self.callers:
            self.callers.acknowledge()
        if time.monotonic() > self._maintained_s + _MAINTAIN_S:
            self._maintained_s = time.monotonic()
            self.pool.maintain()
            self._delivery.note(self.watch.look(), self.watch.online())

    def _store(self, batch: Batch) -> None:
        for gap in batch.gaps:
            status = self._statuses[gap.gateway]
            status.gaps, status.gap_s = status.gaps + 1, status.gap_s + gap.duration_s
        for heard in self._delivery.take(batch, self.callers.is_stale) if self.callers else self._delivery.take(batch):
            self._statuses[heard.gateway].frames += 1
