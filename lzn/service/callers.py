"""The gateways that dial in: their ingest actors, their acknowledgements, and what the service knows of each."""

import logging
import math
import time
from dataclasses import dataclass, field, replace

from lzn.actors.fleet import Fleet, Gateway, Status
from lzn.ingest.link import messages as m
from lzn.ingest.link.caller import Caller
from lzn.ingest.link.listener import Listener
from lzn.ingest.live.health import Health
from lzn.pipeline.records import Batch, Reception, to_ns
from lzn.sinks.parquet.store import Store
from lzn.sinks.web.waterfall import BINS, WaterfallRow

from .cooperation import CooperationClient
from .ingest_pool import IngestPool
from .ingest_task import IngestTask

_GONE_S = 20.0  # after which a gateway's tasks end. Its backlog's task ends after as long without work
_FAREWELL_S = 8.0  # in its place after a goodbye. Its samples may still help another gateway
_MOST_ABSENT = 10_000  # gateways that are remembered
_HANDED_BYTES = 1 << 21  # of samples that wait for an ingest actor's next orders
_SWEEP_S = 1.0  # at which callers that have sent nothing new are looked after
# Each update has its cost, so the gateways of a larger fleet send theirs less often.
_UPDATES_PER_S, _QUICKEST_PACE_S, _SLOWEST_PACE_S = 250, 0.4, 2.0
log = logging.getLogger("lzn")


@dataclass(slots=True)
class _Known:
    """This is what the service keeps of a caller that is here, or has just left."""

    boot: int = 0
    earlier: Health = field(default_factory=Health)  # the counts of its earlier processes
    busy_s: list[float] = field(default_factory=lambda: [0.0, 0.0])  # when each lane last had work


