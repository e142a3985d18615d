"""The search grid against its double-precision twin."""

import numpy as np
import pytest

from lzn.pipeline.coarse_sync.lowpass import lowpass_excerpt
from lzn.pipeline.coarse_sync.spectra import cell_powers, spectra_routine
from lzn.pipeline.records import Excerpt
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.symbols.resample import lowpass
from tests.helpers import noise


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("sf", range(5, 13))
def test_the_grid_holds_each_half_bin_and_half_chip(sf, inverted):
    m, window, out = 1 << sf, noise(2 << sf), aligned(4 << sf)
    cell_powers(spectra_routine(sf, inverted), lowpass_excerpt(Excerpt(window, 0), 0, 2 * m), out)
    window = np.convolve(window, lowpass(np.arange(-11.0, 12)), "same")
    n, samples = np.arange(m), window.conj() if inverted else window
    tones = [samples[chip::2] * np.exp(-1j * np.pi * n * (n - m + half) / m) for chip in (0, 1) for half in (0, 1)]
    np.testing.assert_allclose(
        out.reshape(2, m, 2).transpose(0, 2, 1).reshape(4, m), np.abs(np.fft.fft(tones) / m) ** 2, atol=1e-4 / m
    )
