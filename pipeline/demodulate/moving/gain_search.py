"""Find which peak of each symbol is the frame's own, by a beam search for the gain that changes most smoothly.

Each survivor is one guess at the peaks so far, with a Kalman filter for its complex gain and that gain's slope.
"""

import math
from typing import Any

import numpy as np

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import power_of

SURVIVORS, CANDIDATES = 12, 10
#: In place of a bin: the frame's peak has faded into the noise, or lies under another.
HIDDEN = -1
#: `roughness` is the variance that the slope gains in a symbol. `parent` is its place among the last survivors.
SURVIVOR = np.dtype([
    ("score", float), ("gain", complex), ("slope", complex), ("gain_variance", float), ("covariance", float),
    ("slope_variance", float), ("roughness", float), ("bin", np.int64), ("parent", np.int64),
])  # fmt: skip
#: `surprise` is minus the log density of the peak if it is not the frame's.
CANDIDATE = np.dtype([("bin", np.int64), ("peak", complex), ("noise", float), ("surprise", float)])

_LEAST_LEVEL = 3.5  # of a candidate's power over its noise
_DEGREES = 3.0  # of Student's t, for the gain's surprises
_UNDER_ANOTHER = 0.02  # the chance that a peak that should show does not
_SHOWING_NOISES = 8.0  # a fainter peak is often no candidate
# At the first symbol, as shares of the preamble's power: the variances of the gain and its slope, and the roughness.
_FIRST_VARIANCES = 2.0, 0.1, 3e-3
_ADAPTING, _MOST_SURPRISE, _LEAST_ROUGHNESS = 0.25, 6.0, 2e-5
_MODEL_ERROR = 1e-3  # of a peak's power


def first_survivors(amplitude: float) -> np.ndarray:
    """Return the survivors before the first symbol, of which only one is in use."""
    survivors = np.zeros(SURVIVORS, SURVIVOR)
    for name, share in zip(("gain_variance", "slope_variance", "roughness"), _FIRST_VARIANCES, strict=True):
        survivors[name] = share * amplitude**2
    survivors["score"][1:] = -1e300
    return survivors


@jit
def pick_candidates(levels: Floats, candidates: np.ndarray) -> int:
    """Put the bins with the highest levels in `candidates`, and return how many there are."""
    count, least = 0, np.float32(_LEAST_LEVEL)
    for k in range(levels.size):
        if levels[k] > least:
            at = count = min(count + 1, candidates.size)
            while at > 1 and levels[candidates[at - 2].bin] < levels[k]:
                candidates[at - 1].bin, at = candidates[at - 2].bin, at - 1
            candidates[at - 1].bin = k
            if count == candidates.size:
                least = levels[candidates[count - 1].bin]
    return count


@jit
def describe_candidate(candidate: Any, peak: complex, noise: float, exponent: int) -> None:
    candidate.peak, candidate.noise = peak, noise + _MODEL_ERROR * power_of(peak)
    candidate.surprise = math.log(noise) + exponent * math.log(1 + power_of(peak) / ((exponent - 1) * noise))


@jit
def _predict(survivor: Any, step: float) -> None:
    survivor.gain += step * survivor.slope
    survivor.gain_variance += step * (2 * survivor.covariance + step * survivor.slope_variance) + survivor.roughness / 3
    survivor.covariance += step * survivor.slope_variance + survivor.roughness / 2
    survivor.slope_variance += survivor.roughness


@jit
def _update(survivor: Any, candidate: Any) -> None:
    error, spread = candidate.peak - survivor.gain, survivor.gain_variance + candidate.noise
    to_gain, to_slope = survivor.gain_variance / spread, survivor.covariance / spread
    survivor.gain += to_gain * error
    survivor.slope += to_slope * error
    survivor.slope_variance -= to_slope * survivor.covariance
    survivor.gain_variance *= 1 - to_gain
    survivor.covariance *= 1 - to_gain
    change = 1 + _ADAPTING * to_gain * (min(power_of(error) / spread, _MOST_SURPRISE) - 1)
    survivor.roughness = max(survivor.roughness * change, _LEAST_ROUGHNESS * power_of(survivor.gain))


@jit(allocates=True)
def advance(last: np.ndarray, step: float, candidates: np.ndarray, noise: float, n_bins: int, out: np.ndarray) -> None:
    """Fill `out` with the survivors after one more symbol, which could lie in `n_bins` bins. The best comes first."""
    ahead, scores = last.copy(), np.full((SURVIVORS, candidates.size + 1), -1e300)
    for parent in range(SURVIVORS):
        one = ahead[parent]
        if one.score > -1e299:
            _predict(one, step)
            faint = _SHOWING_NOISES * noise
            sunk = faint / (faint + one.gain_variance) * math.exp(-power_of(one.gain) / (faint + one.gain_variance))
            scores[parent, -1] = one.score + math.log(n_bins * (_UNDER_ANOTHER + sunk * (n_bins > 1)))
            for index in range(candidates.size):
                spread = one.gain_variance + candidates[index].noise
                miss = math.log(1 + power_of(candidates[index].peak - one.gain) / (_DEGREES * spread))
                scores[parent, index] = (
                    one.score + candidates[index].surprise - math.log(spread) - (_DEGREES + 1) * miss
                )
    for rank in range(SURVIVORS):
        parent, index = 0, 0
        for row, column in np.ndindex(SURVIVORS, candidates.size + 1):
            if scores[row, column] > scores[parent, index]:
                parent, index = row, column
        out[rank] = ahead[parent]
        out[rank].score, out[rank].parent, out[rank].bin = scores[parent, index], parent, HIDDEN
        if index < candidates.size:
            out[rank].bin = candidates[index].bin
            _update(out[rank], candidates[index])
        for other in range(SURVIVORS):  # survivors that agree on two symbols in turn have all but merged
            if other == parent or (last[other].bin == last[parent].bin != HIDDEN and out[rank].bin != HIDDEN):
                scores[other, index] = -1e300


def best_bins(survivors: np.ndarray) -> np.ndarray:
    """Return each symbol's bin along the best path through these survivors, which have a row for each symbol."""
    bins, place, steps = np.empty(len(survivors), np.int64), 0, survivors[["bin", "parent"]]
    for i in range(len(survivors) - 1, -1, -1):
        bins[i], place = steps[i, place].item()
    return bins
