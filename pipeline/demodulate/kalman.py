"""A Kalman filter and smoother for a quantity, its rate and its acceleration. Time is in symbols.

A state x with the covariance P moves on by a step of Δ symbols as

    x ← F·x,    P ← F·P·Fᵀ + Δ·Q,    F = [[1, Δ, Δ²/2], [0, 1, Δ], [0, 0, 1]].
"""

from typing import Any

import numpy as np

from lzn.pipeline.records import Doubles
from lzn.pipeline.simd.jit import jit

#: The components of a state.
VALUE, RATE, ACCELERATION = range(3)
#: `process_noise` is the variance that each component gains in one symbol.
FILTER = np.dtype([("mean", float, 3), ("covariance", float, (3, 3)), ("process_noise", float, 3)])
OBSERVATION = np.dtype([("component", np.int64), ("value", float), ("variance", float)])


@jit
def _advance(state: Doubles, step: float) -> None:
    state[VALUE] += step * (state[RATE] + step / 2 * state[ACCELERATION])
    state[RATE] += step * state[ACCELERATION]


@jit
def predict(kalman: Any, step: float) -> None:
    """Move one FILTER on by this many symbols."""
    covariance = kalman.covariance
    _advance(kalman.mean, step)
    for row in range(3):
        _advance(covariance[row], step)
    for column in range(3):
        _advance(covariance[:, column], step)
    for component in range(3):
        covariance[component, component] += abs(step) * kalman.process_noise[component]


@jit
def update(kalman: Any, seen: Any) -> None:
    """Give one FILTER one OBSERVATION."""
    mean, covariance, component = kalman.mean, kalman.covariance, seen.component
    cross = covariance[component, VALUE], covariance[component, RATE], covariance[component, ACCELERATION]
    spread = covariance[component, component] + seen.variance
    innovation = (seen.value - mean[component]) / spread
    for row in range(3):
        mean[row] += innovation * cross[row]
        gain = covariance[row, component] / spread
        for column in range(3):
            covariance[row, column] -= gain * cross[column]


@jit(allocates=True)
def smooth(prior: Any, times: Doubles, observations: np.ndarray, out: Doubles) -> None:
    """Fill `out`, (n, 3), with the state at each time given all the observations. `prior` holds at the first.

    Bryson and Frazier's form inverts nothing.
    """
    predicted = np.empty(times.size + 1, FILTER)
    running = predicted[-1]
    predicted[-1] = prior
    for i in range(times.size):
        predict(running, times[i] - times[max(i - 1, 0)])
        predicted[i] = running
        update(running, observations[i])
    adjoint = np.zeros(3)
    for i in range(times.size - 1, -1, -1):
        mean, covariance, seen = predicted[i].mean, predicted[i].covariance, observations[i]
        innovation = seen.value - mean[seen.component]
        for column in range(3):
            innovation -= covariance[seen.component, column] * adjoint[column]
        adjoint[seen.component] += innovation / (covariance[seen.component, seen.component] + seen.variance)
        for row in range(3):
            out[i, row] = mean[row]
            for column in range(3):
                out[i, row] += covariance[row, column] * adjoint[column]
        step = times[i] - times[max(i - 1, 0)]
        adjoint[ACCELERATION] += step * (adjoint[RATE] + step / 2 * adjoint[VALUE])
        adjoint[RATE] += step * adjoint[VALUE]
