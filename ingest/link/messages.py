"""Every message of the link, with the limits of each field. Neither end believes anything beyond them."""

from typing import Annotated, Any, NamedTuple

from lzn.pipeline.records import LATEST_NS, MAX_ANTENNAS, MAX_CHANNELS, MAX_RATE_HZ

# A number is annotated with its least and greatest value, and text, bytes or a list with the greatest length.
Count = Annotated[int, 0, 1 << 63]
TimeNs = Annotated[int, 0, LATEST_NS - 10**15]
ShiftNs = Annotated[int, -LATEST_NS, LATEST_NS]
Place = Annotated[float, -1e9, float(1 << 53)]  # a position in a stream
Real = Annotated[float, -1e12, 1e12]
Share = Annotated[float, 0.0, 1.0]
Decibels = Annotated[float, -1000.0, 1000.0]
RateHz = Annotated[float, 1e3, MAX_RATE_HZ]
BandwidthHz = Annotated[float, 1e3, 2e6]
SpreadingFactor = Annotated[int, 5, 12]
Index = Annotated[int, 0, MAX_CHANNELS - 1]
Word = Annotated[str, 64]
Sentence = Annotated[str, 1000]
#: Tables of radio settings, as a config has them. Each outranks those before it.
Layers = Annotated[list[dict[str, Any]], 4]

#: The lanes. Each is a run of items in order, with acknowledgements of its own.
LIVE, BACKLOG = range(2)
#: Bytes are also counted for answers, which are in neither lane.
ANSWERS = 2
#: What an item holds: messages of the gateway stream, a Report, or only the news that its lane is over.
SAMPLES, REPORT, END = range(3)
#: The number of the item that ends the backlog.
LAST_NUMBER = 1 << 62
#: Each item counts for so many bytes more than its body, on both sides.
ITEM_BYTES = 200
MOST_IN_FLIGHT_BYTES = 1 << 23
MOST_MESSAGE_BYTES = 9 << 20
#: A gateway beats this often, and either end takes a link for dead after this long a silence.
BEAT_S, DEAD_S = 2.0, 8.0


class Heard(NamedTuple):
    """This is a reception, or what is known of a frame that failed."""

    sample: Place
    sync_sample: Place
    time_ns: TimeNs | None
    sync_time_ns: TimeNs | None
    frequency_hz: Real | None
    offset_hz: Real
    bandwidth_hz: BandwidthHz
    sf: SpreadingFactor
    cr: Annotated[int, 1, 4] | None
    sync_word: Annotated[int, 0, 0xFFFF]
    inverted: bool
    crc: Word | None
    payload: Annotated[bytes, 255] | None
    snr_db: Decibels
    power_dbfs: Decibels
    rssi_dbm: Decibels | None
    cfo_hz: Annotated[float, -1e7, 1e7]
    clock_ppm: Annotated[float, -1e5, 1e5]
    ldro: bool | None
    implicit: bool | None
    length: Annotated[int, 0, 255] | None
    preamble_symbols: Annotated[int, 0, 1 << 20]
    airtime_s: Annotated[float, 1e-5, 1e4] | None
    recovered: bool
    combined: bool
    long_interleaving: bool | None
    receiver: Word | None


class Failed(NamedTuple):
    heard: Heard
    reason: Word
    skipped: Annotated[int, 0, 1 << 32]


class Missed(NamedTuple):
    """This is a gap. One that `starts` a stream begins no earlier than where the service last had that gateway."""

    since_ns: TimeNs | None
    until_ns: TimeNs
    cause: Word
    starts: bool = False


class Report(NamedTuple):
    receptions: Annotated[list[Heard], 500]
    failures: Annotated[list[Failed], 500]
    gaps: Annotated[list[Missed], 500]


class Hello(NamedTuple):
    """It begins an epoch, in which the lanes start afresh from what has not been acknowledged."""

    name: Word
    boot: Count  # the same for as long as its process runs
    epoch: Count
    version: Word
    sends: Word  # samples or frames
    tunable: bool
    sent_ns: Count  # by its own clock. The answer repeats it


class Beat(NamedTuple):
    sent_ns: Count
    samples: Count
    signal_s: Real
    rate_hz: Real
    lag_s: Real
    shed_s: Real
    silent_s: Real
    noise_dbfs: Decibels | None
    clipped: Share
    flat: bool
    decoded_until_ns: TimeNs | None  # where the gateway itself decodes
    clock_error_s: Real
    spooled_bytes: Count


