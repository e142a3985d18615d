"""The two receivers, as choices of stages."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass

from lzn.pipeline.coarse_sync import paper as paper_coarse
from lzn.pipeline.coarse_sync.antennas import AntennaSums
from lzn.pipeline.coarse_sync.clipped_sum import ClippedSum
from lzn.pipeline.coarse_sync.scanner import Detector, Scanner
from lzn.pipeline.decode import headerless, moving_reader
from lzn.pipeline.decode import paper as paper_decode
from lzn.pipeline.decode.frame_reader import FrameAttempt
from lzn.pipeline.fine_sync import coherent, noncoherent
from lzn.pipeline.fine_sync import paper as paper_fine
from lzn.pipeline.records import Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

ReadFrame = Callable[[Excerpt, SyncEstimate, Channel, Workspace], Generator[int, None, FrameAttempt]]


@dataclass(frozen=True, slots=True)
class Stages:
    synchronise: Callable[[Excerpt, Hypothesis, Channel, Workspace], Iterable[SyncEstimate] | None]
    read_frame: ReadFrame


@dataclass(frozen=True, slots=True)
class Method:
    detector: Callable[[int, bool, Channel], Detector]
    still: Stages
    cancels: bool
    cleans: bool
    moving: Stages | None  # with which a frame that fails is tried again, as on a path that moves


def _best_detector(sf: int, inverted: bool, channel: Channel) -> Detector:
    if channel.antennas > 1:
        return AntennaSums(sf, inverted, channel.antennas, channel.cooperates)
    return ClippedSum(sf, inverted, channel.cooperates)


METHODS = {
    "best": Method(
        detector=_best_detector,
        still=Stages(coherent.synchronise, headerless.read_frame),
        cancels=True,
        cleans=True,
        moving=Stages(noncoherent.synchronise, moving_reader.read_frame),
    ),
    "paper": Method(
        detector=lambda sf, inverted, channel: paper_coarse.Intersection(sf, inverted, channel.preamble_symbols),
        still=Stages(paper_fine.synchronise, paper_decode.read_frame),
        cancels=False,
        cleans=False,
        moving=None,
    ),
}


def make_scanner(channel: Channel, position: int, wanted_from: int = 0) -> Scanner:
    detector = METHODS[channel.receiver].detector
    return Scanner(
        [(sf, detector(sf, inv, channel)) for sf in channel.sfs for inv in channel.polarities],
        position,
        wanted_from,
        channel.antennas,
    )
