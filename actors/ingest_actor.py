"""The ingest actor. It reads many gateways, and reports on all of them in one answer."""

import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.ingest.live.feed import SHARD_BYTES
from lzn.pipeline.receiver.front_end import FrontEnd
from lzn.pipeline.records import Channel, silence

from .engine.dispatch import Dispatch
from .fleet import Fleet, Gateway, Work
from .nodes import store_bytes
from .process_tuning import release_freed_memory, reuse_freed_memory
from .reading import Reading, Report
from .worker_pool import Worker

_REPORT_S, _RELEASE_S = 0.45, 10.0  # the first is for a gateway that has no news
# Ray's cost is mostly for each call, so a backlog goes in large shards, as far as the object store has room.
_LARGEST_SHARD_BYTES, _SHARDS_STORED = 1 << 26, 16


@dataclass(slots=True)
class Orders:
    """These are the service's instructions to an ingest actor. Each reading of a gateway has a number."""

    workers: Sequence[Worker] | None  # None if they have not changed
    busy_elsewhere: frozenset[str]
    n_on_node: int  # the gateways that share its node's object store
    n_gateways: int
    wait_s: float  # for news, before it answers
    opens: dict[int, tuple[Gateway, Fleet, Checkpoint | None]] = field(default_factory=dict)
    stops: list[int] = field(default_factory=list)
    limits_s: dict[int, float] = field(default_factory=dict)  # the times past which replays should not hurry
    samples: dict[int, list[bytearray]] = field(default_factory=dict)  # of gateways that dial in


class Answer(NamedTuple):
    reports: dict[int, Report]
    full: set[int]  # the readings that should be given no more samples yet
    messages: list[tuple[int, str]]  # log levels and texts
    busy: frozenset[str]  # the workers that it keeps busy
    work: Work  # that they have done for it since the last answer


class _LogKeeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: deque[tuple[int, str]] = deque()

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append((record.levelno, record.getMessage()))


def _load_kernels() -> None:
    """This takes a second or two, in which the gateways' samples would pile up if they were being read already."""
    front_end = FrontEnd(250e3, [Channel()])
    front_end.push(silence(1 << 15, 1))
    front_end.clean(0, front_end.take(True)[0], True)


def _keep_time(readings: Mapping[int, Reading], shard_s: float, phase: float) -> None:
    """Cut the shards for one worker at one moment, so that they share a call, and take the workers in turn."""
    began_s = -math.inf
    while True:
        began_s = max(began_s + shard_s, time.monotonic() // shard_s * shard_s)
        by_core = defaultdict(list)
        for reading in list(readings.values()):
            by_core[reading.core].append(reading)
        groups = list(by_core.values()) or [[]]
        for turn, group in enumerate(groups):
            time.sleep(max(began_s + (phase + turn) / len(groups) * shard_s - time.monotonic(), 0))
            for reading in group:
                reading.ask_for_shard()


class IngestActor:
    """Each ingest actor has another `phase`, from 0 to 1, so that their shards do not all come at once."""

    def __init__(self, name: str, shard_s: float, phase: float) -> None:
        reuse_freed_memory()
        _load_kernels()
        self._released_s = time.monotonic()
        self._dispatch = Dispatch(name, [], False)
        self._store_bytes = store_bytes()
        self._readings: dict[int, Reading] = {}
        self._news = threading.Event()
        self._log = _LogKeeper()
        self._reported_s = 0.0
        logging.getLogger("lzn").addHandler(self._log)
        logging.getLogger("lzn").setLevel(logging.INFO)
        threading.Thread(target=_keep_time, args=(self._readings, shard_s, phase), daemon=True).start()

    def exchange(self, orders: Orders) -> Answer:
        """Follow the orders, and wait a moment for frames."""
        self._follow(orders)
        if time.monotonic() > self._released_s + _RELEASE_S:
            self._released_s = time.monotonic()
            release_freed_memory()
        self._news.wait(orders.wait_s)
        self._news.clear()
        if all_are_due := time.monotonic() > self._reported_s + _REPORT_S:
            self._reported_s = time.monotonic()
        reports = {number: one.report() for number, one in self._readings.items() if all_are_due or one.has_news}
        for number in (number for number, report in reports.items() if report.finished):
            del self._readings[number]
        if any(report.batch.updates for report in reports.values()):
            self._dispatch.batcher.seal()
        full = {number for number, reading in self._readings.items() if reading.inbox.is_full}
        messages = [self._log.messages.popleft() for _ in range(len(self._log.messages))]
        return Answer(reports, full, messages, self._dispatch.busy(), self._dispatch.take_work())

    def _follow(self, orders: Orders) -> None:
        dispatch = self._dispatch
        room_bytes = self._store_bytes // max(orders.n_on_node, 1)
        dispatch.busy_elsewhere = orders.busy_elsewhere
        dispatch.n_gateways = max(orders.n_gateways, 1)
        dispatch.shard_bytes = 2 * max(min(room_bytes // _SHARDS_STORED, _LARGEST_SHARD_BYTES), SHARD_BYTES)
        dispatch.backlog_bytes = room_bytes // 4
        if orders.workers is not None:
            dispatch.follow(orders.workers)
        for number, opening in orders.opens.items():
            self._readings[number] = Reading(*opening, dispatch, self._news)
        for number, reading in self._readings.items():
            if number in orders.samples:
                reading.inbox.put(orders.samples[number])
            reading.stopping = number in orders.stops
            reading.limit_s = orders.limits_s.get(number, math.inf)
            if reading.stopping or number in orders.opens or number in orders.samples:
                reading.ask_for_shard()  # there is nothing to gather, or the service has done it
