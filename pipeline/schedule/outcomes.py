"""How an attempt can end. These are plain data, so they can pass between processes."""

from dataclasses import dataclass

from lzn.pipeline.cancel.rebuild import Rebuilt
from lzn.pipeline.records import Doubles, Reception, Samples, SyncEstimate


@dataclass(frozen=True, slots=True)
class Decoded:
    """This is a good frame, or a sure preamble where only detection is asked for."""

    sync: SyncEstimate
    reception: Reception
    rebuilt: Rebuilt
    symbol_times: Doubles  # in symbols from the anchor


@dataclass(frozen=True, slots=True)
class Failed:
    """This is a frame that was synchronised and no more."""

    sync: SyncEstimate
    reception: Reception
    reason: str  # as in FailedFrame, or "doubtful" if it may be noise
    end: int  # the position at which it ends, as far as is known
    next_door: bool = False  # it is only the edge of a frame on a neighbouring channel
    weights: Samples | None = None  # of the beam on which it was synchronised, among several antennas

    @property
    def has_header(self) -> bool:
        return self.reception.length is not None


@dataclass(frozen=True, slots=True)
class Unsynchronised:
    """This may be a preamble, but no downchirps were found. They may show on a second look."""


#: None means that there is nothing here, or nothing new.
Outcome = Decoded | Failed | Unsynchronised | None
