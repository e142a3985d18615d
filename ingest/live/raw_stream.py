"""Give positions and times to bare samples, as GNU Radio's sinks, rtl_tcp and devices deliver them."""

from dataclasses import replace

from lzn.ingest.sample_formats import get_format
from lzn.ingest.source import Source
from lzn.ingest.zeromq.gnuradio_tags import Tagged
from lzn.ingest.zeromq.wire_format import MAX_POSITION
from lzn.pipeline.records import MAX_RATE_HZ, Chunk, InputError, Run, show_hz

from .arrival_clock import ArrivalClock, Checkpoint
from .reader import log
from .wall_clock import now_ns

_SAME = 1e-6  # a radio reports what it could tune to, which is a little off what was asked
_PLAUSIBLE_UTC_S = (1e9, 7e9)  # a radio's own clock often starts at 0
_REALIGN_BYTES = 64


class BareStream:
    def __init__(self, source: Source, checkpoint: Checkpoint | None = None) -> None:
        self.format = replace(get_format(source.format or "cf32"), antennas=source.antennas or 1)
        self._rate_hz = source.rate_hz
        self._center_hz = source.center_hz
        self._clock = ArrivalClock(source.start_ns, not source.can_wait, checkpoint)
        self._position = checkpoint.position if checkpoint else 0
        self._session = 0
        self._rest = b""
        self._whole_messages = 0
        self._interrupted = checkpoint is not None
        self.realigned = 0
        self._source = source
        self._overruled = set[str]()

    def interrupt(self) -> None:
        """The link was down, and an unknown number of samples is gone."""
        self._interrupted = True
        self._rest = b""

    def stays_whole(self, data: memoryview) -> bool:
        """Tell whether it begins and ends between samples."""
        return not self._rest and len(data) % self.format.sample_bytes == 0

    def skip(self, count: int) -> None:
        """Move on by this many samples, which are known to be lost."""
        self._position += count

    def take(self, data: memoryview, hardware_ns: int | None = None) -> Chunk | None:
        """A message may end in the middle of a sample. None if no sample is whole yet."""
        size = self.format.sample_bytes
        self._whole_messages = self._whole_messages + 1 if len(data) % size == 0 else 0
        if self._rest and self._whole_messages * size > _REALIGN_BYTES:
            # This sender keeps samples whole, so the leftover came from a truncated message.
            self._rest, self.realigned = b"", self.realigned + 1
        if self._interrupted:
            self._restart()
        if hardware_ns is not None:
            self._told(self._position, hardware_ns)
        return self._chunk(data)

    def take_tagged(self, message: Tagged) -> Chunk | None:
        """Each item is taken to be one sample."""
        if message.index >= MAX_POSITION or len(message.body) % self.format.sample_bytes:
            raise InputError("a tagged message is truncated, or its items are not whole samples: check the format")
        if message.index < self._position:
            self._restart()
        self._position = message.index
        self._interrupted = False
        match message.tags.get("rx_rate"):
            case (_, float(rate_hz) | int(rate_hz)) if 1e3 <= rate_hz <= MAX_RATE_HZ:
                self._rate_hz = self._tagged("rate", self._source.rate_hz, rate_hz)
        match message.tags.get("rx_freq"):
            case (_, float(center_hz) | int(center_hz)) if 0 < center_hz < 1e12:
                self._center_hz = self._tagged("center", self._source.center_hz, center_hz)
        match message.tags.get("rx_time"):
            case (item, (int(whole_s), float(part_s))) if 0 <= part_s <= 1 and abs(item - message.index) < 1 << 32:
                self._told(item, whole_s * 10**9 + round(part_s * 1e9))
        return self._chunk(message.body)

    def _told(self, position: int, time_ns: int) -> None:
        if _PLAUSIBLE_UTC_S[0] < time_ns / 1e9 < _PLAUSIBLE_UTC_S[1]:
            self._clock.set(position, time_ns)

    def _tagged(self, setting: str, given_hz: float | None, tagged_hz: float) -> float:
        """Choose between a setting that was given and the one in a tag.

        Blocks that decimate or shift pass the radio's tags on unchanged, so what the user gave wins.
        """
        if given_hz and abs(tagged_hz / given_hz - 1) > _SAME and setting not in self._overruled:
            self._overruled.add(setting)
            log.warning(
                f"{self._source.address}: a tag says that the {setting} is {show_hz(tagged_hz)}; using "
                f"{show_hz(given_hz)} as asked"
            )
        return given_hz or float(tagged_hz)

    def _restart(self) -> None:
        self._session = self._session + 1
        self._interrupted = False
        self._clock.interrupt()

    def _chunk(self, data: memoryview) -> Chunk | None:
        if self._rate_hz is None:
            raise InputError("bare samples came, but their rate is unknown: set format, rate and center")
        data = memoryview(self._rest + bytes(data)) if self._rest else data
        whole = len(data) - len(data) % self.format.sample_bytes
        samples = self.format.decode(data[:whole])
        self._rest = bytes(data[whole:])
        if not whole:
            return None
        time_ns, lost_s = self._clock.stamp(self._position, len(samples), self._rate_hz, now_ns())
        run = Run(self._rate_hz, self._center_hz, self._session, antennas=self.format.antennas)
        chunk = Chunk(run, self._position, samples, time_ns, self.format.clipped(samples), lost_s)
        self._position = chunk.stop
        return chunk
