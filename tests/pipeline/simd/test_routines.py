"""The generated routines against NumPy, and their cache."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest

from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.planar import aligned, noise_power, planar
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