class Callers:
    """This connects the gateways that dial in to the ingest actors and the store.

    In each step it attends only to those that have sent something, or whose samples are being decoded.
    """

    def __init__(
        self, fleet: Fleet, listener: Listener, statuses: dict[str, Status], store: Store, ingest: IngestPool,
        cooperation: CooperationClient,
    ) -> None:  # fmt: skip
        self._listener = listener
        self._statuses = statuses
        self._store = store
        self._ingest = ingest
        self._cooperation = cooperation
        self._tasks: dict[tuple[str, int], IngestTask] = {}
        self._known: dict[str, _Known] = {}
        self._unacknowledged: set[str] = set()
        self._swept_s = 0.0
        self._has_company = False
        self.watched = False  # somebody is looking at the live page
        self.follow(fleet)
        remembered = {name for name, state in store.states.items() if state != "ended"}
        for name in sorted(filter(self.may_call, remembered)):
            statuses.setdefault(name, Status())

    def follow(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._plans = {one.name: m.Plan(list(one.layers), fleet.combine) for one in fleet.gateways}
        self._default_plan = m.Plan(list(fleet.default_layers), fleet.combine)

    def may_call(self, name: str) -> bool:
        has_keys = self._fleet.listening and self._fleet.listening.secret_key
        return not has_keys or name in self._listener.authenticator.names.values()

    def let_in(self, welcome: bool) -> None:
        self._listener.plan_for = self._plan_for if welcome else None

    def is_stale(self, heard: Reception) -> bool:
        caller = self._listener.callers.get(heard.gateway)
        return bool(caller and heard.time and to_ns(heard.time) <= caller.stale_until_ns)

    def silences_s(self) -> list[float]:
        """Return for how long each caller that is here, or has just left, has had no samples."""
        return [self._statuses[name].silent_s for name in self._known]

    def gather(self, stopping: bool) -> Batch:
        """Take what the callers have sent, keep their tasks in step, and tell them what the service wants."""
        if self._listener.error:
            raise self._listener.error
        batch = Batch()
        listener = self._listener
        cooperation = self._cooperation
        with listener.lock:
            for request in (one for one in cooperation.requests if one.gateway in listener.callers):
                listener.callers[request.gateway].request(request)
                listener.to_flush.add(request.gateway)
            names = listener.with_news
            listener.with_news = set()
            cooperation.requests = []
            if is_sweep := time.monotonic() > self._swept_s + _SWEEP_S:
                self._survey()
            names |= listener.callers.keys() if is_sweep else {name for name, _ in self._tasks}
            for caller in [listener.callers[name] for name in names if name in listener.callers]:
                batch += caller.take()
                if is_sweep or caller.waterfall_rows or caller.name not in self._known:
                    self._look_after(caller)
                for lane in (m.LIVE, m.BACKLOG):
                    self._maintain_task(caller, lane, stopping)
                if caller.has_reports:
                    listener.with_news.add(caller.name)
                if caller.awaits_receipt:
                    self._unacknowledged.add(caller.name)
                    listener.to_flush.add(caller.name)
                if self._is_gone(caller) and not any(
                    (caller.name, lane) in self._tasks for lane in (m.LIVE, m.BACKLOG)
                ):
                    self._forget(caller.name)
        return batch

    def acknowledge(self, last: bool = False) -> None:
        """Call this once all that was gathered and heard is in the journal."""
        awaited = last
        n_written = self._store.n_written
        listener = self._listener
        with listener.lock:
            callers = [listener.callers[name] for name in self._unacknowledged if name in listener.callers]
            for caller in callers:
                for lane in (lane for lane in (m.LIVE, m.BACKLOG) if caller.lanes[lane].unsettled):
                    task = self._tasks.get((caller.name, lane))
                    # A task that is stopping gives up the frames that it has only a part of.
                    settled = task.settled if task and not task.stopping else None
                    caller.settle(lane, *((settled.session, settled.time_ns) if settled else (0, 0)), n_written)
                    awaited |= bool(task and caller.settle(lane, task.ended_session, math.inf, n_written))
        if awaited:
            self._store.sync()
        with listener.lock:
            listener.to_flush.update(caller.name for caller in callers if caller.confirm(self._store.n_synced))
            self._unacknowledged = {caller.name for caller in callers if caller.awaits_receipt}

    def _survey(self) -> None:
        n_here = sum(one.state in ("up", "deaf", "waiting") for one in self._statuses.values())
        self._swept_s, self._has_company = time.monotonic(), self._fleet.combining and n_here > 1
        paces = math.ceil(len(self._listener.callers) / _UPDATES_PER_S / _QUICKEST_PACE_S)
        self._cooperation.pace_s = min(max(paces, 1) * _QUICKEST_PACE_S, _SLOWEST_PACE_S)

    def _look_after(self, caller: Caller) -> None:
        self._note(caller)
        caller.tell(self._plans.get(caller.name, self._default_plan))
        has_neighbours = self._cooperation.has_neighbours(caller.name)
        pace_s = self._cooperation.pace_s or _QUICKEST_PACE_S
        caller.tell(m.Wishes(self._has_company, has_neighbours, self.watched, pace_s))
        if caller.to_send:
            self._listener.to_flush.add(caller.name)

    def _plan_for(self, name: str) -> tuple[m.Plan, int | None]:
        until_ns = status.decoded_until_ns if (status := self._statuses.get(name)) else None
        return self._plans.get(name, self._default_plan), until_ns or self._store.decoded_until_ns.get(name)

    @staticmethod
    def _is_gone(caller: Caller) -> bool:
        return not caller.is_up and time.monotonic() > caller.heard_s + (_FAREWELL_S if caller.bye else _GONE_S)

    def _note(self, caller: Caller) -> None:
        name = caller.name
        now_s = time.monotonic()
        status = self._statuses.setdefault(name, Status(decoded_until_ns=self._store.decoded_until_ns.get(name)))
        known = self._known.setdefault(name, _Known())
        task = self._tasks.get((name, m.LIVE))
        if caller.hello and caller.hello.boot != known.boot:
            known.boot = caller.hello.boot
            known.earlier = status.health
        if beat := caller.beat:
            told = {
                key: getattr(beat, key)
                for key in ("samples", "signal_s", "rate_hz", "lag_s", "shed_s", "clipped", "flat")
            }
            health = Health(noise_dbfs=math.nan if beat.noise_dbfs is None else beat.noise_dbfs, **told)
            health.lag_s += task.status.health.lag_s if task else 0
            health.rejected = task.status.health.rejected if task else 0
            health.rate_hz *= caller.is_up
            status.health = health.after(known.earlier)
            status.clock_error_s = beat.clock_error_s
            status.spooled_bytes, status.decoded_until_ns = (
                beat.spooled_bytes,
                beat.decoded_until_ns or status.decoded_until_ns,
            )
        working = any(lane.samples for lane in caller.lanes)
        status.silent_s = (beat.silent_s if beat and not working else 0.0) if caller.is_up else now_s - caller.heard_s
        status.ended = bool(caller.bye and caller.bye.ended)
        if task:
            status.decoded_until_ns = task.status.decoded_until_ns or status.decoded_until_ns
        while caller.waterfall_rows:
            waterfall, levels = caller.waterfall_rows.popleft()
            status.waterfall_rows += (
                [WaterfallRow(*waterfall, levels)]
                if self._fleet.waterfalls and levels and not len(levels) % BINS
                else []
            )

    def _maintain_task(self, caller: Caller, lane: int, stopping: bool) -> None:
        key = (caller.name, lane)
        own = caller.lanes[lane]
        task = self._tasks.get(key)
        if task is None:
            if not (own.samples and caller.plan and not stopping):
                return
            # A backlog is too old to be combined with other gateways, or to be drawn.
            fleet = replace(self._fleet, combine=False, waterfalls=False) if lane == m.BACKLOG else self._fleet
            task = self._tasks[key] = self._ingest.add(
                IngestTask(Gateway(caller.name, caller.plan, None), fleet, Status())
            )
        now_s = time.monotonic()
        busy_s = self._known[caller.name].busy_s
        status = self._statuses[caller.name]
        if own.samples or any(one.session for one in own.unsettled):
            busy_s[lane] = now_s
        unneeded = self._is_gone(caller) or (lane == m.BACKLOG and now_s > busy_s[lane] + _GONE_S)
        task.stopping |= stopping or unneeded or task.gateway.plan != caller.plan
        died = task.status.restarts
        task.status.restarts = 0
        status.restarts += died
        status.waterfall_rows += task.status.waterfall_rows
        task.status.waterfall_rows = []
        if task.finished and not stopping:
            self._ingest.remove(self._tasks.pop(key))
        if (died or (task.finished and not stopping)) and caller.is_up and (own.samples or own.unsettled):
            self._listener.start_again(caller.name)
        elif not (task.stopping or task.is_full or sum(map(len, task.samples)) > _HANDED_BYTES):
            task.samples += own.take_samples()

    def _forget(self, name: str) -> None:
        del self._listener.callers[name], self._known[name]
        self._cooperation.drop(name)
        if len(self._statuses) > _MOST_ABSENT:
            absent = [name for name in self._statuses if name not in self._known and name not in self._plans]
            for name in absent[:-_MOST_ABSENT]:
                del self._statuses[name]
