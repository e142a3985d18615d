"""Cutting out and measuring one symbol, against double-precision twins."""

import math

import numpy as np
import pytest

from lzn.pipeline.lora.waveform import base_chirp
from lzn.pipeline.simd.planar import aligned, planar
from lzn.pipeline.symbols.dechirp import DOWN, UP, correlate, dechirp
from lzn.pipeline.symbols.resample import Window, lowpass, make_resampler, resample
from tests.helpers import noise


def plain_resample(samples, window, m):
    n = np.arange(-3 * m, len(samples) + 3 * m)
    padded = np.pad(samples.conj() if window.inverted else samples, 3 * m).astype(complex)
    retuned = padded * np.exp(-2j * np.pi * (window.turns + window.turns_per_sample * (n - window.centre)))
    chips = []
    for at in window.centre - m + 2 * np.arange(m):
        near = math.floor(at) + np.arange(-15, 17)
        chips.append(lowpass(near - at) @ retuned[near + 3 * m])
    return np.array(chips)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("place", [0.1, 2.0, 3.8], ids=["over the start", "inside", "over the end"])
@pytest.mark.parametrize("sf", [5, 8, 12])
def test_resample_equals_its_twin(sf, place, inverted):
    m, samples, out = 1 << sf, noise(4 << sf), aligned(2, 1 << sf)
    window = Window(place * m + 0.371, 1234.3, -0.11, inverted)
    resample(samples, window, make_resampler(sf), out)
    # Times are rounded to 1/128 of a sample, which turns the band's edge by up to 0.006 radians.
    assert np.abs(out[0] + 1j * out[1] - plain_resample(samples, window, m)).max() < 0.015


@pytest.mark.parametrize("direction", [UP, DOWN])
@pytest.mark.parametrize(("sf", "bin_"), [(5, 0), (7, 127), (12, 3001)])
def test_dechirp_and_correlate_equal_their_twins(sf, bin_, direction):
    m, chips, tone = 1 << sf, noise(1 << sf), aligned(2, 1 << sf)
    n = np.arange(m)
    dechirp(planar(chips), planar(base_chirp(sf)), direction, tone)
    terms = chips * np.exp(-1j * np.pi * (direction * n * (n - m) + 2 * n * bin_) / m) / m
    expected = [terms.sum(), terms @ ((n + bin_) % m / m - 0.5), terms @ (n / m - 0.5)]
    assert correlate(tone, bin_) == pytest.approx(expected, abs=1e-4 / math.sqrt(m))
