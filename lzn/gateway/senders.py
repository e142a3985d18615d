"""The two things that a gateway can send: its samples, or the frames that it has decoded from them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from lzn.ingest.link import messages as m
from lzn.ingest.link.caller import join_messages
from lzn.ingest.link.codec import encode
from lzn.ingest.link.dialler import Dialler
from lzn.ingest.link.reports import to_report
from lzn.ingest.link.uplink import Uplink
from lzn.ingest.live.wall_clock import now_ns
from lzn.pipeline.receiver.failure_budget import FailureBudget
from lzn.pipeline.records import Batch, Channel, Chunk, Samples, to_ns
from lzn.sinks.web.waterfall import BINS, waterfall_row

from .helping import Helper
from .samples import PackedSamples, PlainSamples

_ITEM_BYTES, _REPORTED = 1 << 20, 100  # beyond which another item is begun
_STRIP_S = 0.125

#: It spools an item, given its kind, its first and last time, and its body.
Keep = Callable[[int, int, int, bytes], None]


class Sender(Protocol):
    def take(self, chunk: Chunk | None, batch: Batch, shift_ns: int) -> None:
        """Take a chunk and what the receiver made of it. `shift_ns` corrects their times."""

    def finish(self, last: Chunk | None, shift_ns: int) -> None: ...


class NoEngine:
    """It stands in for the receiver where the service decodes, so that the gateway still finds its own gaps."""

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self.settled: float = start_sample

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        return Batch()

    def finish(self) -> Batch:
        return Batch()


class SampleSender:
    def __init__(self, samples: PlainSamples | PackedSamples, keep: Keep) -> None:
        self._samples = samples
        self._keep = keep

    def take(self, chunk: Chunk | None, batch: Batch, shift_ns: int) -> None:
        parts = list[bytes]()
        size_bytes = 0
        for index, one in enumerate(chunks := self._samples.cut(chunk) if chunk else []):
            parts.append(self._samples.packer(one))
            size_bytes += len(parts[-1])
            if size_bytes > _ITEM_BYTES or index == len(chunks) - 1:
                first_ns = min(one.time_ns or 0 for one in chunks)
                stop_ns = max(one.ending().time_ns or 0 for one in chunks)
                self._keep(m.SAMPLES, first_ns, stop_ns, join_messages(parts))
                parts = []
                size_bytes = 0

    def finish(self, last: Chunk | None, shift_ns: int) -> None:
        if last and len(last.samples):
            self.take(last.ending(), Batch(), shift_ns)


class FrameSender:
    def __init__(self, uplink: Uplink, dialler: Dialler, keep: Keep) -> None:
        self._uplink = uplink
        self._lock = dialler.lock
        self._keep = keep
        self._budget = FailureBudget()
        self._helper = Helper()
        self._sent_s = self._undrawn_s = 0.0

    def take(self, chunk: Chunk | None, batch: Batch, shift_ns: int) -> None:
        for first in range(0, len(batch.receptions), _REPORTED):
            self._report(Batch(batch.receptions[first : first + _REPORTED]))
        self._report(Batch(failures=list(self._budget.admit(batch.failures))[:_REPORTED]))
        self._helper.take(batch.updates)
        wishes = self._uplink.wishes
        if time.monotonic() > self._sent_s + (wishes.pace_s if wishes.hints or self._helper.has_news else m.BEAT_S):
            self._tell(shift_ns)
        while self._uplink.requests:
            with self._lock:
                asked = self._uplink.requests.popleft() if self._uplink.requests else None
            body = self._helper.answer(asked) if asked else b""
            with self._lock:
                if asked:
                    self._uplink.answer(asked, body)
        if chunk and wishes.waterfall:
            self._draw(chunk, shift_ns)

    def finish(self, last: Chunk | None, shift_ns: int) -> None:
        self._tell(shift_ns)

    def _report(self, batch: Batch) -> None:
        if heard := [*batch.receptions, *(failure.reception for failure in batch.failures)]:
            starts_ns = [to_ns(one.time) if one.time else 0 for one in heard]
            stop_ns = max(starts_ns) + round(max(one.airtime_s or 0 for one in heard) * 1e9)
            self._keep(m.REPORT, min(starts_ns), stop_ns, encode(to_report(batch)))

    def _tell(self, shift_ns: int) -> None:
        uplink = self._uplink
        self._sent_s = time.monotonic()
        with self._lock:
            spare_bytes = uplink.allowance.spare_bytes(now_ns() / 1e9)
        told = self._helper.tell(uplink.wishes.hints, shift_ns, uplink.allowance.limit_bytes, spare_bytes)
        with self._lock:
            if told and uplink.wishes.clues and not uplink.offer(*told, now_ns()):
                uplink.offer(told[0], b"", now_ns())

    def _draw(self, chunk: Chunk, shift_ns: int) -> None:
        """One column stands for a tenth of a second or more, which takes some 20 kbit/s."""
        self._undrawn_s += chunk.duration_s
        if self._undrawn_s > _STRIP_S and (
            drawn := waterfall_row(replace(chunk, time_ns=(chunk.time_ns or 0) + shift_ns))
        ):
            first_s = drawn.first_s + drawn.duration_s - self._undrawn_s
            column = np.frombuffer(drawn.levels, np.uint8)
            waterfall = m.Waterfall(first_s, self._undrawn_s, *drawn[2:5])
            self._undrawn_s = 0.0
            with self._lock:
                self._uplink.offer(waterfall, column.reshape(-1, BINS).max(axis=0).tobytes(), now_ns())
