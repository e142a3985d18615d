"""What a gateway that decodes for itself does for its neighbours: it tells its clues, and keeps samples for a while."""

import math
import struct
from collections import deque
from collections.abc import Iterable

import numpy as np

from lzn.ingest.link import messages as m
from lzn.ingest.link.reports import pack_hints, to_heard, to_preamble
from lzn.ingest.packing import NoiseFloor, pack_samples
from lzn.pipeline.records import (
    Channel,
    Clue,
    Hints,
    Lead,
    Run,
    SampleRef,
    Samples,
    StreamUpdate,
    join_updates,
    silence,
)

_KEPT_S, _KEPT_BYTES = 40.0, 1 << 27
_MOST_ANSWERED_SAMPLES = 1 << 15
_MOST_LISTED = 400
_LARGEST_HALF = 3e4  # to which samples are scaled, so that half-precision floats hold the noise beside them too


class _History:
    """This holds one channel's latest samples, at half precision."""

    def __init__(self, ref: SampleRef) -> None:
        self.channel = ref.channel
        self.ratio = ref.ratio
        self.stop = ref.first
        self.floor = NoiseFloor()
        self._parts: deque[tuple[int, int, float, np.ndarray]] = deque()

    @property
    def first(self) -> int:
        return self._parts[0][0] if self._parts else self.stop

    def append(self, ref: SampleRef, most_samples: float) -> None:
        if ref.stop > ref.first:
            parts = np.ascontiguousarray(ref.load()).view(np.float32)
            scale = max(float(np.abs(parts).max()), 1e-30) / _LARGEST_HALF
            self._parts.append((ref.first, ref.stop, scale, (parts / np.float32(scale)).astype(np.float16)))
            self.stop = ref.stop
        while self._parts and self._parts[0][1] < self.stop - most_samples:
            self._parts.popleft()

    def between(self, first: int, stop: int) -> Samples:
        samples = silence(stop - first, self.channel.antennas)
        for start, end, scale, halves in self._parts:
            if start < stop and first < end:
                part = (halves.astype(np.float32) * np.float32(scale)).view(np.complex64)[
                    max(first - start, 0) : stop - start
                ]
                samples[max(start - first, 0) :][: len(part)] = part
        return samples


class Helper:
    """This gathers the updates of one stream until they are sent to the service."""

    def __init__(self) -> None:
        self._run: Run | None = None
        self._histories: dict[tuple[float, float], _History] = {}
        self._unsent: list[StreamUpdate] = []

    @property
    def has_news(self) -> bool:
        return any(one.decoded or any(isinstance(clue, Lead) for clue in one.clues) for one in self._unsent)

    def take(self, updates: Iterable[StreamUpdate]) -> None:
        for update in (one for one in updates if not one.run.bandwidth_hz):
            if update.run != self._run:
                self._run = update.run
                self._histories = {}
                self._unsent = []
            refs = [clue for clue in update.clues if isinstance(clue, SampleRef)]
            for ref in (one for one in refs if _place(one.channel) not in self._histories):
                self._histories[_place(ref.channel)] = _History(ref)
            bytes_per_s = sum(
                4 * one.ratio * update.run.rate_hz * update.run.antennas for one in self._histories.values()
            )
            for ref in refs:
                kept_s = min(_KEPT_S, _KEPT_BYTES / bytes_per_s)
                self._histories[_place(ref.channel)].append(ref, kept_s * ref.ratio * update.run.rate_hz)
            others: list[Clue] = [
                clue
                for clue in update.clues
                if not isinstance(clue, SampleRef) and _place(clue.channel) in self._histories
            ]
            self._unsent.append(
                StreamUpdate(update.gateway, update.run, update.timestamps, others, update.decoded, update.settled)
            )

    def tell(
        self, with_hints: bool, shift_ns: int, uplink_bytes: float, spare_bytes: float
    ) -> tuple[m.Clues, bytes] | None:
        """Return what has gathered as a message and its body."""
        unsent = join_updates(self._unsent)
        self._unsent = []
        if not (unsent and self._histories):
            return None
        (update,) = unsent
        run = update.run
        numbers = {place: number for number, place in enumerate(self._histories)}
        clues = [(numbers[_place(clue.channel)], clue) for clue in update.clues]
        kept = [m.Kept(*place, round(one.ratio, 12), one.first, one.stop) for place, one in self._histories.items()]
        message = m.Clues(
            stream=m.Stream(run.rate_hz, run.center_hz, run.session, run.antennas, run.real),
            timestamps=update.timestamps[-_MOST_LISTED:],
            shift_ns=shift_ns,
            kept=kept,
            settled=None if update.settled == math.inf else round(update.settled),
            decoded=[to_heard(heard) for heard in update.decoded][-_MOST_LISTED:],
            leads=[to_preamble(clue, number) for number, clue in clues if isinstance(clue, Lead)][-_MOST_LISTED:],
            uplink_bytes=int(uplink_bytes),
            spare_bytes=int(spare_bytes),
        )
        return message, pack_hints(
            ((n, clue.rows) for n, clue in clues if with_hints and isinstance(clue, Hints)), kept
        )

    def answer(self, asked: m.Excerpted) -> bytes:
        """Return the samples, packed, or nothing if it does not have them."""
        histories = list(self._histories.values())
        if not (self._run and self._run.session == asked.session and asked.channel < len(histories)):
            return b""
        history = histories[asked.channel]
        count = asked.stop - asked.first
        if not (0 < count <= _MOST_ANSWERED_SAMPLES and history.first < asked.stop and asked.first < history.stop):
            return b""
        samples = history.between(asked.first, asked.stop)
        step, packed = pack_samples(samples, history.floor.deviation(samples))
        return struct.pack("<f", step) + packed


def _place(channel: Channel) -> tuple[float, float]:
    return channel.offset_hz, channel.bandwidth_hz
