"""The gateways that dial in: their ingest actors, their acknowledgements, and what the service knows of each."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from lzn.ingest.link import messages as m
from lzn.ingest.link.caller import Caller
from lzn.ingest.link.listener import Listener
from lzn.ingest.live.health import Health
from lzn.pipeline.records import Batch, Reception, to_ns
from lzn.sinks.parquet.store import Store
from lzn.sinks.web.waterfall import BINS, Strip

from .cooperation.relay import Relay
from .fleet import Fleet, Gateway, Status
from .reader import Reader

_GONE_S = 20.0  # after which a gateway's actors end. Its backlog's actor ends after as long without work
_FAREWELL_S = 8.0  # in its place after a goodbye. Its samples may still help another gateway
_MOST_ABSENT = 1024  # gateways that are remembered
log = logging.getLogger("lzn")


@dataclass(slots=True)
class _Known:
    """What is kept of a caller that is here, or has just left."""

    boot: int = 0
    earlier: Health = field(default_factory=Health)  # the counts of its earlier processes
    busy_s: list[float] = field(default_factory=lambda: [0.0, 0.0])  # when each lane last had work


class Callers:
    """`free_index` gives a place among the ingest actors."""

    def __init__(
        self, fleet: Fleet, listener: Listener, statuses: dict[str, Status], store: Store, free_index: Callable[[], int]
    ) -> None:
        self.fleet, self._listener, self._statuses, self._store = fleet, listener, statuses, store
        self.readers: dict[tuple[str, int], Reader] = {}
        self.watched = False  # somebody is looking at the live page
        self._free_index, self._known = free_index, dict[str, _Known]()
        remembered = {name for name, state in store.states.items() if state != "ended"}
        for name in sorted(filter(self.may_call, remembered)):
            statuses.setdefault(name, Status())

    def may_call(self, name: str) -> bool:
        has_keys = self.fleet.listening and self.fleet.listening.secret_key
        return not has_keys or name in self._listener.authenticator.names.values()

    def let_in(self, welcome: bool) -> None:
        self._listener.plan_for = self._plan_for if welcome else None

    def is_stale(self, heard: Reception) -> bool:
        caller = self._listener.callers.get(heard.gateway)
        return bool(caller and heard.time and to_ns(heard.time) <= caller.stale_until_ns)

    def silences_s(self) -> list[float]:
        """Return for how long each caller that is here, or has just left, has had no samples."""
        return [self._statuses[name].silent_s for name in self._known]

    def gather(self, relay: Relay, stopping: bool) -> Batch:
        """Take what the callers have sent, keep their actors in step, and tell them what the service wants."""
        if self._listener.error:
            raise self._listener.error
        batch, listener = Batch(), self._listener
        with listener.lock:
            for request in (one for one in relay.requests if one.gateway in listener.callers):
                listener.callers[request.gateway].request(request)
            relay.requests = []
            has_company = (
                self.fleet.combining
                and sum(one.state in ("up", "deaf", "waiting") for one in self._statuses.values()) > 1
            )
            for name, caller in list(listener.callers.items()):
                batch += caller.take()
                self._note(caller)
                caller.tell(self._plan_for(name)[0])
                caller.tell(m.Wishes(has_company, name in relay.neighbours, self.watched))
                for lane in (m.LIVE, m.BACKLOG):
                    self._tend_reader(caller, lane, stopping)
                if self._is_gone(caller) and not any((name, lane) in self.readers for lane in (m.LIVE, m.BACKLOG)):
                    del listener.callers[name], self._known[name]
                    relay.gone.append(name)
                    self._forget_the_longest_absent()
        return batch

    def acknowledge(self, last: bool = False) -> None:
        """Call this once all that was gathered and heard is in the journal."""
        awaited, n_written = last, self._store.n_written
        with self._listener.lock:
            for name, caller in self._listener.callers.items():
                for lane in (m.LIVE, m.BACKLOG):
                    reader = self.readers.get((name, lane))
                    # An actor that is stopping gives up the frames that it has only a part of.
                    settled = reader.settled if reader and not reader.stopping else None
                    caller.settle(lane, *((settled.session, settled.time_ns) if settled else (0, 0)), n_written)
                    awaited |= bool(reader and caller.settle(lane, reader.ended_session, math.inf, n_written))
        if awaited:
            self._store.sync()
        with self._listener.lock:
            for caller in self._listener.callers.values():
                caller.confirm(self._store.n_synced)

    def _plan_for(self, name: str) -> tuple[m.Plan, int | None]:
        fleet, status = self.fleet, self._statuses.get(name)
        layers = next((one.layers for one in fleet.gateways if one.name == name), fleet.default_layers)
        until_ns = status.decoded_until_ns if status else None
        return m.Plan(list(layers), fleet.combine), until_ns or self._store.decoded_until_ns.get(name)

    @staticmethod
    def _is_gone(caller: Caller) -> bool:
        return not caller.is_up and time.monotonic() > caller.heard_s + (_FAREWELL_S if caller.bye else _GONE_S)

    def _note(self, caller: Caller) -> None:
        name, now_s = caller.name, time.monotonic()
        status = self._statuses.setdefault(name, Status(decoded_until_ns=self._store.decoded_until_ns.get(name)))
        known, reader = self._known.setdefault(name, _Known()), self.readers.get((name, m.LIVE))
        if caller.hello and caller.hello.boot != known.boot:
            known.boot, known.earlier = caller.hello.boot, status.health
        if beat := caller.beat:
            told = {
                key: getattr(beat, key)
                for key in ("samples", "signal_s", "rate_hz", "lag_s", "shed_s", "clipped", "flat")
            }
            health = Health(noise_dbfs=math.nan if beat.noise_dbfs is None else beat.noise_dbfs, **told)
            health.lag_s += reader.status.health.lag_s if reader else 0
            health.rate_hz *= caller.is_up
            status.health, status.clock_error_s = health.after(known.earlier), beat.clock_error_s
            status.spooled_bytes, status.decoded_until_ns = (
                beat.spooled_bytes,
                beat.decoded_until_ns or status.decoded_until_ns,
            )
        working = any(lane.samples for lane in caller.lanes)
        status.silent_s = (beat.silent_s if beat and not working else 0.0) if caller.is_up else now_s - caller.heard_s
        status.ended = bool(caller.bye and caller.bye.ended)
        if reader:
            status.decoded_until_ns = reader.status.decoded_until_ns or status.decoded_until_ns
            status.strips += reader.status.strips
            reader.status.strips = []
        while caller.strips:
            waterfall, levels = caller.strips.popleft()
            status.strips += (
                [Strip(*waterfall, levels)] if self.fleet.waterfalls and levels and not len(levels) % BINS else []
            )

    def _tend_reader(self, caller: Caller, lane: int, stopping: bool) -> None:
        key, now_s, busy_s = (caller.name, lane), time.monotonic(), self._known[caller.name].busy_s
        reader, own = self.readers.get(key), caller.lanes[lane]
        if own.samples or any(one.session for one in own.unsettled):
            busy_s[lane] = now_s
        if reader is None:
            if own.samples and caller.plan and not stopping:
                gateway = Gateway(caller.name, caller.plan, self._listener.source(*key), calls=True)
                self.readers[key] = Reader(gateway, self._free_index(), Status())
                self.readers[key].start(self.fleet_of(self.readers[key]))
            return
        unneeded = self._is_gone(caller) or (lane == m.BACKLOG and now_s > busy_s[lane] + _GONE_S)
        reader.stopping |= stopping or unneeded or reader.gateway.plan != caller.plan
        died, reader.status.restarts = reader.status.restarts, 0
        self._statuses[caller.name].restarts += died
        if reader.finished and not stopping:
            self.readers.pop(key).close()
        if (died or (reader.finished and not stopping)) and caller.is_up and (own.samples or own.unsettled):
            self._listener.start_again(caller.name)

    def fleet_of(self, reader: Reader) -> Fleet:
        """A backlog is too old to be combined with other gateways, or to be drawn."""
        is_backlog = self.readers.get((reader.gateway.name, m.BACKLOG)) is reader
        return replace(self.fleet, combine=False, waterfalls=False) if is_backlog else self.fleet

    def _forget_the_longest_absent(self) -> None:
        configured = {gateway.name for gateway in self.fleet.gateways}
        absent = [name for name in self._statuses if name not in self._known and name not in configured]
        for name in absent[:-_MOST_ABSENT]:
            del self._statuses[name]
