"""The ingest actor: reads one gateway, channelises it, and drives its routes."""

import contextlib
import logging
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import ray

from lzn.ingest.live.arrival_clock import Bookmark
from lzn.ingest.live.chunks import Chunks
from lzn.ingest.live.feed import SHARD_BYTES, Feed
from lzn.ingest.live.health import Health
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Account, Batch, Channel, Chunk, InputError
from lzn.sinks.web.waterfall import Strip, strip

from .cooperation.parcel import pack
from .engine.cluster_receiver import ClusterReceiver
from .engine.dispatch import Dispatch
from .fleet import Fleet, Gateway, Work
from .process_tuning import reuse_freed_memory
from .ray_session import store_bytes
from .worker_pool import Worker

_REPORT_S = 0.5
_RESULT_WAIT_S = 0.1  # before the queue is looked at again
_QUEUED_BATCHES, _QUEUED_STRIPS = 64, 512
# Ray's cost is mostly for each call, so a backlog goes in large shards, as far as the object store has room.
_LARGEST_SHARD_BYTES, _SHARDS_STORED = 1 << 26, 16


@dataclass(frozen=True, slots=True)
class Report:
    batch: Batch
    health: Health
    silent_s: float
    first_ns: int | None  # the time of the first chunk
    settled: Bookmark | None  # every frame before it is in this report or an earlier one
    ended_session: int  # the latest of the source's sessions that it has ended, and whose frames are all reported
    messages: list[tuple[int, str]]  # log levels and texts
    finished: bool
    replaying: bool
    busy: frozenset[str]  # the workers that it keeps busy
    work: Work  # that they have done for it since the last report
    strips: list[Strip]
    failure: str | None = None  # bad input that a restart would not cure


def route_owner(gateway: Gateway, index: int) -> str:
    """Name an ingest actor to the workers. A gateway that is catching up has two."""
    return f"{gateway.name} ({index})"


