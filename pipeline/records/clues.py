"""What a gateway's engine leaves for the other gateways. Positions are those of the channel's stream."""

from collections.abc import Callable
from typing import NamedTuple

from .arrays import Doubles, Samples
from .channel import Channel
from .stream import Run
from .sync import Hypothesis, SyncEstimate


class SampleRef(NamedTuple):
    """This refers to some cleaned samples. They stay where they are until someone needs them."""

    channel: Channel
    ratio: float  # the channel's samples for each of the input's
    first: int
    stop: int
    load: Callable[[], Samples]

    @property
    def size_bytes(self) -> int:
        return 8 * self.channel.antennas * (self.stop - self.first)


class Lead(NamedTuple):
    """A lead is a preamble whose frame was not decoded at its own gateway."""

    channel: Channel
    hypothesis: Hypothesis
    sync: SyncEstimate | None


class Hints(NamedTuple):
    """Hints are all the hypotheses of a search, the faint ones too. Nearly all are noise."""

    channel: Channel
    rows: Doubles  # (n, 5): the first five fields of each


class Held(NamedTuple):
    """This says which samples a gateway that decodes for itself still has, and would send if it were asked."""

    channel: Channel
    ratio: float
    first: int
    stop: int
    uplink_bytes: int  # that it may send in a minute
    spare_bytes: int  # of those


class Request(NamedTuple):
    """The service asks such a gateway for these samples."""

    gateway: str
    run: Run
    channel: Channel
    first: int
    stop: int


class Answer(NamedTuple):
    channel: Channel
    first: int
    stop: int
    samples: Samples | None  # None if it no longer has them, or cannot afford to send them


Clue = SampleRef | Lead | Hints | Held | Answer
