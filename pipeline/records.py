"""What goes into the receiver and what comes out. Importing this compiles nothing."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]

#: Every channel stream has this many samples a chip. Positions inside the receiver count them.
OVERSAMPLING = 2
SHORTEST_PREAMBLE = 6


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the cure."""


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
        return (self.preamble_symbols + 2) * (1 << self.sf) / self.bandwidth_hz
