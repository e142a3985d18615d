"""A live source, read into a bounded queue."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.source import Source
from lzn.ingest.zeromq.receive import read_zeromq
from lzn.pipeline.records import Chunk, show_hz

from .arrival_clock import ArrivalClock, Checkpoint
from .health import Health
from .kraken import read_kraken
from .pump import Pump
from .reader import Reader, Rejects, log
from .rtl_tcp import read_rtl_tcp
from .soapy import read_soapy
from .wall_clock import now_ns

QUEUE_BYTES = 1 << 27
SHARD_BYTES = 1 << 23
_SHARD_S = 4.0  # a shard grows past SHARD_BYTES only to hold this much signal
_DRAIN_S = 0.5  # for what ZeroMQ has already taken from the sender
_SESSIONS = 1 << 20  # set aside for each recording of an archive
_QUEUE_CHUNKS = 50_000
_JOINED_SAMPLES, _SMALL_SAMPLES = 1 << 18, 1 << 16  # a larger chunk is not worth the copy to join it
_SAME_TIME_NS = 4
_SILENT_S = 10.0
_RATE_WINDOW_S = 6.0
_RATE_TOLERANCE = 0.05


def _read_file(source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Iterator[Chunk | None]:
    """Read a file or a pipe as a live source.

    What has no time of its own starts now. A pipe may have an SDR behind it, which can lose samples.
    """
    recordings = open_recordings(source)
    yield None
    for index, recording in enumerate(recordings):
        piped = recording.n_samples is None
        resumed = checkpoint if checkpoint and not piped else None
        own = resumed if resumed and resumed.session // _SESSIONS == index else None
        clock = ArrivalClock(None if piped else now_ns(), piped, own)
        for chunk in recording.chunks():
            session = chunk.run.session + index * _SESSIONS
            if resumed and (session, chunk.stop) <= (resumed.session, resumed.position):
                continue
            if chunk.time_ns is None:
                time_ns, lost_s = clock.stamp(chunk.position, len(chunk.samples), chunk.run.rate_hz, now_ns())
                chunk = replace(chunk, time_ns=time_ns, lost_s=lost_s or chunk.lost_s)
            yield replace(chunk, run=replace(chunk.run, session=session))


_READERS: dict[str, Reader] = {
    "zmq": read_zeromq,
    "rtl_tcp": read_rtl_tcp,
    "kraken": read_kraken,
    "soapy": read_soapy,
    "file": _read_file,
}


def join_chunks(chunks: list[Chunk]) -> list[Chunk]:
    """Join chunks into fewer and larger ones, in which each stream keeps its order."""
    groups: list[list[Chunk]] = []
    latest: dict[object, list[Chunk]] = {}
    for chunk in chunks:
        group = latest.get(chunk.run)
        follows = group and group[-1].stop == chunk.position and chunk.stop - group[0].position <= _JOINED_SAMPLES
        small = group and all(0 < len(one.samples) <= _SMALL_SAMPLES for one in (chunk, group[-1]))
        if group and follows and small and not chunk.lost_s:
            elapsed_ns = (chunk.position - group[0].position) / chunk.run.rate_hz * 1e9
            if abs((chunk.time_ns or 0) - (group[0].time_ns or 0) - elapsed_ns) < _SAME_TIME_NS:
                group.append(chunk)
                continue
        groups.append([chunk])
        latest[chunk.run] = groups[-1]
    return [replace(g[0], samples=np.concatenate([c.samples for c in g])) if len(g) > 1 else g[0] for g in groups]


class Feed:
    """A feed queues the chunks of one source.

    When the queue is full, a source that can wait does. Otherwise the queue is dropped whole: one long gap costs fewer
    frames than many short ones. A backlog is taken in shards of up to `shard_bytes`, and `on_plenty` is
    called when one is there.
    """

    def __init__(
        self, name: str, source: Source, checkpoint: Checkpoint | None = None, queue_bytes: int = QUEUE_BYTES,
        shard_bytes: int = SHARD_BYTES, read: Reader | None = None, on_plenty: Callable[[], None] = lambda: None,
    ) -> None:  # fmt: skip
        self._name = name
        self._source = source
        self._can_wait = source.can_wait
        self._limit_bytes = queue_bytes
        self._largest_shard_bytes = min(shard_bytes, queue_bytes // (2 if source.can_wait else 4))
        self._shard_bytes = min(SHARD_BYTES, self._largest_shard_bytes)
        self.rejects = Rejects(name)
        self._health = Health(checkpoint=checkpoint)
        self._queue: deque[Chunk] = deque()
        self._queued_bytes = 0
        self._shed = False
        self._room = threading.Condition()
        self._closing = False
        self._drained_s = 0.0
        self._closed = False
        self._rate_error = 0.0
        self._on_plenty = on_plenty
        self._arrived = self._window = (time.monotonic(), 0)  # time, and the count of samples then
        self._said: set[str] = set()
        self._counted: Chunk | None = None  # names the one of its streams whose seconds are counted
        reader = (read or _READERS[source.kind])(source, self.rejects, checkpoint)
        next(reader)  # so that a bad address or key is raised here
        self._pump = Pump(reader, self._accept)

    @property
    def ended(self) -> bool:
        return (self._closed or not self._pump.is_running) and not self._queue and self._pump.error is None

    @property
    def behind(self) -> bool:
        """Tell whether samples will be shed unless the reader hurries."""
        return not self._can_wait and self._queued_bytes > self._limit_bytes / 2

    @property
    def plenty(self) -> bool:
        """Tell whether `take` has all that it would give at once."""
        return self._queued_bytes >= self._shard_bytes

    @property
    def silent_s(self) -> float:
        return 0.0 if self._queue else time.monotonic() - self._arrived[0]

    def health(self) -> Health:
        with self._room:
            first = self._queue[0].run if self._queue else None
            lag_s = sum(chunk.duration_s for chunk in self._queue if chunk.run == first)
        return replace(self._health, lag_s=lag_s, rejected=self.rejects.count)

    def take(self, wait_s: float = 0.0) -> list[Chunk]:
        """Wait for so long, or until a whole shard is there, and return one shard at most."""
        with self._room:
            if wait_s and not self.plenty and self._pump.is_running:
                self._room.wait(wait_s)
        self._pump.draw()
        with self._room:
            taken = []
            floor_bytes = self._queued_bytes - self._shard_bytes
            while self._queue and self._queued_bytes > floor_bytes:
                taken.append(self._queue.popleft())
                self._queued_bytes -= taken[-1].samples.nbytes
            if taken and self._shed:
                taken = [replace(chunk, shed=True) for chunk in taken]
                self._shed = False
            self._room.notify_all()
        if self._pump.error and not taken and not self._queue:
            raise self._pump.error
        if taken and len(taken[0].samples):
            self._health.measure(taken[0])
        return join_chunks(taken)

    def close(self) -> None:
        """Stop reading. What is queued can still be taken."""
        if self._closed:
            return
        with self._room:
            self._closing = True
            self._drained_s = time.monotonic() + _DRAIN_S
            self._room.notify_all()
        self._pump.run_out(3 * _DRAIN_S)  # a pipe may never answer
        self._closed = True

    def _accept(self, chunk: Chunk | None) -> bool:
        """Queue what the reader has yielded, and tell whether it should go on."""
        if chunk:
            if self._source.swap_iq and self._source.kind != "file":  # a recording has done it
                chunk = replace(chunk, samples=chunk.samples.conj())
            wanted_bytes = max(round(8 * _SHARD_S * chunk.run.rate_hz * chunk.run.antennas), SHARD_BYTES)
            self._shard_bytes = min(wanted_bytes, self._largest_shard_bytes)
            for part in chunk.split(self._shard_bytes // 16 // chunk.run.antennas):
                self._put(part)
        self._watch(chunk if chunk and len(chunk.samples) else None)
        return not self._closing or bool(chunk and self._source.kind == "zmq" and time.monotonic() < self._drained_s)

    def _put(self, chunk: Chunk) -> None:
        # A source that can wait needs a queue only to bridge the reader's pauses.
        most_bytes = (2 * self._shard_bytes if self._can_wait else self._limit_bytes) - chunk.samples.nbytes
        with self._room:
            while (self._queued_bytes > most_bytes or len(self._queue) > _QUEUE_CHUNKS) and not self._closing:
                if self._can_wait:
                    self._room.notify_all()
                    self._room.wait()
                else:
                    self._health.shed_s += sum(
                        c.duration_s for c in self._queue if c.run.shift_hz == chunk.run.shift_hz
                    )
                    self._queue.clear()
                    self._queued_bytes = 0
                    self._shed = True
                    self._say(
                        "samples come faster than they are decoded, so some are shed: add cores, "
                        "or narrow --sf or the channels"
                    )
            self._queue.append(chunk)
            self._queued_bytes += chunk.samples.nbytes
            if self.plenty:
                self._room.notify_all()
                self._on_plenty()
        if not len(chunk.samples):
            return
        if self._counted is None or chunk.run.session != self._counted.run.session:
            self._counted = chunk.ending()
        self._health.signal_s += chunk.duration_s * (chunk.run.stream == self._counted.run.stream)
        self._health.samples += len(chunk.samples)
        self._arrived = time.monotonic(), self._health.samples
        self._health.checkpoint = Checkpoint(
            chunk.stop, (chunk.time_ns or 0) + round(chunk.duration_s * 1e9), now_ns(), chunk.run.session
        )

    def _watch(self, chunk: Chunk | None) -> None:
        now_s = time.monotonic()
        began_s, samples = self._window
        if not self._health.samples and now_s > began_s + _SILENT_S:
            self._say(
                f"nothing has come from {self._source.address}: check the address, the socket type and the sender"
            )
        elif chunk is None and now_s > self._arrived[0] + 1 and self._health.samples:
            self._window = (now_s, self._health.samples)
            self._health.rate_hz = 0.0
        elif chunk is not None and self._health.samples == len(chunk.samples):
            self._window = self._arrived
        elif chunk is not None and now_s > began_s + 1:
            self._health.rate_hz = rate_hz = (self._health.samples - samples) / (now_s - began_s)
            if now_s > began_s + _RATE_WINDOW_S:
                self._window = self._arrived
                checkable = not self._can_wait and chunk.run.bandwidth_hz is None
                error, last_error = rate_hz / chunk.run.rate_hz - 1, self._rate_error
                self._rate_error = error  # a stall is slow in one window and fast in the next
                if checkable and error * last_error > 0 and min(abs(error), abs(last_error)) > _RATE_TOLERANCE:
                    measured = show_hz(float(f"{rate_hz:.3g}"))
                    self._say(
                        f"{measured}S/s arrive, not {show_hz(chunk.run.rate_hz)}: check the rate, "
                        "the format and the link"
                    )

    def _say(self, message: str) -> None:
        if (cure := message.rpartition(":")[2]) not in self._said:
            self._said.add(cure)
            log.warning(f"{self._name}: {message}")
