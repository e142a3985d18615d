"""The fit against least squares in double precision."""

import numpy as np
import pytest

from lzn.pipeline.cancel.channel_fit import fit
from tests.helpers import noise


def shifted(model):
    """One column for each tap of a filter that reaches four samples each way."""
    padded = np.pad(model.astype(complex), 4)
    return np.array([padded[8 - lag :][: len(model)] for lag in range(9)]).T


def power(samples):
    return np.mean(np.abs(samples) ** 2)


@pytest.mark.parametrize("count", [2047, 2048, 9001])
def test_a_steady_path_is_fitted_as_least_squares_would(count):
    model = noise(count, 1)
    received = (shifted(model) @ [0, 0, 0.1j, -0.2, 2 - 1j, 0.5j, 0, 0.3, 0] + 0.1 * noise(count, 2)).astype(
        np.complex64
    )
    expected = shifted(model) @ np.linalg.lstsq(shifted(model), received, rcond=None)[0]
    fitted_power, left_power = fit(received, model, 64)
    assert power(model - expected) < 0.1 * power(received - expected)  # a tenth of the noise that both leave
    assert (fitted_power, left_power) == pytest.approx((power(expected), power(received - expected)), rel=0.1)


def test_a_fading_path_is_followed():
    model, times = noise(40_000, 1), np.linspace(0, 1, 40_000)
    clean = model * (np.exp(4j * times) + 0.5 * np.exp(-9j * times))
    fit((clean + 0.1 * noise(40_000, 2)).astype(np.complex64), model, 64)
    assert power(model - clean) < 1e-3 * power(clean)


def test_a_frame_under_the_noise_gets_one_gain():
    model = noise(40_000, 1)
    received = (0.1j * model + noise(40_000, 2)).astype(np.complex64)
    expected = model * (np.vdot(model, received) / np.vdot(model, model))
    fit(received, model, 64)
    assert power(model - expected) < 1e-3 * power(expected)