class Running(NamedTuple):
    """These are the settings that a gateway follows, and why they are not the plan's if they are not."""

    layers: Layers
    problem: Sentence | None


class Item(NamedTuple):
    """This is something that the gateway keeps until it is acknowledged. Its body follows it."""

    epoch: Count
    lane: Annotated[int, LIVE, BACKLOG]
    number: Count
    kind: Annotated[int, SAMPLES, END]
    stop_ns: TimeNs
    shift_ns: ShiftNs  # to add to every time in it, where the gateway's clock is off
    stale: bool


class Stream(NamedTuple):
    rate_hz: RateHz
    center_hz: Real | None
    session: Count
    antennas: Annotated[int, 1, MAX_ANTENNAS]
    real: bool


class Kept(NamedTuple):
    """These are the samples of one channel that the gateway could still send."""

    offset_hz: Real
    bandwidth_hz: BandwidthHz
    ratio: Annotated[float, 1e-5, 2.01]
    first: Place
    stop: Place


class Synchronised(NamedTuple):
    anchor: Place
    cfo_bins: Annotated[float, -1e4, 1e4]
    turns: Real
    amplitude: Annotated[float, 0.0, 1e15]
    preamble_symbols: Annotated[int, 1, 8]
    clock_offset_samples: Annotated[float, -50.0, 50.0]
    drift_bins: Annotated[float, -50.0, 50.0]
    drift_prior: Annotated[int, 0, 3]
    score: Real


class Preamble(NamedTuple):
    """This is a lead, which is a preamble whose frame was not decoded."""

    channel: Index
    sf: SpreadingFactor
    inverted: bool
    boundary: Place
    cfo_bins: Share
    level: Annotated[float, 0.0, 1e30]
    sync: Synchronised | None


class Clues(NamedTuple):
    """This is what neighbours need to decode together. The hints follow it, packed."""

    stream: Stream
    timestamps: Annotated[list[tuple[Annotated[int, -(1 << 30), 1 << 53], TimeNs]], 500]
    shift_ns: ShiftNs
    kept: Annotated[list[Kept], MAX_CHANNELS]
    settled: Place | None  # None once the stream has ended
    decoded: Annotated[list[Heard], 500]
    leads: Annotated[list[Preamble], 500]
    uplink_bytes: Count  # that it may send in a minute
    spare_bytes: Count


class Excerpted(NamedTuple):
    """This asks for samples of one channel, or announces them.

    Packed samples then follow it, if the gateway has any. None follow if it has none.
    """

    session: Count
    channel: Index
    first: Count
    stop: Count


class Waterfall(NamedTuple):
    """This describes one row of a waterfall, whose levels follow it."""

    first_s: Real
    duration_s: Annotated[float, 0.0, 60.0]
    low_hz: Real
    high_hz: Real
    center_hz: Real | None


class Bye(NamedTuple):
    """The service sends it back. A connection that closes sooner can take the unread goodbye with it."""

    ended: bool  # its source is read to the end


class Welcome(NamedTuple):
    epoch: Count


class Clock(NamedTuple):
    """This is the answer to a Hello or a Beat."""

    asked_ns: Count
    time_ns: TimeNs


class Plan(NamedTuple):
    layers: Layers
    combine: bool


class Receipt(NamedTuple):
    epoch: Count
    taken_bytes: tuple[Count, Count, Count]  # of each lane, and of answers
    stored: tuple[Count, Count]  # in each lane, the number of the last item that need not be sent again


class Wishes(NamedTuple):
    clues: bool = False
    hints: bool = False
    waterfall: bool = False
    pace_s: Annotated[float, 0.1, 10.0] = 0.4  # between two messages of clues


class Again(NamedTuple):
    """The service has lost its place, and asks for a new Hello."""


class Refusal(NamedTuple):
    reason: Sentence


#: A message's kind is its place here, so new ones go at the end.
KINDS: tuple[Any, ...] = (
    Hello, Beat, Running, Item, Clues, Excerpted, Waterfall, Bye, Welcome, Clock, Plan, Receipt, Wishes, Again, Refusal,
    Report,
)  # fmt: skip
