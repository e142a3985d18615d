"""Weigh the bins of a symbol whose complex gain is only roughly known, among other frames' peaks.

The frame's own peak fills one bin. A collider's is cut off by the window and lies between bins, so it spills into its
neighbours. Each bin's noise is therefore taken from the bins beside it.

Let y be the value of bin k, N_k its noise, μ the foretold peak and v the variance of that guess. The likelihood is

    L(k) = N_k / (N_k + v) · ((ν + |y|²/N_k) / (ν + |y − μ|²/(N_k + v)))^(ν + 1).
"""

import math

import numpy as np

from lzn.pipeline.demodulate.likelihood import LEAST_LIKELIHOOD
from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, peak_power

_NEAR_SHARE, _FAR_SHARE = F32(0.35), F32(0.15)  # of the power one and two bins away, on each side
# So much of the neighbours' power is put down to white noise: among colliders, and in a window with a lone peak.
_PLAIN_NOISES, _LONE_NOISES = 1.5, 4.0


@jit(noalias=True)
def local_noise(bin_powers: Floats, noise: float, n_peaks: int, out: Floats) -> None:
    """Fill `out` with the noise in each bin, which is at least the white `noise`."""
    m, white, plain = bin_powers.size, F32(noise), F32(noise * (_PLAIN_NOISES if n_peaks > 1 else _LONE_NOISES))
    inner, a, b, c, d = out[2:], bin_powers, bin_powers[1:], bin_powers[3:], bin_powers[4:]
    for k in range(m - 4):
        inner[k] = _NEAR_SHARE * (b[k] + c[k]) + _FAR_SHARE * (a[k] + d[k])
    for k in (0, 1, m - 2, m - 1):
        near, far = a[(k - 1) % m] + a[(k + 1) % m], a[(k - 2) % m] + a[(k + 2) % m]
        out[k] = _NEAR_SHARE * near + _FAR_SHARE * far
    for k in range(m):
        out[k] = white + max(out[k] - plain, F32(0))


@jit
def tail_exponent(n_peaks: int) -> int:
    """Return Student's ν + 1 for a window with so many peaks. Powers of two are cheap to raise to."""
    return 64 if n_peaks < 2 else 4


@jit
def weigh_gain(
    spectrum: Floats, noises: Floats, gain: complex, variance: float, phases: Floats, exponent: int, row: Floats
) -> float:
    """Fill `row` with likelihoods, the best being 1, and return that bin's log ratio against no peak.

    The frame's peak in bin k is expected at `gain` times `phases[k]`, with an error of this `variance`.
    `noises` is used up.
    """
    re, im, cos, sin = spectrum[0], spectrum[1], phases[0], phases[1]
    gain_re, gain_im, doubt, degrees = F32(gain.real), F32(gain.imag), F32(variance), F32(exponent - 1)
    for k in range(row.size):
        error_re = re[k] - (gain_re * cos[k] - gain_im * sin[k])
        error_im = im[k] - (gain_re * sin[k] + gain_im * cos[k])
        both = noises[k] + doubt
        absent = degrees + (re[k] * re[k] + im[k] * im[k]) / noises[k]
        present = degrees + (error_re * error_re + error_im * error_im) / both
        row[k] = absent / present
        noises[k] /= both
    for _ in range(round(math.log2(exponent))):
        for k in range(row.size):
            noises[k] = np.sqrt(noises[k])
    for k in range(row.size):
        row[k] *= noises[k]
    top = peak_power(row)
    scale, least = F32(1) / top, F32(LEAST_LIKELIHOOD ** (1 / exponent))
    for k in range(row.size):
        row[k] = max(row[k] * scale, least)
    for _ in range(round(math.log2(exponent))):
        for k in range(row.size):
            row[k] *= row[k]
    return exponent * math.log(top)
