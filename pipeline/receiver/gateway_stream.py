"""One gateway's chunks in, its named and timed receptions out. A gap starts a fresh receiver."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lzn.pipeline.deduplicate.within_gateway import DuplicateFilter, end_sample
from lzn.pipeline.records import (
    DAMAGED,
    MAX_CHANNELS,
    Batch,
    ChannelPlan,
    Chunk,
    Gap,
    InputError,
    Run,
    StreamUpdate,
    Timebase,
)

from .clock_search import ClockSearch
from .engine import Engine, MakeEngine
from .gaps import GapLog
from .joining import Joiner
from .local import Receiver

_NO_SAMPLES = np.zeros(0, np.complex64)


@dataclass(slots=True)
class _Stream(Timebase):
    engine: Engine | None = None  # None if no channel lies in it
    stop: int = 0
    ended: bool = False
    unsent: list[tuple[int, int]] = field(default_factory=list)  # timestamps that no update has carried yet


class GatewayStream:
    """This decodes one gateway's chunks. It calls `engine` to make a receiver for each run."""

    def __init__(self, name: str, plan: ChannelPlan, engine: MakeEngine = Receiver) -> None:
        self._name = name
        self._plan = plan
        self.clock = ClockSearch(name, engine)
        self._streams: dict[Hashable, _Stream] = {}
        self._joiner = Joiner()
        self._singles: dict[Run, _Stream] = {}  # the channels that are sent singly, as they were before joining
        self._is_scan = any(channel.guessed for channel in plan.channels)
        self._duplicates = DuplicateFilter(self._is_scan)
        self._session = 0
        self._gap_log = GapLog(name)
        self._cooperates = any(channel.cooperates for channel in plan.channels)

    def drive(
        self, chunks: Iterable[tuple[Chunk | None, bool]], reject: Callable[[InputError], None] | None = None
    ) -> Iterator[tuple[Chunk | None, Batch]]:
        """Decode a source to its end, and give each chunk with what came out after it.

        The source gives None while it pauses, and says with each chunk whether to skip retries. A chunk that does not
        suit the plan is an error, unless it can be given to `reject`.
        """
        for chunk, skip_retries in chunks:
            try:
                batch = self.push(chunk, skip_retries) if chunk else self.poll()
            except InputError as error:
                if reject is None:
                    raise
                reject(error)
            else:
                yield chunk, batch
        yield None, self.finish()

    def push(self, chunk: Chunk, skip_retries: bool = False) -> Batch:
        """Decode one chunk, and return what is ready.

        If the chunk does not suit the plan, this raises InputError and changes nothing.
        """
        batch = Batch(gaps=self._follow_single_channel(chunk)) if chunk.run.bandwidth_hz else Batch()
        for joined in self._joiner.push(chunk):
            batch += self._decode(joined, skip_retries)
        return batch

    def _follow_single_channel(self, chunk: Chunk) -> list[Gap]:
        """Check a channel against the plan, and return what it has lost. Once it is joined, neither could be told."""
        before = self._singles.get(chunk.run)
        if before is None:
            self._plan.place(chunk.run)
            if len(self._singles) > 2 * MAX_CHANNELS:
                del self._singles[next(iter(self._singles))]
        timestamps = [] if chunk.time_ns is None else [(chunk.position, chunk.time_ns)]
        self._singles[chunk.run] = _Stream(chunk.run, timestamps, stop=chunk.stop)
        is_joined = chunk.run.stream not in self._streams
        return self._gaps(before, chunk) if before and is_joined and chunk.position > before.stop else []

    def _decode(self, chunk: Chunk, skip_retries: bool) -> Batch:
        batch = Batch()
        stream = self._streams.get(chunk.run.stream)
        restarted = chunk.run.session != self._session
        broken = stream is not None and (stream.run != chunk.run or stream.stop != chunk.position)
        if not len(chunk.samples):
            batch += self._finish_engines()
            if stream and not restarted and chunk.position > stream.stop:  # its last messages were lost
                batch.gaps += self._gaps(stream, chunk)
                stream.stop = chunk.position
            return batch
        fresh = stream is None or broken or stream.ended
        channels = self._plan.place(chunk.run) if fresh else []
        if stream is None and not restarted and len(self._streams) >= MAX_CHANNELS:
            raise InputError(f"more than {MAX_CHANNELS} channels: send fewer")
        engine = self.clock.engine(chunk.run.rate_hz, channels, chunk.position) if channels else None
        before = stream or (next(iter(self._streams.values()), None) if restarted else None)
        if before and (broken or restarted or chunk.lost_s):
            batch.gaps += self._gaps(before, chunk)
        if restarted:  # positions start again, and the channels may be others
            batch += self._finish_engines()
            self._duplicates = DuplicateFilter(self._is_scan)
            self._session = chunk.run.session
            self._streams = {}
            stream = None
        if stream is None or fresh:
            if stream and stream.engine:
                batch += self._stamp(stream.engine.finish(), stream, stream.stop)
            stream = self._streams[chunk.run.stream] = _Stream(chunk.run, engine=engine)
        if chunk.time_ns is not None and stream.add(chunk.position, chunk.time_ns) and self._cooperates:
            stream.unsent.append(stream.timestamps[-1])
        stream.stop = chunk.stop
        if stream.engine:
            batch += self._stamp(stream.engine.push(chunk.samples, skip_retries), stream)
        return batch

    def settled(self) -> tuple[int, int, int] | None:
        """Return the time, the position and the session before which every frame has been given out.

        Return None if the stream has no time.
        """
        places = []
        running = [stream for stream in self._streams.values() if not stream.ended]
        for stream in running or self._streams.values():
            position = int(min(stream.engine.settled, stream.stop)) if stream.engine else stream.stop
            if (time_ns := stream.time_ns(position)) is not None:
                places.append((time_ns, position, stream.run.session))
        return min(places, default=None)

    def poll(self) -> Batch:
        """Return what has become ready since the last chunk."""
        return self._from_each(lambda engine: engine.push(_NO_SAMPLES))

    def finish(self) -> Batch:
        batch = Batch()
        for joined in self._joiner.flush():
            batch += self._decode(joined, skip_retries=False)
        batch += self._finish_engines()
        return batch

    def _finish_engines(self) -> Batch:
        batch = self._from_each(lambda engine: engine.finish(), math.inf)
        for stream in self._streams.values():  # they are kept, to measure the gap if more comes
            stream.engine = None
            stream.ended = True
        self.clock.say()
        return batch

    def _from_each(self, ask: Callable[[Engine], Batch], settled: float | None = None) -> Batch:
        batch = Batch()
        for stream in self._streams.values():
            if stream.engine:
                batch += self._stamp(ask(stream.engine), stream, settled)
        return batch

    def _gaps(self, stream: _Stream, chunk: Chunk) -> list[Gap]:
        began_ns = stream.time_ns(stream.stop)
        restarted = stream.run.session != chunk.run.session
        duration_s = chunk.lost_s or (chunk.position - stream.stop) / chunk.run.rate_hz
        if began_ns is not None and chunk.time_ns is not None:
            duration_s = (chunk.time_ns - began_ns) / 1e9
            if chunk.lost_s and not restarted:
                began_ns = chunk.time_ns - round(chunk.lost_s * 1e9)
                duration_s = chunk.lost_s
        if duration_s <= 1e-6 and not restarted:  # only retuned
            return []
        cause = "restart" if restarted and not chunk.lost_s else "shed" if chunk.shed else "lost"
        return self._gap_log.note(began_ns, max(duration_s, chunk.lost_s * restarted), cause)

    def _stamp(self, batch: Batch, stream: _Stream, settled: float | None = None) -> Batch:
        """Give a batch its gateway and its times. `settled` is given for an engine that has finished."""
        run = stream.run
        sdr_rate_hz = run.sdr_rate_hz or run.rate_hz
        stamped = functools.partial(stream.stamp, gateway=self._name)
        failures = [replace(failure, reception=stamped(failure.reception)) for failure in batch.failures]
        receptions = list(map(stamped, batch.receptions))
        stop = stream.stop * sdr_rate_hz / run.rate_hz
        for index, failure in enumerate(failures):
            if failure.reason in DAMAGED and end_sample(failure.reception, sdr_rate_hz) > stop:
                failures[index] = replace(failure, reason="cut")
                receptions = [heard for heard in receptions if heard != failure.reception]
        skipped = ((stream.time_ns(first), (stop - first) / run.rate_hz) for first, stop in batch.skipped)
        gaps = [gap for began_ns, duration_s in skipped for gap in self._gap_log.note(began_ns, duration_s, "error")]
        updates = [self._update(batch, stream, settled)] if self._cooperates else []
        return self._duplicates(Batch(receptions, failures, gaps, updates=updates), sdr_rate_hz)

    def _update(self, batch: Batch, stream: _Stream, settled: float | None) -> StreamUpdate:
        assert stream.engine is not None
        decoded = [heard for heard in batch.receptions if heard.crc != "bad"]
        decoded += [failure.reception for failure in batch.failures if failure.reason == "sync word"]
        timestamps = stream.unsent or stream.timestamps[-1:]
        stream.unsent = []
        settled = min(stream.engine.settled, stream.stop) if settled is None else settled
        return StreamUpdate(self._name, stream.run, timestamps, batch.clues, decoded, settled)