class _Relay(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append((record.levelno, record.getMessage()))


class IngestActor:
    def __init__(self, gateway: Gateway, index: int, fleet: Fleet, bookmark: Bookmark | None) -> None:
        reuse_freed_memory()
        self._gateway, self._fleet, self._bookmark = gateway, fleet, bookmark
        n_gateways = max(len(fleet.gateways), index + 1)
        room_bytes = store_bytes() // (_SHARDS_STORED * n_gateways)
        self._shard_bytes = max(min(room_bytes, _LARGEST_SHARD_BYTES), SHARD_BYTES)
        self._dispatch = Dispatch(
            route_owner(gateway, index), index, [], False, shard_bytes=2 * self._shard_bytes,
            backlog_bytes=store_bytes() // (4 * n_gateways), n_gateways=n_gateways,
        )  # fmt: skip
        self._outbox: queue.Queue[Batch] = queue.Queue(_QUEUED_BATCHES)
        self._accounts: deque[Account] = deque()  # they go with the next report, and hasten none
        self._strips: deque[Strip] = deque(maxlen=_QUEUED_STRIPS)
        self._hold_ns, self._ended_session = math.inf, -1
        self._relay, self._stopping, self._backlogged = _Relay(), False, False
        self._feed: Feed | None = None
        self._error: Exception | None = None
        self._first_ns: int | None = None
        self._settled: Bookmark | None = None
        self._receivers: list[ClusterReceiver] = []
        self._reported_work: Work = {}
        self._thread = threading.Thread(target=self._run, daemon=True)
        logging.getLogger("lzn").addHandler(self._relay)
        logging.getLogger("lzn").setLevel(logging.INFO)

    def report(
        self, workers: Sequence[Worker] | None, busy_elsewhere: frozenset[str], hold_ns: float, stop: bool
    ) -> Report:
        """Waits a moment for frames. The first call with workers starts the reading."""
        self._stopping, self._dispatch.busy_elsewhere, self._hold_ns = stop, busy_elsewhere, hold_ns
        if workers is not None:
            self._dispatch.workers = workers
        if self._thread.ident is None:
            self._thread.start()
        batch, finished, due_s = Batch(), not self._thread.is_alive(), time.monotonic() + _REPORT_S
        with contextlib.suppress(queue.Empty):
            batch += self._outbox.get(timeout=0.05 if stop or finished else _REPORT_S)
            while self._backlogged:  # storing costs much the same for one frame as for many
                batch += self._outbox.get(timeout=max(due_s - time.monotonic(), 0))
        settled, ended_session = (
            self._settled,
            self._ended_session,
        )  # first, so that their frames are in the outbox by now
        while not self._outbox.empty():
            batch += self._outbox.get()
        batch.accounts = pack([self._accounts.popleft() for _ in range(len(self._accounts))])
        if finished and self._error and not isinstance(self._error, InputError | OSError):
            raise self._error
        messages, self._relay.messages = self._relay.messages, []
        health, silent_s = (self._feed.health(), self._feed.silent_s) if self._feed else (Health(), 0.0)
        total = dict(self._dispatch.work)  # the other thread goes on counting
        work = {key: value - self._reported_work.get(key, 0) for key, value in total.items()}
        self._reported_work = total
        return Report(
            batch=batch,
            health=health,
            silent_s=silent_s,
            first_ns=self._first_ns,
            settled=settled,
            ended_session=ended_session,
            messages=messages,
            finished=finished,
            replaying=self._replaying,
            busy=self._dispatch.busy(),
            work=work,
            strips=[self._strips.popleft() for _ in range(len(self._strips))],
            failure=str(self._error) if finished and self._error else None,
        )

    def _engine(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> ClusterReceiver:
        receiver = ClusterReceiver(self._dispatch, rate_hz, channels, start_sample)
        self._receivers = [*(other for other in self._receivers if not other.finished), receiver]
        return receiver

    def _run(self) -> None:
        try:
            assert self._gateway.source is not None
            self._feed = Feed(
                self._gateway.name,
                self._gateway.source,
                self._bookmark,
                self._fleet.queue_mib << 20,
                self._shard_bytes,
            )
            plan = self._gateway.plan.cooperating() if self._fleet.combining else self._gateway.plan
            stream = GatewayStream(self._gateway.name, plan, self._engine)
            for chunk, batch in stream.drive(self._shards(self._feed), self._feed.rejects.add):  # it may yet be retuned
                self._post(batch, stream)
                if chunk and not len(chunk.samples):
                    self._ended_session = chunk.run.session
        except Exception as error:  # passed on by `report`
            self._error = error

    def _shards(self, feed: Feed) -> Chunks:
        """Give the source's chunks, gathered into shards, and None whenever workers have results."""
        due_s = 0.0
        while not feed.ended:
            if self._stopping:
                feed.close()
            while (left_s := due_s - time.monotonic()) > 0 and not feed.plenty and self._awaited:
                yield from self._results(min(left_s, _RESULT_WAIT_S))
            self._backlogged, chunks = feed.plenty, feed.take(max(left_s, 0))
            due_s = time.monotonic() + self._fleet.shard_s
            if chunks and self._first_ns is None:
                self._first_ns = chunks[0].time_ns
            for chunk in chunks:
                yield from self._hold_back(chunk)
                if self._fleet.waterfalls and (drawn := strip(chunk)):
                    self._strips.append(drawn)
                yield chunk, feed.behind
            yield None, False
        while self._awaited:  # as they come, since there may not be time for all
            yield from self._results(_RESULT_WAIT_S)

    @property
    def _awaited(self) -> list[Any]:
        return [result for receiver in self._receivers for result in receiver.awaited]

    @property
    def _replaying(self) -> bool:
        return self._backlogged and self._gateway.source is not None and self._gateway.source.can_wait

    def _hold_back(self, chunk: Chunk) -> Chunks:
        """A replay that is far ahead of the others, but never to less than real time."""
        due_s = time.monotonic() + chunk.duration_s
        while (
            self._replaying and (chunk.time_ns or 0) > self._hold_ns and not self._stopping and time.monotonic() < due_s
        ):
            yield from self._results(min(_RESULT_WAIT_S, chunk.duration_s))

    def _results(self, wait_s: float) -> Chunks:
        if not (awaited := self._awaited):
            time.sleep(wait_s)
        elif ray.wait(awaited, timeout=wait_s)[0]:
            yield None, False

    def _post(self, batch: Batch, stream: GatewayStream) -> None:
        self._accounts += batch.accounts
        if batch:
            self._outbox.put(replace(batch, accounts=[]))
        if settled := stream.settled():
            time_ns, position, session = settled
            self._settled = Bookmark(position, time_ns, time.time_ns(), session)
