"""The generated routines against NumPy, and their cache."""

import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.planar import aligned, as_floats, noise_power, planar, rotation
from tests.helpers import noise


@pytest.mark.parametrize("size", [*(1 << bits for bits in range(5, 18)), 1080, 1280, 2000, 4004, 40960])
def test_fft_equals_numpys(size):
    values, out = noise(size), aligned(2, size)
    fft(planar_fft(size), planar(values), out)
    assert np.abs(out[0] + 1j * out[1] - np.fft.fft(values.astype(complex))).max() < 1e-5 * math.sqrt(size)


def test_a_damaged_routine_in_the_cache_is_written_again(tmp_path):
    command = [sys.executable, "-c", "from lzn.pipeline.simd.fft import planar_fft; planar_fft(64)"]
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


@pytest.mark.parametrize("writeable", [True, False])
def test_a_kernel_sees_samples_as_numpy_views_them(writeable):
    @numba.njit
    def parts(samples):
        return as_floats(samples[3:40])[1:].copy()

    samples = noise(50)
    samples.flags.writeable = writeable
    assert np.array_equal(parts(samples), samples[3:40].view(np.float32)[1:])
    with pytest.raises(numba.TypingError):
        parts(samples[::2])


@pytest.mark.parametrize("turns", [0.0, 0.25, -0.4, 1234.567])
def test_a_rotation_equals_numpys(turns):
    assert rotation(turns) == pytest.approx(np.exp(2j * np.pi * turns), abs=1e-9)
