"""Map one gateway's samples and tuning to another's, to a fraction of a sample.

`ClockOffset` says which of the frames that both decoded show the true offset. This fits a line through those.
"""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.deduplicate.clock_offsets import ClockOffset, Vote
from lzn.pipeline.records import OVERSAMPLING, Reception, SyncEstimate

from .history import History
from .known_frames import KnownFrame

_VOTES = 12
# A transmitter's place moves its frames' offset between two gateways: typically, and at most without a sign of more.
_TRAVEL_S, _REACH_S = 5e-6, 35e-6
_WANDER_PER_S, _WANDER_HZ_PER_S = 2e-8, 3.0  # of a crystal's rate, and of a tuning
_LEAST_RATE_ERROR, _LEAST_CFO_ERROR_HZ = 2e-7, 1.0
_AGREE_S = 3e-4  # frames that disagree by more are not both one transmission at both gateways
_MOST_DOUBT_S = 1e-4


@dataclass(frozen=True, slots=True)
class ClockMap:
    """This maps the positions of one history to those of another, near one moment."""

    ours: float
    theirs: float
    rate: float  # their samples for each of ours
    shift_hz: float  # by which a frame's carrier offset is higher there
    reach_samples: float  # by which a frame may lie off its predicted position

    def position(self, ours: float) -> float:
        return self.theirs + (ours - self.ours) * self.rate

    def reversed(self) -> "ClockMap":
        return ClockMap(self.theirs, self.ours, 1 / self.rate, -self.shift_hz, self.reach_samples)

    def shift_bins(self, sf: int, inverted: bool, bandwidth_hz: float) -> float:
        return self.shift_hz * (1 << sf) / bandwidth_hz * (-1 if inverted else 1)

    def carry(self, sync: SyncEstimate, bandwidth_hz: float) -> SyncEstimate:
        size = OVERSAMPLING << sync.sf
        return replace(
            sync,
            anchor=self.position(sync.anchor),
            cfo_bins=sync.cfo_bins + self.shift_bins(sync.sf, sync.inverted, bandwidth_hz),
            clock_offset_samples=(size + sync.clock_offset_samples) * self.rate - size,
        )


def clock_map_between(ours: SyncEstimate, theirs: SyncEstimate, bandwidth_hz: float) -> ClockMap:
    """Make a clock map from two gateways' estimates of one frame."""
    size = OVERSAMPLING << ours.sf
    sign = -1 if ours.inverted else 1
    rate = (size + theirs.clock_offset_samples) / (size + ours.clock_offset_samples)
    return ClockMap(
        ours.anchor, theirs.anchor, rate, sign * (theirs.cfo_bins - ours.cfo_bins) * bandwidth_hz / (1 << ours.sf), 1.0
    )


def _variances(heard: Reception) -> tuple[float, float]:
    """Return the variances of a frame's own measure of its chip rate, and of its carrier in hertz."""
    m = 1 << heard.sf
    symbols = (heard.airtime_s or 0) / heard.symbol_s
    turns_variance = 1 / (8 * math.pi**2 * m * 10 ** (heard.snr_db / 10))  # of one symbol's phase
    return 144 * turns_variance / symbols**3 / m**2, 12 * turns_variance / 20**3 / heard.symbol_s**2


def _measures(ours: KnownFrame, theirs: KnownFrame, after_s: float) -> tuple[float, float, float, float]:
    """Return what one frame says of the other clock's rate, less 1, and of its tuning in hertz, each with its variance.

    The frame came `after_s` the moment that is asked about.
    """
    rate_variance, shift_variance = map(operator.add, _variances(ours.heard), _variances(theirs.heard))
    return (
        (ours.heard.clock_ppm - theirs.heard.clock_ppm) * 1e-6,
        rate_variance + _LEAST_RATE_ERROR**2 + (_WANDER_PER_S * after_s) ** 2,
        theirs.history.middle_hz + theirs.heard.cfo_hz - ours.history.middle_hz - ours.heard.cfo_hz,
        shift_variance + _LEAST_CFO_ERROR_HZ**2 + (_WANDER_HZ_PER_S * after_s) ** 2,
    )


def fit_clock_map(
    ours: History, theirs: History, position: float, known_frames: Iterable[KnownFrame]
) -> ClockMap | None:
    """Fit a clock map to the frames that both gateways decoded around this position.

    Return None if they say too little, or are of another channel.
    """
    at_s = position / ours.rate_hz
    gateway = theirs.gateway
    shared = {Vote(one.at_s, one.copies[gateway].at_s - one.at_s): one for one in known_frames if gateway in one.copies}
    if not (votes := ClockOffset(sorted(shared)).believed(at_s, _AGREE_S)[:_VOTES]):
        return None
    after_s, offsets_s = np.subtract(votes, [at_s, 0]).T
    measures = [_measures(shared[vote], shared[vote].copies[gateway], vote.at_s - at_s) for vote in votes]
    rates, rate_variances, shifts_hz, shift_variances = np.array(measures).T
    basis = after_s[:, None] ** [0, 1]
    weights = 1 / (_TRAVEL_S**2 + (_WANDER_PER_S / 2 * after_s**2) ** 2)
    covariance = np.linalg.inv(basis.T * weights @ basis + np.diag([0, (1 / rate_variances).sum()]))
    moved_s = offsets_s - offsets_s[0]
    offset_s, rate = covariance @ (basis.T @ (weights * moved_s) + [0, (rates / rate_variances).sum()])
    shift_hz = (shifts_hz / shift_variances).sum() / (1 / shift_variances).sum() - theirs.middle_hz + ours.middle_hz
    doubt_s = math.sqrt(covariance[0, 0])
    scatter_s = np.abs(moved_s - basis @ [offset_s, rate]).max()
    if doubt_s > _MOST_DOUBT_S or abs(shift_hz) > ours.channel.bandwidth_hz / 2:
        return None
    reach_s = min(max(_REACH_S, 2 * scatter_s), _AGREE_S) + 2 * doubt_s
    there = (at_s + offsets_s[0] + offset_s) * theirs.rate_hz
    return ClockMap(position, float(there), 1 + float(rate), float(shift_hz), float(reach_s * ours.rate_hz))
