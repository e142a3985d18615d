"""One gateway in an ingest actor. Each step takes its samples, channelises them, and drives its routes."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lzn.ingest.link.inbox import Inbox
from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.ingest.live.feed import Feed
from lzn.ingest.live.health import Health
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Batch, Channel, Chunk, InputError, StreamUpdate, join_updates
from lzn.sinks.web.waterfall import WaterfallRow, waterfall_row

from .engine.cluster_receiver import ClusterReceiver
from .engine.dispatch import Dispatch
from .fleet import Fleet, Gateway
from .worker_pool import Core

_QUEUED_BATCHES, _QUEUED_WATERFALL_ROWS = 64, 512


@dataclass(frozen=True, slots=True)
class Report:
    batch: Batch
    health: Health
    silent_s: float
    first_ns: int | None  # the time of the first chunk
    settled: Checkpoint | None  # every frame before it is in this report or an earlier one
    ended_session: int  # the latest of the source's sessions that it has ended, and whose frames are all reported
    finished: bool
    replaying: bool
    waterfall_rows: list[WaterfallRow]
    failure: str | None  # bad input that a restart would not cure
    crash: str | None  # any other error


class Reading:
    """This reads and decodes one gateway. It sets `news` when it has frames to report, or has finished."""

    def __init__(
        self, gateway: Gateway, fleet: Fleet, checkpoint: Checkpoint | None, dispatch: Dispatch, news: threading.Event
    ) -> None:
        self._gateway = gateway
        self._fleet = fleet
        self._checkpoint = checkpoint
        self._dispatch = dispatch
        self._news = news
        plan = gateway.plan.cooperating() if fleet.combine else gateway.plan
        self._stream = GatewayStream(gateway.name, plan, self._engine)
        self._receivers: list[ClusterReceiver] = []
        self.inbox = Inbox(gateway.name)
        self._feed: Feed | Inbox = self.inbox  # until its source is open, if it has one
        self.stopping = False
        self.limit_s = math.inf  # the time past which a replay should not hurry
        self._reached_s = self._unhurried_s = 0.0  # the stream's time, and when real time would bring its next shard
        self._outbox: queue.Queue[Batch] = queue.Queue(_QUEUED_BATCHES)
        self._updates: deque[StreamUpdate] = deque()  # they go with the next report, and hasten none
        self._waterfall_rows: deque[WaterfallRow] = deque(maxlen=_QUEUED_WATERFALL_ROWS)
        self._ended_session = -1
        self._wants_shard = self._replaying = self._finished = False
        self._error: Exception | None = None
        self._first_ns: int | None = None
        self._settled: Checkpoint | None = None

    @property
    def has_news(self) -> bool:
        return self._finished or not self._outbox.empty()

    @property
    def core(self) -> Core | None:
        """Return where its latest shard went."""
        return self._receivers[-1].core if self._receivers else None

    def ask_for_shard(self) -> None:
        """Have the samples that have come so far sent to the workers."""
        self._wants_shard = True
        self._ask()

    def report(self) -> Report:
        # These are read first, so that the frames which they cover are in the outbox by now.
        finished = self._finished
        settled = self._settled
        ended_session = self._ended_session
        batch = Batch()
        while not self._outbox.empty():
            batch += self._outbox.get()
        batch.updates = join_updates([self._updates.popleft() for _ in range(len(self._updates))])
        error = self._error if finished else None
        is_input = isinstance(error, InputError | OSError)
        return Report(
            batch=batch,
            health=self._feed.health(),
            silent_s=self._feed.silent_s,
            first_ns=self._first_ns,
            settled=settled,
            ended_session=ended_session,
            finished=finished,
            replaying=self._replaying,
            waterfall_rows=[self._waterfall_rows.popleft() for _ in range(len(self._waterfall_rows))],
            failure=str(error) if is_input else None,
            crash=repr(error) if error and not is_input else None,
        )

    def _ask(self) -> None:
        self._dispatch.rounds.ask(self._step)

    def _engine(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> ClusterReceiver:
        self._dispatch.rounds.step_aside()  # its filters may have to be compiled
        receiver = ClusterReceiver(self._dispatch, rate_hz, channels, start_sample, self._gateway.name, self._ask)
        self._receivers = [*(other for other in self._receivers if not other.finished), receiver]
        return receiver

    def _step(self) -> None:
        is_last = not self._finished  # unless it proves to have more to read
        try:
            is_last = is_last and not self._advance()
        except Exception as error:  # passed on by `report`
            self._error = error
            self._dispatch.rounds.step_aside()
            for part in (self._feed, *self._receivers):
                part.close()
        finally:
            if is_last:
                self._finished = True
                self._news.set()

    def _advance(self) -> bool:
        """Send what is due, and post what has come back. Return whether the source has more."""
        self._open_or_close()
        for chunk in self._take():
            self._push(chunk)
        self._post(self._stream.poll())
        if not self._feed.ended:
            return True
        self._drain()
        self._post(self._stream.finish())
        return False

    def _open_or_close(self) -> None:
        if (source := self._gateway.source) and self._feed is self.inbox:
            self._dispatch.rounds.step_aside()
            sizes_bytes = self._fleet.queue_mib << 20, self._dispatch.shard_bytes // 2
            self._feed = Feed(self._gateway.name, source, self._checkpoint, *sizes_bytes, on_plenty=self._ask)
        if self.stopping:
            self._dispatch.rounds.step_aside()
            self._feed.close()

    def _take(self) -> list[Chunk]:
        """Return a shard's chunks if one is due. A replay that is far ahead of the others is slowed to real time."""
        is_backlog = self._feed.plenty
        is_ahead = self._replaying and self._reached_s > self.limit_s and time.monotonic() < self._unhurried_s
        if not (self._wants_shard or is_backlog) or (is_ahead and not self.stopping):
            return []
        self._wants_shard = False
        self._replaying = is_backlog and (self._gateway.source is None or self._gateway.source.can_wait)
        if is_backlog:
            self._dispatch.rounds.step_aside()
            self._ask()
        if chunks := self._feed.take():
            self._first_ns = chunks[0].time_ns if self._first_ns is None else self._first_ns
            self._reached_s = (chunks[-1].time_ns or 0) / 1e9 + chunks[-1].duration_s
            shard_s = sum(chunk.duration_s for chunk in chunks if chunk.run.stream == chunks[0].run.stream)
            self._unhurried_s = time.monotonic() + shard_s - self._fleet.shard_s
        return chunks

    def _push(self, chunk: Chunk) -> None:
        if not len(chunk.samples):
            self._drain()
        if self._fleet.waterfalls and (drawn := waterfall_row(chunk)):
            self._waterfall_rows.append(drawn)
        try:
            self._post(self._stream.push(chunk, self._feed.behind))
        except InputError as error:  # it may yet be retuned
            self._feed.rejects.add(error)
        if not len(chunk.samples):
            self._ended_session = chunk.run.session

    def _drain(self) -> None:
        """Before a stream ends, bring out its backlog's frames as they come, since there may not be time for all."""
        self._post(self._stream.poll())
        while awaited := [result for receiver in self._receivers for result in receiver.awaited]:
            self._dispatch.wait_for_any(awaited)
            self._post(self._stream.poll())

    def _post(self, batch: Batch) -> None:
        self._updates += batch.updates
        if batch:
            if self._outbox.full():
                self._dispatch.rounds.step_aside()
            self._outbox.put(replace(batch, updates=[]))
            self._news.set()
        if settled := self._stream.settled():
            time_ns, position, session = settled
            self._settled = Checkpoint(position, time_ns, time.time_ns(), session)
