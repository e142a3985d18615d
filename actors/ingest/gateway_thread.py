"""One gateway's thread in an ingest actor. It reads, channelises, and drives that gateway's routes."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent import futures
from dataclasses import dataclass, replace

from lzn.actors.engine.cluster_receiver import ClusterReceiver
from lzn.actors.engine.dispatch import Dispatch
from lzn.actors.engine.routes import Done
from lzn.actors.fleet import Fleet, Gateway
from lzn.ingest.link.inbox import Inbox
from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.ingest.live.chunks import Chunks
from lzn.ingest.live.feed import Feed
from lzn.ingest.live.health import Health
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Batch, Channel, Chunk, InputError, StreamUpdate, join_updates
from lzn.sinks.web.waterfall import WaterfallRow, waterfall_row

_RESULT_WAIT_S = 0.1  # before the queue is looked at again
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


class GatewayThread:
    """This thread reads and decodes one gateway. It sets `news` when it has frames to report, or has finished."""

    def __init__(
        self, gateway: Gateway, fleet: Fleet, checkpoint: Checkpoint | None, dispatch: Dispatch, news: threading.Event
    ) -> None:
        self._gateway = gateway
        self._fleet = fleet
        self._checkpoint = checkpoint
        self._dispatch = dispatch
        self._news = news
        self.inbox = Inbox(gateway.name)  # used only if it dials in
        self.stopping = False
        self.limit_s = math.inf  # the time past which a replay should not hurry
        self._outbox: queue.Queue[Batch] = queue.Queue(_QUEUED_BATCHES)
        self._updates: deque[StreamUpdate] = deque()  # they go with the next report, and hasten none
        self._waterfall_rows: deque[WaterfallRow] = deque(maxlen=_QUEUED_WATERFALL_ROWS)
        self._ended_session = -1
        self._backlogged = False
        self._finished = False
        self._feed: Feed | Inbox | None = None
        self._error: Exception | None = None
        self._first_ns: int | None = None
        self._settled: Checkpoint | None = None
        self._receivers: list[ClusterReceiver] = []
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def has_news(self) -> bool:
        return self._finished or not self._outbox.empty()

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
            health=self._feed.health() if self._feed else Health(),
            silent_s=self._feed.silent_s if self._feed else 0.0,
            first_ns=self._first_ns,
            settled=settled,
            ended_session=ended_session,
            finished=finished,
            replaying=self._replaying,
            waterfall_rows=[self._waterfall_rows.popleft() for _ in range(len(self._waterfall_rows))],
            failure=str(error) if is_input else None,
            crash=repr(error) if error and not is_input else None,
        )

    def _engine(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> ClusterReceiver:
        receiver = ClusterReceiver(self._dispatch, rate_hz, channels, start_sample, self._gateway.name)
        self._receivers = [*(other for other in self._receivers if not other.finished), receiver]
        return receiver

    def _run(self) -> None:
        name = self._gateway.name
        source = self._gateway.source
        plan = self._gateway.plan
        try:
            sizes_bytes = self._fleet.queue_mib << 20, self._dispatch.shard_bytes // 2
            self._feed = feed = Feed(name, source, self._checkpoint, *sizes_bytes) if source else self.inbox
            stream = GatewayStream(name, plan.cooperating() if self._fleet.combine else plan, self._engine)
            for chunk, batch in stream.drive(self._shards(feed), feed.rejects.add):  # it may yet be retuned
                self._post(batch, stream)
                if chunk and not len(chunk.samples):
                    self._ended_session = chunk.run.session
        except Exception as error:  # passed on by `report`
            self._error = error
            self._dispatch.turns.give_up()
            for part in (*self._receivers, *filter(None, [self._feed])):
                part.close()
        finally:
            self._dispatch.turns.give_up()
            self._finished = True
            self._news.set()

    def _shards(self, feed: Feed | Inbox) -> Chunks:
        """Give the source's chunks, gathered into shards, and None whenever workers have results."""
        shard_s = self._fleet.shard_s
        turns = self._dispatch.turns
        while not feed.ended:
            if self.stopping:
                with turns.waiting():
                    feed.close()
            now_s = time.monotonic()
            due_s = now_s + (self._dispatch.phase * shard_s - now_s) % shard_s
            turns.give_up()
            while (left_s := due_s - time.monotonic()) > 0 and not feed.plenty:
                pending = [result for result in self._awaited if not result.done()]
                if any(receiver.has_work for receiver in self._receivers):
                    turns.take()
                    yield None, False
                    turns.give_up()
                elif pending:
                    self._dispatch.wait_for_any(pending, min(left_s, _RESULT_WAIT_S))
                else:
                    break
            self._backlogged = feed.plenty
            feed.wait(max(due_s - time.monotonic(), 0))
            if not feed.plenty:  # a backlog is worked on beside the others, since it takes long
                turns.take()
            chunks = feed.take(0)
            if chunks and self._first_ns is None:
                self._first_ns = chunks[0].time_ns
            for chunk in chunks:
                yield from self._hold_back(chunk) if len(chunk.samples) else self._drain()
                if self._fleet.waterfalls and (drawn := waterfall_row(chunk)):
                    self._waterfall_rows.append(drawn)
                yield chunk, feed.behind
            yield None, False
        yield from self._drain()

    def _drain(self) -> Chunks:
        """Before a stream ends, bring out its backlog's frames as they come, since there may not be time for all."""
        yield None, False
        while self._awaited:
            yield from self._results(_RESULT_WAIT_S)

    @property
    def _awaited(self) -> list[futures.Future[Done]]:
        return [result for receiver in self._receivers for result in receiver.awaited]

    @property
    def _replaying(self) -> bool:
        return self._backlogged and (self._gateway.source is None or self._gateway.source.can_wait)

    def _hold_back(self, chunk: Chunk) -> Chunks:
        """Slow down a replay that is far ahead of the others, but never to less than real time."""
        due_s = time.monotonic() + chunk.duration_s
        while (
            self._replaying
            and (chunk.time_ns or 0) / 1e9 > self.limit_s
            and not self.stopping
            and time.monotonic() < due_s
        ):
            yield from self._results(min(_RESULT_WAIT_S, chunk.duration_s))

    def _results(self, wait_s: float) -> Chunks:
        if not (awaited := self._awaited):
            with self._dispatch.turns.waiting():
                time.sleep(wait_s)
        elif self._dispatch.wait_for_any(awaited, wait_s):
            yield None, False

    def _post(self, batch: Batch, stream: GatewayStream) -> None:
        self._updates += batch.updates
        if batch:
            with self._dispatch.turns.waiting():
                self._outbox.put(replace(batch, updates=[]))
            self._news.set()
        if settled := stream.settled():
            time_ns, position, session = settled
            self._settled = Checkpoint(position, time_ns, time.time_ns(), session)
