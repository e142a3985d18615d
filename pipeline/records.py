"""What goes into the receiver and what comes out. Importing this compiles nothing."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]

#: Every channel stream has this many samples a chip. Positions inside the receiver count them.
OVERSAMPLING = 2
SHORTEST_PREAMBLE = 6
MAX_RATE_HZ = 100e6
MAX_CHANNELS = 512
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_time(time_ns: int) -> datetime:
    return EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)


def to_ns(time: datetime) -> int:
    return (time - EPOCH) // timedelta(microseconds=1) * 1000


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the cure."""


@dataclass(frozen=True, slots=True)
class Run:
    """What stays the same through an unbroken stretch of a stream."""

    rate_hz: float
    center_hz: float | None = None  # where the SDR is tuned
    session: int = 0  # changes when the source starts again
    # A gateway may send single channels, each as a stream of its own:
    shift_hz: float = 0.0  # from `center_hz` to the middle of this stream
    bandwidth_hz: float | None = None
    sdr_rate_hz: float | None = None


@dataclass(frozen=True, slots=True)
class Chunk:
    """Consecutive samples. If `position` does not follow on from the last chunk, some were lost.

    One without samples says that the source has ended, so that its last frames need not wait for more.
    """

    run: Run
    position: int
    samples: Samples
    time_ns: int | None = None  # of the first sample
    clipped: float = 0.0  # the share of values at the converter's limit
    lost_s: float = 0.0  # missing shortly before it, though positions do not show it
    shed: bool = False  # what is missing before it was dropped by lzn, to keep up

    @property
    def stop(self) -> int:
        return self.position + len(self.samples)

    def split(self, most: int) -> "list[Chunk]":
        """Into pieces of at most this many samples. What was lost before it stays with the first."""
        pieces = [replace(self, samples=self.samples[:most]) if len(self.samples) > most else self]
        for first in range(most, len(self.samples), most):
            time_ns = None if self.time_ns is None else self.time_ns + round(first / self.run.rate_hz * 1e9)
            pieces.append(Chunk(self.run, self.position + first, self.samples[first:][:most], time_ns, self.clipped))
        return pieces

    def ending(self) -> "Chunk":
        time_ns = None if self.time_ns is None else self.time_ns + round(self.duration_s * 1e9)
        return Chunk(self.run, self.stop, np.zeros(0, np.complex64), time_ns)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.run.rate_hz


@dataclass(frozen=True, slots=True)
class Gap:
    """A stretch in which a gateway was not heard."""

    gateway: str
    time: datetime | None
    duration_s: float
    cause: str  # "lost", "shed" or "restart"


@dataclass(frozen=True, slots=True)
class Header:
    """What an explicit header says, or what both ends agreed on instead."""

    length: int
    cr: int
    has_crc: bool


@dataclass(frozen=True, slots=True)
class Channel:
    """One channel of a stream and what to look for in it."""

    offset_hz: float = 0.0
    bandwidth_hz: float = 125e3
    frequency_hz: float | None = None
    sfs: tuple[int, ...] = (7, 8, 9, 10, 11, 12)
    sync_words: tuple[int, ...] = ()  # empty accepts any
    preamble_symbols: int = SHORTEST_PREAMBLE
    max_cfo_hz: float = float("inf")  # never more than a quarter of the bandwidth
    ldro: bool | None = None  # None finds it frame by frame
    polarities: tuple[bool, ...] = (False,)  # True is inverted IQ
    implicit: Header | None = None
    sdr_ppm: float = 0.0
    rssi_offset_db: float | None = None
    receiver: str = "best"
    keep_bad: bool = False
    detect_only: bool = False

    def max_cfo_bins(self, sf: int) -> float:
        return min(self.max_cfo_hz / self.bandwidth_hz, 0.25) * (1 << sf)


@dataclass(frozen=True, slots=True, kw_only=True)
class Reception:
    """One frame as one gateway heard it. docs/formats.md defines the fields.

    Those that need the payload are None in a detection.
    """

    gateway: str = ""
    sample: float
    time: datetime | None = None
    frequency_hz: float | None
    offset_hz: float
    bandwidth_hz: float
    sf: int
    cr: int | None = None
    sync_word: int
    inverted: bool
    crc: str | None = None
    payload: bytes | None = None
    snr_db: float
    power_dbfs: float
    rssi_dbm: float | None
    cfo_hz: float
    clock_ppm: float
    ldro: bool | None = None
    implicit: bool | None = None
    length: int | None = None
    preamble_symbols: int
    sync_sample: float
    airtime_s: float | None = None
    recovered: bool = False
    combined: bool = False

    @property
    def lead_s(self) -> float:
        """Seconds from `time` to the downchirps."""
        return (self.preamble_symbols + 2) * self.symbol_s

    @property
    def symbol_s(self) -> float:
        return (1 << self.sf) / self.bandwidth_hz

    @property
    def sync_s(self) -> float:
        """When the downchirps start, in Unix seconds; 0 if the time is unknown."""
        return self.time.timestamp() + self.lead_s if self.time else 0.0
