"""What the receiver gives."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from .arrays import Excerpt
from .channel import Channel
from .clues import Clue
from .detail import Detail
from .stream import Gap, Run
from .sync import SyncEstimate


@dataclass(frozen=True, slots=True, kw_only=True)
class Reception:
    """A reception is one frame as one gateway heard it.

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
    sync_time_ns: int | None = None
    long_interleaving: bool | None = None
    receiver: str | None = None  # None in what was stored in format 1
    # What the payload says. The receiver leaves these to `sinks.payloads`.
    message_type: str | None = None
    dev_addr: str | None = None
    fcnt: int | None = None
    fport: int | None = None
    dev_eui: str | None = None
    mesh_from: str | None = None
    mesh_to: str | None = None
    mesh_id: int | None = None
    protocol: str | None = None
    address: str | None = None
    packet_id: str | None = None
    hops: int | None = None
    relay: str | None = None
    device: str | None = None
    text: str | None = None
    content: dict[str, Any] | None = field(default=None, hash=False)
    mic_ok: bool | None = None
    detail: Detail | None = field(default=None, compare=False, repr=False)  # only with `lzn.decode(detail=True)`

    @property
    def to_downchirps_s(self) -> float:
        """Return the seconds from `time` to the downchirps."""
        return (self.preamble_symbols + 2) * self.symbol_s

    @property
    def symbol_s(self) -> float:
        return (1 << self.sf) / self.bandwidth_hz

    @property
    def stream_s(self) -> float:
        """Return when it starts, in Unix seconds, or else from its stream's start.

        The preamble's samples tell the rate.
        """
        return (
            self.time.timestamp()
            if self.time
            else self.sample * self.to_downchirps_s / (self.sync_sample - self.sample)
        )

    @property
    def sync_s(self) -> float:
        """Return when the downchirps start, in Unix seconds, or 0 if the time is unknown."""
        return self.time.timestamp() + self.to_downchirps_s if self.time else 0.0


#: Reasons for which a frame of this channel, with these settings, failed.
DAMAGED = ("header", "payload", "lost samples")


@dataclass(frozen=True, slots=True)
class FailedFrame:
    """This is something that was synchronised but not decoded.

    Its `reason` is one of DAMAGED; "long interleaving" or "sync word", for a frame that is not read or not wanted;
    "cut", by a gap or the stream's end; or "off frequency" or "bandwidth", for chirps that do not fit the channel.
    """

    reception: Reception
    reason: str
    # The next five are known only in the process that decoded it.
    channel: Channel | None = None
    ratio: float = 1.0  # the channel's samples for each of the input's
    sync: SyncEstimate | None = None
    excerpt: Excerpt | None = None
    next_door: bool = False  # it shows only at the channel's edge, as a frame of the next channel does
    skipped: int = 0  # failures before it at its gateway that were left out

    @property
    def is_frame(self) -> bool:
        return self.reason not in ("off frequency", "bandwidth")


@dataclass(frozen=True, slots=True)
class StreamUpdate:
    """This is what one stream tells the other gateways. Positions are those of its own samples."""

    gateway: str
    run: Run
    timestamps: list[tuple[int, int]]  # of its Timebase: the new ones, or else the latest
    clues: list[Clue]
    decoded: list[Reception]  # as its engine gave them, whatever their sync word
    settled: float  # it has no more to say of what lies before this


@dataclass(slots=True)
class Batch:
    """A batch is all that some samples yielded."""

    receptions: list[Reception] = field(default_factory=list)
    failures: list[FailedFrame] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    skipped: list[tuple[float, float]] = field(default_factory=list)  # ranges of the input that an engine gave up
    clues: list[Clue] = field(default_factory=list)  # from an engine. A gateway stream puts them in an update
    updates: "list[StreamUpdate]" = field(default_factory=list)

    def __iadd__(self, other: "Batch") -> "Batch":
        self.receptions += other.receptions
        self.failures += other.failures
        self.gaps += other.gaps
        self.skipped += other.skipped
        self.clues += other.clues
        self.updates += other.updates
        return self

    def __bool__(self) -> bool:
        """Clues and updates come all the time, and are no news."""
        return bool(self.receptions or self.failures or self.gaps or self.skipped)


@dataclass(frozen=True, slots=True)
class Frame:
    """A frame is one transmission, with all its receptions so far."""

    frame_id: str
    receptions: tuple[Reception, ...]

    @property
    def best(self) -> Reception:
        return max(self.receptions, key=lambda heard: (heard.crc != "bad", heard.snr_db))


class Site(NamedTuple):
    """A site is where a gateway stands, on WGS 84."""

    latitude: float
    longitude: float
    height_m: float = 0.0
    timed: bool = False  # its stream's times are exact


@dataclass(frozen=True, slots=True)
class Position:
    """A position is where a transmission came from."""

    frame_id: str
    time: datetime | None
    latitude: float
    longitude: float
    error_m: float  # the radius that holds it 9 times in 10
    n_gateways: int
