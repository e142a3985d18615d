"""The limiter and its probe, against plain twins and on what they must leave alone."""

import numpy as np
import pytest

from bench.scenarios import record
from lzn.pipeline.clean.blanker import blank
from lzn.pipeline.clean.limiter import PROBE_SAMPLES, TILE_SAMPLES, limit_tile, loud_probes
from lzn.pipeline.records import Excerpt
from lzn.pipeline.schedule.loud_intervals import LoudIntervals
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import noise

LOUD = record([Transmission(bytes(20), 0.02, 9, 62.5e3, snr_db=30)])


def test_a_probe_gives_the_highest_cell_of_its_block_and_noise_gives_none():
    positions, powers = loud_probes(Excerpt(LOUD[100:], 100))
    blocks = LOUD[positions[:, None] + np.arange(64)] * np.hanning(65)[:-1]
    plain = (np.abs(np.fft.fft(blocks.astype(complex))[:, np.r_[-13:13]]) ** 2).max(axis=1) / 32**2
    assert len(positions) > 100 and not (positions % PROBE_SAMPLES).any() and np.allclose(powers, plain, rtol=1e-4)
    assert not len(loud_probes(Excerpt(noise(2_000_000), 0))[0])


@pytest.mark.parametrize("size", [17, 63, 705, 5000])
def test_every_probe_is_seen_however_the_stream_is_cut(size):
    intervals, samples = LoudIntervals(0, 0), LOUD[:20_000]
    for first in range(0, len(samples), size):
        intervals.watch(samples[first : first + size])
    assert intervals._probes == loud_probes(Excerpt(samples, 0))[0].tolist()


def test_limiting_takes_a_loud_chirp_down_to_the_noise_and_hardly_touches_noise():
    first, quiet = 2 * TILE_SAMPLES, noise(4 * TILE_SAMPLES)
    assert np.var(LOUD[first:][:TILE_SAMPLES]) > 200 and np.var(limit_tile(Excerpt(LOUD, 0), first)) < 2.5
    assert np.var(limit_tile(Excerpt(quiet, 0), first) - quiet[first:][:TILE_SAMPLES]) < 0.01 * np.var(quiet)


def test_the_blanker_leaves_a_chirp_that_crosses_the_channel():
    samples, out, n = noise(4096 + 2 * 768), np.empty(4096, np.complex64), np.arange(-150, 150)
    samples[2500:2800] += 30 * np.exp(1j * np.pi * n**2 / 500)
    blank(samples.view(np.float32), aligned(len(samples)), out.view(np.float32))
    assert np.array_equal(out, samples[768:-768])
