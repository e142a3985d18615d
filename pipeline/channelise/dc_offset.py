"""Take out the spike that an SDR's DC offset puts at its centre frequency.

It is measured in each block's mean. A plain high-pass would ring after every loud chirp that crosses
the centre, so the estimate moves in bounded steps, and is used only where it is sure and lowers the mean.
"""

import math

import numpy as np

from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import power_of

_SETTLING_S = 0.05  # until then the variance is too rough to bound a step by
_MEMORY_S = 1.0  # an offset drifts with temperature and gain, over many seconds
_LARGEST_STEP = 2.0  # in standard deviations
_SURE = 30.0  # times the variance of the estimate, which noise alone does not reach
_VARIANCE_HASTE = 4  # the first error is the offset itself, so the variance must forget sooner than the mean
_STATE = np.dtype([("offset", complex), ("variance", float), ("averaged_s", float), ("block_s", float)], align=True)


def dc_state(block_s: float) -> np.ndarray:
    """Make the state for `follow_dc`, which is then called once for each block of this length."""
    return np.array([(0j, 0.0, 0.0, block_s)], _STATE)


@jit
def follow_dc(mean: complex, states: np.ndarray) -> complex:
    """Return what to subtract from a block with this mean, on any fixed scale."""
    state, spike = states[0], 0j
    error = mean - state.offset
    error_power, averaged_s = power_of(error), min(state.averaged_s + state.block_s, _MEMORY_S)
    if state.variance == 0:  # the first block, or the first after digital silence
        averaged_s = state.block_s
    weight, bounded = state.block_s / averaged_s, error_power
    if averaged_s > _SETTLING_S:
        bounded = min(error_power, _LARGEST_STEP**2 * state.variance)
        if power_of(state.offset) > _SURE * weight * state.variance and error_power < power_of(mean):
            spike = state.offset
    state.offset += error * (weight * math.sqrt(bounded / error_power) if bounded < error_power else weight)
    state.variance += min(_VARIANCE_HASTE * weight, 1.0) * (bounded - state.variance)
    state.averaged_s = averaged_s
    return spike
