"""The service: starts the actors, carries reports from gateways to the store, and mends what dies."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace

import ray

from lzn.actors.cooperation.relay import Relay
from lzn.ingest.source import Source
from lzn.ingest.zeromq.listener import Listener
from lzn.pipeline.records import Batch, InputError
from lzn.sinks.delivery import Delivery

from .fleet import Fleet, Gateway, Status, Work
from .ray_session import node_at
from .reader import Reader
from .stop import Stop
from .watch import Watch
from .worker_pool import Pool

_TEND_S = 1.0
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
        self._fleet, self._listener, self._delivery, self._statuses = fleet, listener, delivery, statuses
        self.work: Work = defaultdict(float)
        self.pool, self.watch = Pool(fleet.workers), Watch(statuses)
        self.pool.tend()
        self._readers: dict[str, Reader] = {}
        self._callers: dict[str, Source] = {}
        self._stopping, self._reloaded, self._tended_s = False, False, 0.0
        self._follow_the_fleet()
        self._relay = Relay(fleet)
        self._decoded_until_ns = delivery.store.decoded_until_ns if delivery.store else {}
        for name, status in statuses.items():
            status.decoded_until_ns = self._decoded_until_ns.get(name)

    def run(self, stop: Stop, idle_exit_s: float | None, tick: Callable[[], None]) -> None:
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
        self._delivery.note(self.watch.look(last=True), ())

    def reload(self, fleet: Fleet, rekeyed: Collection[str]) -> None:
        """Take up another list of gateways. Those that change, or have new keys, finish their work and start afresh."""
        _check_nodes(fleet)
        self._fleet = replace(self._fleet, gateways=fleet.gateways, default_plan=fleet.default_plan)
        self._reloaded, wanted = True, self._wanted()
        for name, reader in self._readers.items():
            reader.stopping |= wanted.get(name) != reader.gateway or name in rekeyed
        for name, status in self._statuses.items():
            status.ended |= name not in wanted
        self._follow_the_fleet()

    @property
    def _reading(self) -> list[Reader]:
        return [reader for reader in self._readers.values() if not reader.finished]

    @property
    def _has_work(self) -> bool:
        reloading = any(reader.stopping for reader in self._readers.values())
        return bool(self._reading or ((self._listener or reloading) and not self._stopping))

    def _wanted(self) -> dict[str, Gateway]:
        wanted = {gateway.name: gateway for gateway in self._fleet.gateways}
        for name, source in self._callers.items():
            known = wanted.get(name, Gateway(name, self._fleet.default_plan, None))
            wanted[name] = known if known.source else replace(known, source=source, node=None)
        return wanted

    def _follow_the_fleet(self) -> None:
        """Start a reader for each gateway that has a source and none."""
        for name, gateway in self._wanted().items():
            status = self._statuses.setdefault(name, Status())
            if gateway.source and name not in self._readers:
                taken = {reader.index for reader in self._readers.values()}
                self._readers[name] = Reader(gateway, min(set(range(len(taken) + 1)) - taken), status)
                self._readers[name].start(self._fleet)

    def _idle(self, idle_exit_s: float | None) -> bool:
        heard = any(status.health.samples for status in self._statuses.values())
        silences = (self._statuses[reader.gateway.name].silent_s for reader in self._reading)
        return idle_exit_s is not None and heard and all(silent_s > idle_exit_s for silent_s in silences)

    def _step(self) -> None:
        batch = Batch()
        while self._listener and not self._listener.arrivals.empty():
            name, self._callers[name] = self._listener.arrivals.get()
            self._statuses.setdefault(name, Status(decoded_until_ns=self._decoded_until_ns.get(name)))
            self._follow_the_fleet()
            log.info(f"{name} has dialled in")
        for name, reader in list(self._readers.items()):
            reader.stopping |= self._stopping
            if reader.finished and reader.stopping and not self._stopping:  # for a reload
                batch.gaps += self._readers.pop(name).close()
                self._statuses[name].ended = name not in self._wanted()
                self._follow_the_fleet()
            elif reader.asked is None and not reader.finished:
                busy = frozenset[str]().union(*(other.busy for other in self._reading if other is not reader))
                reader.ask(self._fleet, self.pool.workers, busy, self._hold_ns(reader))
        waiting = {reader.asked: reader for reader in self._readers.values() if reader.asked is not None}
        if not waiting:
            time.sleep(0.1)
        elif ray.wait(list(waiting), timeout=0.5)[0]:
            for asked in ray.wait(list(waiting), num_returns=len(waiting), timeout=0)[0]:
                batch += waiting[asked].hear(may_refuse=not self._reloaded)
                for key, amount in waiting[asked].work.items():
                    self.work[key] += amount
        batch.receptions += self._relay.exchange(batch.accounts)
        self._store(batch)
        if time.monotonic() > self._tended_s + _TEND_S:
            self._tended_s = time.monotonic()
            self.pool.tend()
            self._delivery.note(self.watch.look(), self.watch.online())

    def _store(self, batch: Batch) -> None:
        for gap in batch.gaps:
            status = self._statuses[gap.gateway]
            status.gaps, status.gap_s = status.gaps + 1, status.gap_s + gap.duration_s
        for heard in self._delivery.take(batch):
            self._statuses[heard.gateway].frames += 1

    def _hold_ns(self, reader: Reader) -> float:
        """The time past which a replay should not hurry, so that its samples are still kept when the others' come."""
        if not self._fleet.combining:
            return math.inf
        replays = (
            self._statuses[other.gateway.name] for other in self._reading if other.replaying and other is not reader
        )
        slowest_ns = min((status.decoded_until_ns or 0 for status in replays), default=math.inf)
        return 0 if self._relay.behind else slowest_ns + _AHEAD_NS
