"""Compiled kernels against plain double-precision twins, and the bit chain against known values."""

import itertools
import math
import os
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.coarse_sync.spectra import cell_powers, grid_plan, narrow
from lzn.pipeline.coarse_sync.spectra_int16 import quick_plan
from lzn.pipeline.decode.paper import decode_hard
from lzn.pipeline.lora import bit_chain as coding
from lzn.pipeline.records import Channel, Excerpt, Header
from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.planar import aligned, noise_power, planar
from lzn.pipeline.symbols.dechirp import lowpass


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(2 * count, np.float32).view(np.complex64)


@pytest.mark.parametrize("size", [*(1 << bits for bits in range(5, 18)), 1080, 1280, 2000, 4004, 40960])
def test_fft_equals_numpys(size):
    values, out = noise(size), aligned(2, size)
    fft(planar_fft(size), planar(values), out)
    assert np.abs(out[0] + 1j * out[1] - np.fft.fft(values.astype(complex))).max() < 1e-5 * math.sqrt(size)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("sf", range(5, 13))
def test_the_grid_holds_each_half_bin_and_half_chip(sf, inverted):
    m, window, out = 1 << sf, noise(2 << sf), aligned(4 << sf)
    cell_powers(grid_plan(sf, inverted), narrow(Excerpt(window, 0), 0, 2 * m), out)
    window = np.convolve(window, lowpass(np.arange(-11.0, 12)), "same")
    n, samples = np.arange(m), window.conj() if inverted else window
    tones = [samples[chip::2] * np.exp(-1j * np.pi * n * (n - m + half) / m) for chip in (0, 1) for half in (0, 1)]
    np.testing.assert_allclose(
        out.reshape(2, m, 2).transpose(0, 2, 1).reshape(4, m), np.abs(np.fft.fft(tones) / m) ** 2, atol=1e-4 / m
    )


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("sf", range(5, 13))
def test_the_quick_grid_is_the_grid_on_another_scale(sf, inverted):
    m, random, (plan, cells) = 1 << sf, np.random.default_rng(sf), quick_plan(sf, inverted)
    assert sorted(cells) == list(range(4 * m)) and len(set(cells[: 2 * m] % (2 * m) // 2)) == m
    chips = np.arange(2 * m) / 2 + random.uniform(0, m)
    chirp = np.exp((-1j if inverted else 1j) * np.pi * (chips % m) * (chips % m / m - 1)).astype(np.complex64)
    for level, window in itertools.product((1e-12, 1, 1e11), (noise(2 * m), chirp, chirp + 0.3 * noise(2 * m))):
        narrowed, exact, quick = narrow(Excerpt(window * level, 0), 0, 2 * m), aligned(4 * m), aligned(4 * m)
        cell_powers(grid_plan(sf, inverted), narrowed, exact)
        cell_powers(plan, narrowed, quick)
        exact, quick = (np.sqrt(powers / powers.sum(dtype=float)) for powers in (exact[cells], quick))
        assert np.abs(quick - exact).max() < 1e-3


@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma")])
def test_the_routines_are_right_at_narrower_vectors_too(cpu, features):
    if features and not llvm.get_host_cpu_features().get("avx2"):
        pytest.skip("this processor has no AVX2")
    command = [sys.executable, "-m", "pytest", "-n0", "--noconftest", __file__, "-k", "numpys or grid or a_tone"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features})
    assert done.returncode == 0


def test_a_damaged_routine_in_the_cache_is_written_again(tmp_path):
    command = [sys.executable, "-c", "from lzn.pipeline.fft import planar_fft; planar_fft(64)"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run(command, env=env, check=True)
    (path,) = tmp_path.rglob("*.o")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    subprocess.run(command, env=env, check=True)
    assert path.read_bytes() == whole


def test_the_noise_estimate_ignores_peaks():
    powers = np.abs(noise(4096)) ** 2
    powers[:8] = 1e6
    assert noise_power(powers) == pytest.approx(2, rel=0.08)  # three standard errors, and the peaks' 2.6%


def tone(times_s, frequency_hz):
    """It glides: one that kept step with the blocks would leak into the estimate of the DC spike."""
    return np.exp(2j * np.pi * (frequency_hz + 1e4 * times_s) * times_s).astype(np.complex64)


RATES_HZ = [250e3, 250_001, 500e3, 994_065, 1e6, 2.048e6, 2.4e6, 3_141_592.6, 8e6, 10e6]


@pytest.mark.parametrize("off_centre", [0, 0.02, 0.3])
@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_the_channeliser_passes_a_tone_with_its_time_and_phase(rate_hz, off_centre):
    offset_hz, start = off_centre * (rate_hz - 125e3), 123_457
    channeliser = Channeliser(rate_hz, [Channel(offset_hz)], start)
    (position,) = channeliser.positions
    (out,) = channeliser.push(tone((start + np.arange(round(rate_hz / 4))) / rate_hz, offset_hz + 41e3))
    expected = tone((position + np.arange(len(out))) / 250e3, 41e3)
    settled = math.ceil(start * channeliser.ratios[0]) - position + 200
    assert len(out) > 30_000 and np.abs(out - expected)[settled:].max() < 2e-3


@given(st.lists(st.integers(0, 20_000), max_size=6), st.sampled_from([(-2e5, 1e5), (0,), (1e5,)]))
def test_the_channeliser_takes_pieces_together_as_it_takes_them_whole(cuts, offsets_hz):
    samples, channels = noise(20_000), [Channel(offset_hz) for offset_hz in offsets_hz]
    whole = Channeliser(2e6, channels).flush(samples)
    together = Channeliser(2e6, channels).flush(*np.split(samples, sorted(cuts)))
    assert len(whole[0]) >= 2500 and all(map(np.array_equal, whole, together))


@pytest.mark.parametrize("offset_hz", [0, 30e3])
@pytest.mark.parametrize("rate_hz", [500e3, 1e6, 2.4e6, 4e6])
def test_the_channeliser_rejects_a_neighbour_by_75_db(rate_hz, offset_hz):
    for apart_hz in np.linspace(137.5e3, rate_hz - 142e3, 60):
        samples = tone(np.arange(100_000) / rate_hz, offset_hz + apart_hz)
        assert np.abs(Channeliser(rate_hz, [Channel(offset_hz)]).push(samples)[0][200:]).max() < 10 ** (-75 / 20)


@pytest.mark.parametrize("rate_hz", [250e3, 1e6, 2.048e6])
def test_the_channeliser_takes_out_a_dc_spike_and_reads_bad_samples_as_zero(rate_hz):
    clean = noise(round(rate_hz))
    spiked = clean + np.complex64(8 - 5j)
    (expected,), (out,) = (Channeliser(rate_hz, [Channel()]).push(samples) for samples in (clean, spiked))
    assert np.abs(out - expected)[50_000:].max() < 0.05
    clean[::1000], spiked[:] = 0, clean
    spiked[::1000] = np.resize([np.nan, -np.inf, 1e30], len(spiked[::1000]))
    assert np.array_equal(*(Channeliser(rate_hz, [Channel()]).push(samples)[0] for samples in (clean, spiked)))


@given(st.integers(5, 12), st.integers(1, 4), st.booleans(), st.booleans(), st.booleans(), st.binary(max_size=255))
def test_the_bit_chain_has_semtechs_length_and_inverts(sf, cr, has_crc, implicit, ldro, payload):
    layout = coding.Layout(sf, Header(len(payload), cr, has_crc), implicit, ldro, sf < 7)
    nibbles = 2 * len(payload) + 4 * has_crc + 5 * (not implicit) - (sf if sf < 7 else sf - 2)
    values = coding.encode(payload, layout)
    assert len(values) == 2 * (sf < 7) + 8 + (4 + cr) * max(0, math.ceil(nibbles / (sf - 2 * ldro)))
    decoding = decode_hard((values + 1) % (1 << sf), layout)
    assert decoding.good and decoding.payload == payload


def test_known_constants():
    assert coding.payload_crc(b"123456789\0\0") == 0x31C3  # the check value of CRC-16/XMODEM
    assert [coding.payload_crc(payload) for payload in (b"", b"a", b"ab")] == [0, 0x61, 0x6162]
    assert coding.sync_bins(0x34, 7) == (24, 32)
    assert [coding.sync_bins(0x2B, 11, signed) for signed in (True, False)] == [(16, 2008), (16, 88)]
