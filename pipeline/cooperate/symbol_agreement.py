"""Tell that two gateways hold one frame by its symbols, while nothing is known of their clocks."""

import numpy as np

from lzn.pipeline.demodulate.phase_tracker import PhaseTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.records import Floats, Reception

from .candidate import FleetCandidate
from .known_bins import bins_of
from .residuals import Residuals, context_of

_COMPARED = slice(8, 44)  # data symbols; unrelated frames often share a header, so it is left out
_WELL_READ = 0.7  # the chance that a symbol of the same frame was read with the right phase and timing
_LEAST_COMPARED = 4  # symbols
#: Log odds that two readings are of one frame.
LEAST_AGREEMENT = 3.0


def posteriors(candidate: FleetCandidate, residuals: Residuals) -> Floats:
    """Return the probability of each bin, for the symbols that are compared."""
    if candidate.posteriors is None:
        assert candidate.sync is not None
        excerpt = residuals.between(candidate.history, candidate.first, candidate.stop, candidate.sync.sf)
        context = context_of(candidate.history, candidate.sync.sf)
        phase_models = [PhaseModel.HARDWARE, PhaseModel.TEXTBOOK]
        if excerpt.samples.ndim > 1:  # the estimate's phase may be another beam's
            excerpt = steer(excerpt, candidate.hypothesis, context.workspace)[0].cover(excerpt.origin, excerpt.end)
            phase_models.append(PhaseModel.MAGNITUDE)
        trackers = [
            PhaseTracker(excerpt, candidate.sync, context.channel, context.workspace, one) for one in phase_models
        ]
        for tracker in trackers:
            tracker.extend(_COMPARED.stop)
        best = max(trackers, key=lambda tracker: tracker.symbols.log_ratios[tracker.data].clip(0).sum())
        rows = best.symbols.rows[best.data][_COMPARED]
        candidate.posteriors = rows / rows.sum(axis=1, keepdims=True)
    return candidate.posteriors


def _agreement(chances: np.ndarray, m: int) -> float:
    """Return the log odds of agreement.

    That is the best running total, since a short frame ends before the compared symbols do.
    """
    totals = np.log(_WELL_READ * m * chances + 1 - _WELL_READ).cumsum()
    return float(totals[_LEAST_COMPARED - 1 :].max(initial=0.0))


def agreement(ours: Floats, theirs: Floats) -> float:
    return _agreement(np.vecdot(ours, theirs), ours.shape[1])


def agreement_with(ours: Floats, heard: Reception) -> float:
    bins = bins_of(heard)[_COMPARED]
    return _agreement(ours[np.arange(len(bins)), bins], ours.shape[1])
