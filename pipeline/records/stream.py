"""A stream of samples: its runs, its chunks, its gaps and its time."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from .arrays import Samples

MAX_RATE_HZ = 100e6
#: Of every time that lzn takes.
YEARS = range(1970, 2200)
EPOCH = datetime(YEARS.start, 1, 1, tzinfo=UTC)
LATEST_NS = round(datetime(YEARS.stop, 1, 1, tzinfo=UTC).timestamp()) * 10**9


def to_time(time_ns: int) -> datetime:
    return EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)


def to_ns(time: datetime) -> int:
    return (time - EPOCH) // timedelta(microseconds=1) * 1000


def finer_ns(written: str) -> int:
    """Return the nanoseconds of a written time, which a datetime drops."""
    match = re.search(r"[.,]\d{6}(\d{1,3})", written)
    return int(match[1].ljust(3, "0")) if match else 0


@dataclass(frozen=True, slots=True)
class Run:
    """A run is an unbroken part of a stream. These facts stay the same all through it."""

    rate_hz: float
    center_hz: float | None = None  # where the SDR is tuned
    session: int = 0  # changes when the source starts again
    # A gateway may send single channels, each as a stream of its own:
    shift_hz: float = 0.0  # from `center_hz` to the middle of this stream
    bandwidth_hz: float | None = None
    sdr_rate_hz: float | None = None
    antennas: int = 1
    real: bool = False  # its samples have no Q, so only the frequencies above the centre are its own
    columns_hz: tuple[float, ...] = ()  # the `shift_hz` of each such channel, once they are joined side by side

    @property
    def stream(self) -> tuple[float, float | None, tuple[float, ...]]:
        """Return a key for the one of its gateway's streams that it belongs to."""
        return self.shift_hz, self.bandwidth_hz, self.columns_hz


@dataclass(frozen=True, slots=True)
class Chunk:
    """A chunk is some consecutive samples of the input.

    If `position` does not follow on from the last chunk, some were lost.

    One without samples says that the source has ended, so that its last frames need not wait for more.
    """

    run: Run
    position: int
    samples: Samples  # (n,), or (n, antenna). If the run has columns, they come second
    time_ns: int | None = None  # of the first sample
    clipped: float = 0.0  # the share of values at the converter's limit
    lost_s: float = 0.0  # missing shortly before it, though positions do not show it
    shed: bool = False  # what is missing before it was dropped by lzn, to keep up

    @property
    def stop(self) -> int:
        return self.position + len(self.samples)

    @property
    def first_antenna(self) -> Samples:
        return self.samples if self.samples.ndim == 1 else self.samples[:, 0]

    def split(self, most: int) -> "list[Chunk]":
        """Split it into chunks of at most this many samples. What was lost before it stays with the first."""
        if len(self.samples) <= most:
            return [self]
        rests = map(self.after, range(most, len(self.samples), most))
        return [replace(one, samples=one.samples[:most]) for one in (self, *rests)]

    def after(self, count: int) -> "Chunk":
        """Return what follows its first samples."""
        time_ns = None if self.time_ns is None else self.time_ns + round(count / self.run.rate_hz * 1e9)
        return Chunk(self.run, self.position + count, self.samples[count:], time_ns, self.clipped)

    def ending(self) -> "Chunk":
        time_ns = None if self.time_ns is None else self.time_ns + round(self.duration_s * 1e9)
        return Chunk(self.run, self.stop, np.zeros(0, np.complex64), time_ns)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.run.rate_hz


@dataclass(frozen=True, slots=True)
class Gap:
    """A gap is a time in which a gateway was not heard."""

    gateway: str
    time: datetime | None
    duration_s: float
    cause: str  # docs/formats.md lists them


@dataclass(frozen=True, slots=True)
class HealthRecord:
    """This says how a gateway did in the `duration_s` before `time`."""

    gateway: str
    time: datetime
    duration_s: float
    state: str
    signal_s: float
    frames: int
    noise_dbfs: float | None
    clipped: float
    decoded_until_ns: int | None
