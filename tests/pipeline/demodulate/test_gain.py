"""The kernels of the gain tracker, against plain twins and on gains that are known."""

import numpy as np
import pytest

from lzn.pipeline.demodulate.likelihood import peak_phases
from lzn.pipeline.demodulate.moving import gain_search
from lzn.pipeline.demodulate.moving.gain_fit import foretell_gains
from lzn.pipeline.demodulate.moving.gain_likelihood import local_noise, weigh_gain
from lzn.pipeline.simd.planar import planar
from tests.helpers import noise

TIMES = np.arange(60.0)
#: It passes through zero twice.
GAINS = np.exp(0.15j * TIMES) - np.exp(-0.05j * TIMES + 1j)


@pytest.mark.parametrize("m", [32, 256])
def test_local_noise_is_the_neighbours_power_beyond_the_white_noise(m):
    powers, out = np.abs(noise(m)) ** 4, np.empty(m, np.float32)
    local_noise(powers, 0.5, 3, out)
    beside = sum(share * np.roll(powers, k) for k, share in ((-2, 0.15), (-1, 0.35), (1, 0.35), (2, 0.15)))
    assert np.allclose(out, 0.5 + np.maximum(beside - 0.75, 0), rtol=1e-5)


@pytest.mark.parametrize("exponent", [4, 64])
def test_the_likelihood_is_a_ratio_of_two_student_densities(exponent):
    spectrum, noises, row = noise(128), np.linspace(1, 3, 128, dtype=np.float32), np.empty(128, np.float32)
    phases, gain, variance = peak_phases(7, True), 2 - 1j, 0.7
    errors, degrees = spectrum - gain * (phases[0] + 1j * phases[1]), exponent - 1
    present = (1 + np.abs(errors) ** 2 / (degrees * (noises + variance))) ** -exponent / (noises + variance)
    ratios = present.astype(float) / ((1 + np.abs(spectrum) ** 2 / (degrees * noises)) ** -exponent / noises)
    log_ratio = weigh_gain(planar(spectrum), noises.copy(), gain, variance, phases, exponent, row)
    assert log_ratio == pytest.approx(np.log(ratios.max()), abs=1e-3)
    assert np.allclose(row, ratios / ratios.max(), rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("count", [0, 3, 40])
def test_the_candidates_are_the_highest_levels(count):
    levels, candidates = np.zeros(64, np.float32), np.zeros(gain_search.CANDIDATES, gain_search.CANDIDATE)
    levels[np.random.default_rng(0).permutation(64)[:count]] = 10 + np.arange(count)
    found = candidates["bin"][: gain_search.pick_candidates(levels, candidates)]
    assert found.tolist() == np.argsort(-levels)[: min(count, gain_search.CANDIDATES)].tolist()


def test_the_search_keeps_to_the_smooth_gain_among_higher_peaks():
    random = np.random.default_rng(0)
    survivors = np.empty((len(TIMES) + 1, gain_search.SURVIVORS), gain_search.SURVIVOR)
    survivors[0] = gain_search.first_survivors(1.0)
    for i, gain in enumerate(GAINS):
        candidates = np.zeros(1 if i < 8 else 5, gain_search.CANDIDATE)
        candidates["bin"], candidates["noise"], candidates["surprise"] = range(len(candidates)), 1e-3, 10
        candidates["peak"] = [gain, *(3 * random.standard_normal(8).view(complex))][: len(candidates)]
        gain_search.advance(survivors[i], 1.0, candidates, 1e-3, 128, survivors[i + 1])
    assert not gain_search.best_bins(survivors[1:]).any()


def test_no_peak_vouches_for_itself():
    peaks = GAINS + 0.02 * noise(len(TIMES))
    peaks[30] = 5
    gains, variances = foretell_gains(TIMES, peaks, np.full(len(TIMES), 1e-3), np.ones(len(TIMES)))
    assert abs(gains[30] - GAINS[30]) < 0.15 and np.median(np.abs(gains - GAINS) ** 2 / variances) < 2
