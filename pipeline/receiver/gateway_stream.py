"""One gateway's chunks in, its named and timed receptions out. A gap starts a fresh receiver."""

import bisect
from collections.abc import Callable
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
    Reception,
    Run,
    to_time,
)

from .clock_search import ClockSearch
from .engine import Engine, MakeEngine
from .gaps import GapLog
from .local import Receiver

_TIME_STEP_NS = 2000  # a chunk whose time is off by more than this gets a mark of its own
_MARKS_KEPT = 8192  # minutes of a stream, which is longer than any frame waits
_NO_SAMPLES = np.zeros(0, np.complex64)


@dataclass(slots=True)
class _Stream:
    run: Run
    engine: Engine | None  # None if no channel lies in it
    stop: int
    ended: bool = False
    marks: list[tuple[int, int]] = field(default_factory=list)  # position and time

    def time_ns(self, position: float) -> int | None:
        if not self.marks:
            return None
        at, time_ns = self.marks[max(bisect.bisect(self.marks, position, key=lambda mark: mark[0]) - 1, 0)]
        return time_ns + round((position - at) / self.run.rate_hz * 1e9)

    def mark(self, chunk: Chunk) -> None:
        expected_ns = self.time_ns(chunk.position)
        if chunk.time_ns is not None and (expected_ns is None or abs(chunk.time_ns - expected_ns) > _TIME_STEP_NS):
            self.marks.append((chunk.position, chunk.time_ns))
            del self.marks[:-_MARKS_KEPT]


class GatewayStream:
    """`engine` is called for each run."""

    def __init__(self, name: str, plan: ChannelPlan, engine: MakeEngine = Receiver) -> None:
        self._name, self._plan, self.clock = name, plan, ClockSearch(name, engine)
        self._streams: dict[tuple[float, float | None], _Stream] = {}
        self._duplicates, self._session = DuplicateFilter(), 0
        self._gap_log = GapLog(name)

    def push(self, chunk: Chunk, skip_retries: bool = False) -> Batch:
        """If the chunk does not suit the plan, this raises InputError and changes nothing."""
        batch, stream, restarted = Batch(), self._streams.get(chunk.stream), chunk.run.session != self._session
        broken = stream is not None and (stream.run != chunk.run or stream.stop != chunk.position)
        if not len(chunk.samples):
            batch += self.finish()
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
            batch += self.finish()
            self._duplicates, self._session, self._streams, stream = DuplicateFilter(), chunk.run.session, {}, None
        if stream is None or fresh:
            if stream and stream.engine:
                batch += self._stamp(stream.engine.finish(), stream)
            stream = self._streams[chunk.stream] = _Stream(chunk.run, engine, chunk.position)
        stream.mark(chunk)
        stream.stop = chunk.stop
        if stream.engine:
            batch += self._stamp(stream.engine.push(chunk.samples, skip_retries), stream)
        return batch

    def settled(self) -> tuple[int, int, int] | None:
        """The time, the position and the session before which every frame has been given out. None without a time."""
        places = []
        for stream in self._streams.values():
            position = int(min(stream.engine.settled, stream.stop)) if stream.engine else stream.stop
            if (time_ns := stream.time_ns(position)) is not None:
                places.append((time_ns, position, stream.run.session))
        return min(places, default=None)

    def poll(self) -> Batch:
        """What has become ready since the last chunk."""
        return self._from_each(lambda engine: engine.push(_NO_SAMPLES))

    def finish(self) -> Batch:
        batch = self._from_each(lambda engine: engine.finish())
        for stream in self._streams.values():  # they are kept, to measure the gap if more comes
            stream.engine, stream.ended = None, True
        self.clock.say()
        return batch

    def _from_each(self, ask: Callable[[Engine], Batch]) -> Batch:
        batch = Batch()
        for stream in self._streams.values():
            if stream.engine:
                batch += self._stamp(ask(stream.engine), stream)
        return batch

    def _gaps(self, stream: _Stream, chunk: Chunk) -> list[Gap]:
        began_ns, restarted = stream.time_ns(stream.stop), stream.run.session != chunk.run.session
        duration_s = chunk.lost_s or (chunk.position - stream.stop) / chunk.run.rate_hz
        if began_ns is not None and chunk.time_ns is not None:
            duration_s = (chunk.time_ns - began_ns) / 1e9
            if chunk.lost_s and not restarted:
                began_ns, duration_s = chunk.time_ns - round(chunk.lost_s * 1e9), chunk.lost_s
        if duration_s <= 1e-6 and not restarted:  # only retuned
            return []
        cause = "restart" if restarted and not chunk.lost_s else "shed" if chunk.shed else "lost"
        return self._gap_log.note(began_ns, max(duration_s, chunk.lost_s * restarted), cause)

    def _stamp(self, batch: Batch, stream: _Stream) -> Batch:
        run = stream.run
        sdr_rate_hz = run.sdr_rate_hz or run.rate_hz

        def stamped(heard: Reception) -> Reception:
            time_ns = stream.time_ns(heard.sample)
            return replace(
                heard,
                gateway=self._name,
                time=None if time_ns is None else to_time(time_ns),
                offset_hz=round(heard.offset_hz + run.shift_hz, 3),
                sample=round(heard.sample * sdr_rate_hz / run.rate_hz, 3),
                sync_sample=round(heard.sync_sample * sdr_rate_hz / run.rate_hz, 3),
            )

        failures = [replace(failure, reception=stamped(failure.reception)) for failure in batch.failures]
        receptions, stop = list(map(stamped, batch.receptions)), stream.stop * sdr_rate_hz / run.rate_hz
        for index, failure in enumerate(failures):
            if failure.reason in DAMAGED and end_sample(failure.reception, sdr_rate_hz) > stop:
                failures[index] = replace(failure, reason="cut")
                receptions = [heard for heard in receptions if heard != failure.reception]
        skipped = ((stream.time_ns(first), (stop - first) / run.rate_hz) for first, stop in batch.skipped)
        gaps = [gap for began_ns, duration_s in skipped for gap in self._gap_log.note(began_ns, duration_s, "error")]
        return self._duplicates(Batch(receptions, failures, gaps), sdr_rate_hz)
