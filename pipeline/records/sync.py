"""What coarse and fine synchronisation find."""

from dataclasses import dataclass

from .channel import OVERSAMPLING


@dataclass(frozen=True, slots=True)
class Hypothesis:
    """A preamble may end about here."""

    sf: int
    inverted: bool
    boundary: float  # a position where a symbol would begin if `cfo_bins` were the whole offset
    cfo_bins: float  # 0 or 1/2
    level: float  # peak over noise, as a ratio of powers
    ready: int  # the position up to which the stream was read to find it
    ongoing: bool = False  # the preamble goes on: keep its samples, but do not synchronise yet
    faint: bool = False  # it is worth a look only if another gateway's agrees


#: Preamble symbols that synchronisation and tracking use. Earlier ones are only counted.
PREAMBLE_USED = 8
#: A sync estimate's score that noise does not reach.
SURE_SCORE = 12.0


@dataclass(frozen=True, slots=True)
class SyncEstimate:
    """A sync estimate places a preamble in time and frequency.

    Values hold at the anchor, where the downchirps start.
    """

    sf: int
    inverted: bool
    anchor: float
    cfo_bins: float  # of the stream after an inverted one is conjugated
    turns: float
    amplitude: float
    preamble_symbols: int  # seen, up to PREAMBLE_USED
    clock_offset_samples: float = 0.0  # by which each symbol is longer than nominal
    drift_bins: float = 0.0  # by which the offset grows each symbol
    drift_prior: int = 0  # which of `drift_priors` it was found under
    score: float = 0.0  # log likelihood ratio of the sync word and downchirps against noise

    def position(self, symbols: float) -> float:
        return self.anchor + symbols * ((OVERSAMPLING << self.sf) + self.clock_offset_samples)
