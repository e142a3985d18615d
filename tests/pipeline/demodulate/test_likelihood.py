"""Likelihoods against Student's density, as SciPy has it."""

import math

import numpy as np
import pytest
import scipy.stats

from lzn.pipeline.demodulate.likelihood import MISMATCH, Expected, likeliest, peak_phases, weigh
from lzn.pipeline.simd.planar import aligned, planar
from tests.helpers import noise


@pytest.mark.parametrize("coherent", [True, False])
@pytest.mark.parametrize(("n_interferers", "exponent"), [(0, 256), (2, 16), (6, 4)])
@pytest.mark.parametrize("amplitude", [5.5, 40.0])
def test_weigh_equals_its_twin(amplitude, n_interferers, exponent, coherent):
    m, spectrum, row = 256, noise(256, 1).astype(complex), aligned(256)
    phases = np.exp(2j * np.pi * ((np.arange(m) - 1) / m + 0.25))
    spectrum[77] = (amplitude + 0.4j) * phases[77]
    spectrum[100 : 100 + n_interferers] = 70j
    weighed = weigh(planar(spectrum), Expected(amplitude, coherent, peak_phases(8, True)), aligned(m), row)
    assert weighed.noise == pytest.approx(np.exp(np.log(np.abs(spectrum) ** 2).mean() + np.euler_gamma), rel=0.02)
    power, freedom = max(weighed.noise, MISMATCH * amplitude**2), 2 * (exponent - 1)
    density = scipy.stats.multivariate_t([0, 0], power / 2, freedom)

    def log_density(values):
        return density.logpdf(np.c_[values.real, values.imag])

    errors = spectrum - amplitude * phases if coherent else np.abs(spectrum) - amplitude
    ratios = log_density(errors) - log_density(spectrum)
    unknown_phase = 0 if coherent else 0.5 * math.log(1 + 4 * math.pi * amplitude**2 / power)
    np.testing.assert_allclose(np.log(row), np.maximum(ratios - ratios.max(), math.log(1e-12)), atol=1e-3)
    assert weighed.log_ratio == pytest.approx(ratios.max() - unknown_phase, abs=1e-3)
    assert likeliest(row) == (77, pytest.approx(1 / np.exp(ratios - ratios.max()).sum(), rel=1e-3))
