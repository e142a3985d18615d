"""Foretell each symbol's complex gain from the peaks of the symbols around it, so that none vouches for itself."""

import numpy as np

from lzn.pipeline.records import Doubles

_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_DOPPLERS_BINS = np.array([0.006, 0.02, 0.045, 0.1, 0.2])  # of which the one that foretells best is used
_DEGREES = 3.0  # of Student's t, for the errors
_LEAST_VARIANCE = 3e-4  # of the mean power


def foretell_gains(times: Doubles, peaks: np.ndarray, noises: Doubles, trust: Doubles) -> tuple[np.ndarray, Doubles]:
    """Return the gains and the variances of their errors, by Gaussian-process regression.

    `times` are in symbols, and `trust` is the probability that each peak is the frame's own.
    """
    power = float(np.average(np.abs(peaks) ** 2, weights=trust + 1e-9)) + 1e-30
    around = np.arange(len(times))[:, None] + _NEIGHBOURS
    near = around.clip(0, len(times) - 1)
    lags = times[near] - times[:, None]
    noises = noises / power + _LEAST_VARIANCE
    doubts = np.where(around == near, (noises + (1 - trust) ** 2 / (trust + 1e-6))[near], 1e6)

    def fit(dopplers_bins: Doubles, doubts: Doubles) -> tuple[np.ndarray, Doubles, Doubles]:
        spread = -((np.pi * dopplers_bins[:, None, None]) ** 2)
        to_own = np.exp(spread * lags**2)
        among = np.exp(spread[..., None] * (lags[:, :, None] - lags[:, None]) ** 2)
        weights = np.linalg.solve(among + doubts[:, :, None] * np.eye(len(_NEIGHBOURS)), to_own[..., None])[..., 0]
        gains, variances = (weights * peaks[near]).sum(axis=2), 1 - (weights * to_own).sum(axis=2)
        return gains, variances, np.abs(peaks - gains) ** 2 / (power * (variances + noises))

    gains, variances, errors = fit(_DOPPLERS_BINS, doubts)
    best = ((np.log(variances + noises) + (_DEGREES + 1) * np.log1p(errors / _DEGREES)) @ trust).argmin()
    # A peak that its neighbours do not foretell has a collider in it, or is a collider's.
    excess = np.maximum(errors[best] / _DEGREES - 1, 0) * (variances[best] + noises)
    gains, variances, _ = fit(_DOPPLERS_BINS[best, None], doubts + excess[near])
    return gains[0], (variances[0] + _LEAST_VARIANCE) * power
