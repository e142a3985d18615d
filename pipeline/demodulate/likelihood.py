"""How likely each bin of a symbol's spectrum is to be the frame's own peak.

The frame's amplitude and phase are known, and a collider's peak has the wrong ones. Noise is modelled as
Student's t, with heavier tails where more peaks interfere. docs/algorithm.md has the equations.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, noise_power, peak_power, planar, powers

#: Power, relative to the peak's, that the model leaves unexplained even without noise.
MISMATCH = 0.01
LEAST_LIKELIHOOD = 1e-12  # of a bin against the best one, so that no single symbol can veto a codeword
_PEAK_MARGIN = 3.0  # noise passes ln M + 3 mean powers in one window of twenty


class Expected(NamedTuple):
    """This is what is known of a symbol's peak before its bin is."""

    amplitude: float
    coherent: bool  # whether `phases` hold
    phases: Floats  # (2, M): a unit phasor for each bin


class Weighed(NamedTuple):
    log_ratio: float  # of the likeliest bin, against no peak at all
    noise: float  # in one bin
    n_peaks: int  # that stand out of the noise, the frame's own among them


@functools.cache
def peak_phases(sf: int, hardware: bool) -> Floats:
    """Return the phase of a data symbol's peak, by bin. Hardware's data starts one chip early."""
    m = 1 << sf
    return planar(np.exp(2j * np.pi * hardware * ((np.arange(m) - 1) / m + 0.25)))


@jit
def count_peaks(bin_powers: Floats, noise: float) -> int:
    limit, n_peaks = F32(noise * (math.log(bin_powers.size) + _PEAK_MARGIN)), 0
    for k in range(bin_powers.size):
        n_peaks += bin_powers[k] > limit
    return n_peaks


@jit
def weigh(spectrum: Floats, expected: Expected, bin_powers: Floats, row: Floats) -> Weighed:
    """Fill `row` with likelihoods, the best being 1. `bin_powers` is scratch space."""
    amplitude, coherent, phases = expected.amplitude, expected.coherent, expected.phases
    powers(spectrum, bin_powers)
    measured = noise_power(bin_powers)
    noise = max(measured, MISMATCH * amplitude**2)
    n_peaks = count_peaks(bin_powers, noise)
    # Powers of four are cheap to raise to. 256 is as good as Gaussian.
    exponent = 256 if n_peaks < 2 else 16 if n_peaks < 4 else 4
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
    scale, least = F32(1) / top, F32(LEAST_LIKELIHOOD ** (1 / exponent))
    for k in range(row.size):
        row[k] = max(row[k] * scale, least)
    raised = 1
    while raised < exponent:
        raised *= 4
        for k in range(row.size):
            row[k] = (row[k] * row[k]) * (row[k] * row[k])
    unknown_phase = 0.0 if coherent else 0.5 * math.log(1 + 4 * math.pi * amplitude**2 / noise)
    return Weighed(exponent * math.log(top) - unknown_phase, measured, n_peaks)


@jit
def likeliest(row: Floats) -> tuple[int, float]:
    """Return the best bin and its probability."""
    top, total, best = peak_power(row), F32(0), np.int32(0)
    for k in range(row.size):
        total += row[k]
    for k in range(row.size):
        best = max(best, np.int32(k) if row[k] >= top else np.int32(0))
    return int(best), float(top / total)
