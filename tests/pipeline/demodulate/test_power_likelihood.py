"""Likelihoods for an unknown gain, against Rayleigh taps in double precision."""

import math

import numpy as np
import pytest

from lzn.pipeline.demodulate.likelihood import likeliest
from lzn.pipeline.demodulate.moving.power_likelihood import PROFILE_REACH, weigh_powers
from lzn.pipeline.simd.planar import aligned
from tests.helpers import noise


@pytest.mark.parametrize("taps", [{}, {-1: 3.0, 5: 12.0}])
@pytest.mark.parametrize("bin_", [1, 77, 253])
def test_weigh_powers_equals_its_twin(bin_, taps):
    bin_powers, profile, row = np.abs(noise(256)) ** 2, np.zeros(2 * PROFILE_REACH + 1), aligned(256)
    bin_powers[bin_], levels = 30, {0: 20.0} | taps
    profile[PROFILE_REACH + np.array(list(levels))] = list(levels.values())
    weighed = weigh_powers(bin_powers, profile, False, row)
    weights = {apart: level / (1 + level) * 21 / 20 for apart, level in levels.items()}
    scores = (
        sum(weight * np.roll(bin_powers.astype(float), -apart) for apart, weight in weights.items()) / weighed.noise
    )
    # (1 + x/256)^256 stands in for the exponential, and is 3% steeper at x = -15.
    np.testing.assert_allclose(np.log(row), np.maximum(scores - scores.max(), math.log(1e-12)), rtol=0.06, atol=1e-3)


def test_a_reduced_symbol_claims_its_neighbours():
    bin_powers, row = np.abs(noise(256)) ** 2, aligned(256)
    bin_powers[78] = 100
    weigh_powers(bin_powers, np.zeros(2 * PROFILE_REACH + 1), True, row)
    assert likeliest(row) == (77, pytest.approx(1))
