"""A preamble that one gateway could not turn into a frame, and whether it is one that is known already."""

import math
from dataclasses import dataclass, field

from lzn.pipeline.records import OVERSAMPLING, Floats, Hypothesis, SyncEstimate

from .history import History
from .residuals import MARGIN_SYMBOLS

_USUAL_SYMBOLS = 56  # after the hypothesis, until a header says more
_ANCHOR_SYMBOLS = -3.0, 8.0  # after a hypothesis, where its frame's downchirps may start
_LIKELY_LEVELS = 8.4  # summed over the gateways whose hints agree. Two in noise reach it once in thirty times
_SURE_LEVEL, _SURE_SCORE = 5.0, 8.0  # of a hypothesis and of a sync estimate, which noise reaches in some minutes
_GRID_SAMPLES = 3.0  # by which a hypothesis may miss its frame's tone


@dataclass(slots=True, eq=False)
class FleetCandidate:
    history: History
    hypothesis: Hypothesis
    sync: SyncEstimate | None = None
    recovered: bool = False  # a frame on top of it has been cancelled
    symbols: int = _USUAL_SYMBOLS  # that must be in hand after the hypothesis
    patient_until_s: float = math.inf  # for other gateways, once its own has all its samples
    tried: set[object] = field(default_factory=set)  # known frames, and other gateways' histories
    levels: dict[str, float] = field(default_factory=dict)  # of the hints that agree on it, by gateway
    posteriors: Floats | None = None  # by symbol and bin, once they have been needed
    #: How well those posteriors agree with other gateways' candidates.
    agreements: "dict[FleetCandidate, float]" = field(default_factory=dict)
    #: The samples that gateways have been asked for.
    awaited: dict[History, tuple[float, float]] = field(default_factory=dict)
    closed: bool = False

    @property
    def size(self) -> int:
        return OVERSAMPLING << self.hypothesis.sf

    @property
    def first(self) -> int:
        return int(self.hypothesis.boundary) - MARGIN_SYMBOLS * self.size

    @property
    def stop(self) -> int:
        return int(self.hypothesis.boundary) + self.symbols * self.size

    @property
    def is_sure(self) -> bool:
        """Tell whether its own gateway leaves little doubt that a frame is there."""
        return self.hypothesis.level > _SURE_LEVEL or (self.sync is not None and self.sync.score > _SURE_SCORE)

    @property
    def is_doubtful(self) -> bool:
        """Tell whether it is no more than noise gives all the time."""
        return not self.is_sure and sum(self.levels.values()) < _LIKELY_LEVELS

    def need(self, position: float) -> bool:
        """Extend the candidate to this position, and tell whether that is further than it reached before."""
        more = position > self.stop
        if more:
            self.symbols = math.ceil((position - self.hypothesis.boundary) / self.size) + 1
            self.patient_until_s = math.inf
        return more

    def early_samples(self, sync: SyncEstimate, reach_samples: float = 0.0) -> float | None:
        """Return by how much that frame's preamble lies before this one, or None if it is another frame."""
        ours = self.hypothesis
        size = self.size
        after = sync.anchor - ours.boundary
        off = (OVERSAMPLING * (sync.cfo_bins - ours.cfo_bins) - after + size / 2) % size - size / 2
        alike = (sync.sf, sync.inverted) == (ours.sf, ours.inverted)
        near = _ANCHOR_SYMBOLS[0] < after / size < _ANCHOR_SYMBOLS[1] and abs(off) < reach_samples + _GRID_SAMPLES
        return off if alike and near else None
