"""The two receivers, as choices of stages."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass

from . import frame, hardcode, paper_sync, sync
from .coarse import ClippedSum
from .dechirp import Excerpt, Tools
from .grid import Detector, Hypothesis, Scanner
from .lock import Lock
from .paper_coarse import Intersection
from .records import Channel


@dataclass(frozen=True, slots=True)
class Method:
    detector: Callable[[int, bool, Channel], Detector]
    synchronise: Callable[[Excerpt, Hypothesis, Channel, Tools], Iterable[Lock] | None]
    read_frame: Callable[[Excerpt, Lock, Channel, Tools], Generator[int, None, frame.Outcome]]
    cancels: bool


METHODS = {
    "best": Method(lambda sf, inverted, _: ClippedSum(sf, inverted), sync.synchronise, frame.read_frame, True),
    "paper": Method(
        lambda sf, inverted, channel: Intersection(sf, inverted, channel.preamble_symbols),
        paper_sync.synchronise,
        hardcode.read_frame,
        False,
    ),
}


def make_scanner(channel: Channel, position: int) -> Scanner:
    detector = METHODS[channel.receiver].detector
    return Scanner([(sf, detector(sf, inv, channel)) for sf in channel.sfs for inv in channel.polarities], position)
