"""A Kalman filter and smoother for a quantity, its rate and its acceleration.

A *belief* has shape (4, 3): the mean, then the covariance. Time is in symbols.
"""

import numpy as np

from lzn.pipeline.records import Doubles
from lzn.pipeline.simd.jit import kernel, leaf


@leaf
def predict(belief: Doubles, step: float, wander: Doubles) -> None:
    """`wander` is the variance that each component gains in one symbol."""
    for row in range(4):
        belief[row, 0] += step * (belief[row, 1] + step / 2 * belief[row, 2])
        belief[row, 1] += step * belief[row, 2]
    for column in range(3):
        belief[1, column] += step * (belief[2, column] + step / 2 * belief[3, column])
        belief[2, column] += step * belief[3, column]
    for component in range(3):
        belief[1 + component, component] += abs(step) * wander[component]


@leaf
def update(belief: Doubles, observation: Doubles) -> None:
    """An observation is: which component, its value, and the variance of that."""
    component = int(observation[0])
    a, b, c = belief[1 + component, 0], belief[1 + component, 1], belief[1 + component, 2]
    spread = belief[1 + component, component] + observation[2]
    for row in range(4):
        gain = ((observation[1] if row == 0 else 0.0) - belief[row, component]) / spread
        belief[row, 0] += gain * a
        belief[row, 1] += gain * b
        belief[row, 2] += gain * c


@kernel
def smooth(prior: Doubles, times: Doubles, observations: Doubles, wander: Doubles, states: Doubles) -> None:
    """Fill `states` (n, 3) from all the observations (n, 3). Bryson and Frazier's form inverts nothing."""
    belief, predicted = prior.copy(), np.empty((times.size, 4, 3))
    for i in range(times.size):
        predict(belief, times[i] - times[max(i - 1, 0)], wander)
        for row in range(4):
            for column in range(3):
                predicted[i, row, column] = belief[row, column]
        update(belief, observations[i])
    pull = np.zeros(3)
    for i in range(times.size - 1, -1, -1):
        before, component = predicted[i], int(observations[i, 0])
        surprise = observations[i, 1] - before[0, component]
        for column in range(3):
            surprise -= before[1 + component, column] * pull[column]
        pull[component] += surprise / (before[1 + component, component] + observations[i, 2])
        for row in range(3):
            moved = before[1 + row, 0] * pull[0] + before[1 + row, 1] * pull[1] + before[1 + row, 2] * pull[2]
            states[i, row] = before[0, row] + moved
        step = times[i] - times[max(i - 1, 0)]
        pull[2] += step * (pull[1] + step / 2 * pull[0])
        pull[1] += step * pull[0]
