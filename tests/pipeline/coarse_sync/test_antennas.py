"""The antennas' whitened powers against their double-precision twin."""

import numpy as np

from lzn.pipeline.coarse_sync.antennas import branch_levels
from lzn.pipeline.coarse_sync.lowpass import lowpass_excerpt
from lzn.pipeline.coarse_sync.spectra import spectra_routine
from lzn.pipeline.records import Excerpt
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.symbols.resample import lowpass
from tests.helpers import noise


def test_each_branch_is_what_the_earlier_ones_leave_of_it():
    m, jammer = 128, 20 * noise(256, 9)
    windows = [noise(256, 0) + jammer, noise(256, 1) + 1j * jammer, np.zeros(256, np.complex64), noise(256, 2) - jammer]
    levels, filtered = np.zeros((5, 4 * m), np.float32), [lowpass_excerpt(Excerpt(w, 0), 0, 2 * m) for w in windows]
    branch_levels(np.stack(filtered), spectra_routine(7, False), aligned(5, 4 * m), levels)
    live, n = [0, 1, 3], np.arange(m)
    units = np.linalg.qr(np.transpose([np.convolve(windows[k], lowpass(np.arange(-11.0, 12)), "same") for k in live]))[
        0
    ]
    for row, unit in zip(levels[live], units.T, strict=True):
        tones = [unit[chip::2] * np.exp(-1j * np.pi * n * (n - m + half) / m) for chip in (0, 1) for half in (0, 1)]
        powers, ours = np.abs(np.fft.fft(tones)) ** 2, row.reshape(2, m, 2).transpose(0, 2, 1).reshape(4, m)
        np.testing.assert_allclose(ours / ours.mean(), powers / powers.mean(), atol=0.01)
        assert 0.8 < ours.mean() < 1.25  # the noise is measured from 256 cells
    assert not levels[2].any() and np.ptp(levels[4] / levels[:4].sum(axis=0)) < 1e-5
