"""The two receivers, as choices of stages."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass

from lzn.pipeline.coarse_sync.clipped_sum import ClippedSum
from lzn.pipeline.coarse_sync.paper import Intersection
from lzn.pipeline.coarse_sync.spectra import Detector, Scanner
from lzn.pipeline.decode import frame_reader as frame
from lzn.pipeline.decode import paper as hardcode
from lzn.pipeline.fine_sync import coherent as sync
from lzn.pipeline.fine_sync import paper as paper_sync
from lzn.pipeline.records import Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.symbols.dechirp import Tools


@dataclass(frozen=True, slots=True)
class Method:
    detector: Callable[[int, bool, Channel], Detector]
    synchronise: Callable[[Excerpt, Hypothesis, Channel, Tools], Iterable[SyncEstimate] | None]
    read_frame: Callable[[Excerpt, SyncEstimate, Channel, Tools], Generator[int, None, frame.Outcome]]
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
