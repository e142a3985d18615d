"""The service: starts the actors, carries reports from gateways to the store, and mends what dies."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace

import ray

from lzn.actors.cooperation.relay import Relay
from lzn.ingest.link.listener import Listener
from lzn.pipeline.records import Batch, InputError
from lzn.sinks.delivery import Delivery

from .callers import Callers
from .fleet import Fleet, Gateway, Status, Work
from .ray_session import node_at
from .reader import Reader
from .stop import Stop
from .watch import Watch
from .worker_pool import Pool

_TEND_S, _CALLERS_WAIT_S = 1.0, 0.1
_AHEAD_NS = 30e9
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
    """`statuses` is kept current, by gateway."""

    def __init__(
        self, fleet: Fleet, listener: Listener | None, statuses: dict[str, Status], delivery: Delivery
    ) -> None:
        _check_nodes(fleet)
        self._fleet, self._delivery, self._statuses, store = fleet, delivery, statuses, delivery.store
        assert store is not None
        self.work: Work = defaultdict(float)
        self.pool, self.watch = Pool(fleet.workers), Watch(statuses)
        self.pool.tend()
        self._readers: dict[str, Reader] = {}
        self.callers = Callers(fleet, listener, statuses, store, self._free_index) if listener else None
        self._stopping, self._reloaded, self._tended_s = False, False, 0.0
        self._follow_the_fleet()
        self._relay = Relay(fleet)
        for name, status in statuses.items():
            status.decoded_until_ns = store.decoded_until_ns.get(name)

    def run(self, stop: Stop, idle_exit_s: float | None, ready: Callable[[], object], tick: Callable[[], None]) -> None:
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
        self._store(Batch(self._relay.finish(deadline_s)))  # while the ingest actors, which own the samples, live
        self._store(Batch(gaps=[gap for reader in self._readers.values() for gap in reader.close()]))
        if self.callers:
            self.callers.acknowledge(last=True)
            self.callers.let_in(False)
        self._delivery.note(self.watch.look(last=True), ())

    def reload(self, fleet: Fleet, rekeyed: Collection[str]) -> None:
        """Take up another list of gateways. Those that change, or have new keys, finish their work and start afresh."""
        _check_nodes(fleet)
        self._fleet = replace(self._fleet, gateways=fleet.gateways, default_layers=fleet.default_layers)
        self._reloaded, wanted = True, self._wanted()
        for name, reader in self._readers.items():
            reader.stopping |= wanted.get(name) != reader.gateway or name in rekeyed
        if self.callers:
            self.callers.fleet = self._fleet
        for name, status in self._statuses.items():
            may_call = self.callers and name not in self._readers and self.callers.may_call(name)
            status.ended |= name not in wanted and not may_call
        self._follow_the_fleet()

    @property
    def _all_readers(self) -> list[Reader]:
        return [*self._readers.values(), *(self.callers.readers.values() if self.callers else ())]

    @property
    def _reading(self) -> list[Reader]:
        return [reader for reader in self._all_readers if not reader.finished]

    @property
    def _has_work(self) -> bool:
        reloading = any(reader.stopping for reader in self._readers.values())
        return bool(self._reading or ((self.callers or reloading) and not self._stopping))

    def _wanted(self) -> dict[str, Gateway]:
        return {gateway.name: gateway for gateway in self._fleet.gateways}

    def _free_index(self) -> int:
        taken = {reader.index for reader in self._all_readers}
        return min(set(range(len(taken) + 1)) - taken)

    def _follow_the_fleet(self) -> None:
        """Start a reader for each gateway that has a source and none."""
        for name, gateway in self._wanted().items():
            status = self._statuses.setdefault(name, Status())
            if gateway.source and name not in self._readers:
                self._readers[name] = Reader(gateway, self._free_index(), status)
                self._readers[name].start(self._fleet)

    def _idle(self, idle_exit_s: float | None) -> bool:
        heard = any(status.health.samples for status in self._statuses.values())
        silences = [reader.status.silent_s for reader in self._readers.values() if not reader.finished]
        silences += self.callers.silences_s() if self.callers else []
        return idle_exit_s is not None and heard and all(silent_s > idle_exit_s for silent_s in silences)

    def _step(self) -> None:
        batch = Batch()
        for name, reader in list(self._readers.items()):
            reader.stopping |= self._stopping
            if reader.finished and reader.stopping and not self._stopping:  # for a reload
                batch.gaps += self._readers.pop(name).close()
                self._statuses[name].ended = name not in self._wanted()
                self._follow_the_fleet()
        batch += self._hear_readers()
        if self.callers:
            batch += self.callers.gather(self._relay, self._stopping)
        batch.receptions += self._relay.exchange(batch.accounts)
        self._store(batch)
        if self.callers:
            self.callers.acknowledge()
        if time.monotonic() > self._tended_s + _TEND_S:
            self._tended_s = time.monotonic()
            self.pool.tend()
            self._delivery.note(self.watch.look(), self.watch.online())

    def _hear_readers(self) -> Batch:
        """Ask each for its next report, and take those that come within a moment."""
        batch, reading = Batch(), self._reading
        for reader in (reader for reader in reading if reader.asked is None):
            busy = frozenset[str]().union(*(other.busy for other in reading if other is not reader))
            fleet = self.callers.fleet_of(reader) if self.callers else self._fleet
            reader.ask(fleet, self.pool.workers, busy, self._hold_ns(reader) if fleet.combining else math.inf)
        waiting = {reader.asked: reader for reader in reading if reader.asked is not None}
        if not waiting:
            time.sleep(_CALLERS_WAIT_S)
        elif ray.wait(list(waiting), timeout=_CALLERS_WAIT_S if self.callers else 0.5)[0]:
            for asked in ray.wait(list(waiting), num_returns=len(waiting), timeout=0)[0]:
                batch += waiting[asked].hear(may_refuse=not self._reloaded)
                for key, amount in waiting[asked].work.items():
                    self.work[key] += amount
        return batch

    def _store(self, batch: Batch) -> None:
        for gap in batch.gaps:
            status = self._statuses[gap.gateway]
            status.gaps, status.gap_s = status.gaps + 1, status.gap_s + gap.duration_s
        for heard in self._delivery.take(batch, self.callers.is_stale) if self.callers else self._delivery.take(batch):
            self._statuses[heard.gateway].frames += 1

    def _hold_ns(self, reader: Reader) -> float:
        """The time past which a replay should not hurry, so that its samples are still kept when the others' come."""
        replays = (
            self._statuses[other.gateway.name] for other in self._reading if other.replaying and other is not reader
        )
        slowest_ns = min((status.decoded_until_ns or 0 for status in replays), default=math.inf)
        return 0 if self._relay.behind else slowest_ns + _AHEAD_NS
