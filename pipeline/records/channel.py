"""A channel, and what to look for in it."""

from dataclasses import dataclass
from typing import NamedTuple

#: Every channel stream has this many samples a chip. Positions inside the receiver count them.
OVERSAMPLING = 2
SHORTEST_PREAMBLE = 6
MAX_CHANNELS = 512
MAX_ANTENNAS = 16


@dataclass(frozen=True, slots=True)
class Header:
    """This is what an explicit header says, or what both ends agreed on instead."""

    length: int
    cr: int  # 1 to 4; or 5 to 7, which are 1, 2 and 4 with long interleaving
    has_crc: bool

    @property
    def is_long(self) -> bool:
        return self.cr > 4

    @property
    def parity_bits(self) -> int:
        """Return the number of parity bits for each nibble."""
        return 1 << self.cr - 5 if self.is_long else self.cr

    def with_long_interleaving(self) -> "Header":
        return Header(self.length, 4 + self.parity_bits.bit_length(), self.has_crc)


class Column(NamedTuple):
    """This says where a channel lies in a stream that was joined from channels sent singly."""

    number: int
    offset_hz: float  # of the column's middle, from the stream's


@dataclass(frozen=True, slots=True)
class Channel:
    """This is one channel of a stream and what to look for in it."""

    offset_hz: float = 0.0
    bandwidth_hz: float = 125e3
    frequency_hz: float | None = None
    sfs: tuple[int, ...] = (7, 8, 9, 10, 11, 12)
    sync_words: tuple[int, ...] = ()  # empty accepts any
    preamble_symbols: int = SHORTEST_PREAMBLE
    max_cfo_hz: float = float("inf")  # that is, a quarter of the bandwidth
    ldro: bool | None = None  # None finds it frame by frame
    polarities: tuple[bool, ...] = (False,)  # True is inverted IQ
    implicit: Header | None = None
    any_implicit: bool = False  # a frame without a header may have any length and rate
    beacon_sf: int | None = None  # of the Class B beacons that it carries
    sdr_ppm: float | None = 0.0  # None finds it from the frames
    rssi_offset_db: float | None = None
    receiver: str = "best"
    keep_bad: bool = False
    detect_only: bool = False
    detail: bool = False  # each reception gets a Detail
    guessed: bool = False  # its place and bandwidth are, so a detection must also be seen to fit it
    antennas: int = 1
    column: Column | None = None
    cooperates: bool = False  # with other gateways, for which it leaves clues

    def accepts(self, sync_word: int) -> bool:
        return not self.sync_words or sync_word in self.sync_words

    def max_cfo_bins(self, sf: int) -> float:
        return min(self.max_cfo_hz / self.bandwidth_hz, 0.25) * (1 << sf)
