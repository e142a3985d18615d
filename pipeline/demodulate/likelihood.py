"""How likely each bin of a symbol's spectrum is to be the frame's own peak.

The frame's amplitude and phase are known, and a collider's peak has the wrong ones. Noise is
modelled as Student's t, with tails as heavy as the window's stray peaks suggest.
"""

import functools
import math

import numpy as np

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import leaf
from lzn.pipeline.simd.planar import F32, noise_power, peak_power, planar, powers

#: Power, relative to the peak's, that the model leaves unexplained even without noise.
MISMATCH = 0.01
_FLOOR = 1e-12  # of a bin's likelihood against the best one's


@functools.cache
def peak_phases(sf: int, hardware: bool) -> Floats:
    """The phase of a data symbol's peak, by bin. Hardware's data starts one chip early."""
    m = 1 << sf
    return planar(np.exp(2j * np.pi * hardware * ((np.arange(m) - 1) / m + 0.25)))


@leaf
def _count_strays(bin_powers: Floats, noise: float) -> int:
    limit, strays = F32(noise * (math.log(bin_powers.size) + 3)), 0
    for k in range(bin_powers.size):
        strays += bin_powers[k] > limit
    return strays


@leaf
def weigh(
    spectrum: Floats, phases: Floats, amplitude: float, coherent: bool, bin_powers: Floats, row: Floats
) -> tuple[float, float, int]:
    """Fill `row` with likelihoods, the best being 1.

    Returns that one's log ratio to no peak, the noise in a bin, and the number of peaks above it.
    """
    powers(spectrum, bin_powers)
    measured = noise_power(bin_powers)
    noise = max(measured, MISMATCH * amplitude**2)
    strays = _count_strays(bin_powers, noise)
    exponent = 256 if strays < 2 else 16 if strays < 4 else 4
    tail, peak = F32((exponent - 1) * noise), F32(amplitude)
    if coherent:
        re, im, cos, sin = spectrum[0], spectrum[1], phases[0], phases[1]
        for k in range(row.size):
            error_re, error_im = re[k] - peak * cos[k], im[k] - peak * sin[k]
            row[k] = (tail + bin_powers[k]) / (tail + error_re * error_re + error_im * error_im)
    else:
        for k in range(row.size):
            error = np.sqrt(bin_powers[k]) - peak
            row[k] = (tail + bin_powers[k]) / (tail + error * error)
    top = peak_power(row)
    scale, least = F32(1) / top, F32(_FLOOR ** (1 / exponent))
    for k in range(row.size):
        row[k] = max(row[k] * scale, least)
    raised = 1
    while raised < exponent:
        raised *= 4
        for k in range(row.size):
            row[k] = (row[k] * row[k]) * (row[k] * row[k])
    unknown_phase = 0.0 if coherent else 0.5 * math.log(1 + 4 * math.pi * amplitude**2 / noise)
    return exponent * math.log(top) - unknown_phase, measured, strays


@leaf
def likeliest(row: Floats) -> tuple[int, float]:
    """The best bin and its probability."""
    top, total, best = peak_power(row), F32(0), np.int32(0)
    for k in range(row.size):
        total += row[k]
    for k in range(row.size):
        best = max(best, np.int32(k) if row[k] >= top else np.int32(0))
    return int(best), float(top / total)
