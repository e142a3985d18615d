"""Take out the spike that an SDR's DC offset puts at its centre frequency.

It is measured in each block's mean. A plain high-pass would ring after every loud chirp that crosses
the centre, so the estimate moves in bounded steps, and is used only where it is sure and lowers the mean.
"""

import math

import numpy as np

from lzn.pipeline.records import Doubles
from lzn.pipeline.simd.jit import leaf

_SETTLING_S, _MEMORY_S = 0.05, 1.0
_LARGEST_STEP = 2.0  # in standard deviations
_SURE = 30.0  # times the variance of the estimate
_RE, _IM, _VARIANCE, _SECONDS, _BLOCK_S = range(5)


def spike_state(block_s: float) -> Doubles:
    return np.array([0, 0, 0, 0, block_s], float)


@leaf
def follow_spike(mean: complex, state: Doubles) -> complex:
    """What to subtract from a block with this mean, on any fixed scale."""
    re, im, spike = mean.real - state[_RE], mean.imag - state[_IM], 0j
    error, seconds = re * re + im * im, min(state[_SECONDS] + state[_BLOCK_S], _MEMORY_S)
    if state[_VARIANCE] == 0:  # the first block, or the first after digital silence
        seconds = state[_BLOCK_S]
    weight, bounded = state[_BLOCK_S] / seconds, error
    if seconds > _SETTLING_S:
        bounded = min(error, _LARGEST_STEP**2 * state[_VARIANCE])
        sure = state[_RE] ** 2 + state[_IM] ** 2 > _SURE * weight * state[_VARIANCE]
        if sure and error < mean.real**2 + mean.imag**2:
            spike = complex(state[_RE], state[_IM])
    step = weight * math.sqrt(bounded / error) if bounded < error else weight
    state[_RE], state[_IM], state[_SECONDS] = state[_RE] + step * re, state[_IM] + step * im, seconds
    # The first error is the offset itself, so it must not count for long.
    state[_VARIANCE] += min(4 * weight, 1.0) * (bounded - state[_VARIANCE])
    return spike
