"""The simulated paths and interferers against their textbook statistics."""

import math

import numpy as np
import pytest
import scipy.special

from lzn.pipeline.simulate.interference import Band, Interferer, dirty, pulses
from lzn.pipeline.simulate.path import RadioPath, travel


def gains(count, rate_hz=1e3, seconds=1.0, **path):
    ones = np.ones(round(rate_hz * seconds), np.complex64)
    return np.array([travel(RadioPath(**path, seed=seed), lambda _: ones, rate_hz) for seed in range(count)])


def test_fading_is_rayleigh_with_clarkes_correlation():
    fading = gains(300, doppler_hz=20)
    assert np.mean(np.abs(fading) ** 2 < 0.1) == pytest.approx(1 - math.exp(-0.1), abs=0.01)
    for lag in (0, 10, 19, 30):
        correlation = np.mean(fading[:, lag:] * fading[:, : 1000 - lag].conj())
        assert correlation == pytest.approx(scipy.special.j0(2 * np.pi * 20 * lag / 1e3), abs=0.04)


def test_rician_fading_has_the_variance_of_its_k():
    assert np.var(np.abs(gains(300, doppler_hz=20, rician_k_db=10)) ** 2) == pytest.approx(21 / 121, rel=0.1)


def test_phase_noise_has_its_line_width():
    noisy = gains(300, linewidth_hz=10)
    assert np.mean(noisy[:, 20:] * noisy[:, :-20].conj()) == pytest.approx(math.exp(-np.pi * 10 * 0.02), abs=0.02)


def test_the_carrier_settles_ramps_and_is_retuned():
    def frequency_hz(**path):
        return np.diff(np.unwrap(np.angle(gains(1, **path)[0]))) * 1e3 / (2 * np.pi)

    assert frequency_hz(settle_hz=100)[300] == pytest.approx(100 * (1 - 1 / math.e), abs=0.5)
    assert frequency_hz(ramp_hz_per_s=150)[500] == pytest.approx(75, abs=0.5)
    assert np.ptp(frequency_hz(ramp_hz_per_s=150, retune_s=0.2)) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(
    ("one", "power"),
    [
        (Interferer(10, 1e3), 5),
        (Interferer(10, 1e3, "ook"), 2.5),
        (Interferer(10, 1e3, "fsk", burst_s=0.01, bursts_per_s=20), 1),
        (pulses(20, 1e-4, 100), 1),
    ],
)
def test_an_interferer_has_its_power(one, power):
    blocks = dirty((np.zeros(count, np.complex64) for count in (99_999, 150_001)), Band((one,)), 250e3, 1.0, 0)
    assert np.mean(np.abs(np.concatenate(list(blocks))) ** 2) == pytest.approx(power, rel=0.06)
