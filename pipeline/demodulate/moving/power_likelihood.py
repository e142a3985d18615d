"""How likely each bin is to be a frame's peak, when its gain is unknown. In a fade, all are much alike.

Doppler and echoes spread a peak over nearby bins. The *profile* is the mean power in each of those, over the noise.

Let λ_j be the mean power over the noise j bins from the peak, as learned from the last few symbols. If each is
Rayleigh, then with P a bin's power

    ln L(k) = Σ_j (P(k + j) / N) · λ_j / (1 + λ_j).

In a fade all bins are about equally likely, so the symbol acts as an erasure. N is at least 0.03 of the window's
highest power. A reduced-rate symbol also claims 0.8 and 0.4 of the scores one and two bins off.
"""

import math

import numpy as np

from lzn.pipeline.demodulate.likelihood import LEAST_LIKELIHOOD, Weighed, count_peaks
from lzn.pipeline.records import Doubles, Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, noise_power, peak_power

_UNEXPLAINED = 0.03  # of a window's highest power: noise is taken to be no less, since no model is perfect
_UNKNOWN_GAIN_COST = math.log(1 + 1 / _UNEXPLAINED)  # in log odds, for a Rayleigh peak of that mean SNR
_NEIGHBOUR_SHARES = F32(0.8), F32(0.4)  # of their score, one and two bins off: the track is likelier right than not
#: Bins on each side that the profile covers: 24 µs at 500 kHz.
PROFILE_REACH = 12
_PROFILE_MEMORY = 0.85  # for each symbol
_LEAST_TAP = 1.2  # four standard deviations of what noise puts in the profile


@jit
def chance_log_ratio(m: int) -> float:
    """Return the log ratio that `weigh_powers` gives noise alone, at most, in four windows of five."""
    return math.log(m) + 1.5 - _UNKNOWN_GAIN_COST


@jit
def _unit(bin_powers: Floats, noise: float) -> float:
    return max(noise, _UNEXPLAINED * float(peak_power(bin_powers)))


@jit(noalias=True)
def _add_scaled(source: Floats, factor: np.float32, out: Floats) -> None:
    for k in range(out.size):
        out[k] += factor * source[k]


@jit
def weigh_powers(bin_powers: Floats, profile: Doubles, reduced: bool, row: Floats) -> Weighed:
    """Fill `row` with likelihoods, the best being 1.

    A `reduced` symbol can take only every fourth bin, and each of those also claims its neighbours' score.
    """
    m, noise, cost = row.size, noise_power(bin_powers), _UNKNOWN_GAIN_COST
    unit = _unit(bin_powers, noise)
    for k in range(m):
        row[k] = bin_powers[k]
    for apart in range(-PROFILE_REACH, PROFILE_REACH + 1):
        if abs(apart) > 2 * reduced and profile[PROFILE_REACH + apart] > _LEAST_TAP:
            level, wrap = profile[PROFILE_REACH + apart], apart % m
            weight = F32(level / (1 + level) * (1 + 1 / max(profile[PROFILE_REACH], _LEAST_TAP)))
            _add_scaled(bin_powers[wrap:], weight, row[: m - wrap])
            _add_scaled(bin_powers, weight, row[m - wrap :])
            cost += math.log(1 + level)
    for k in range(1, m * reduced, 4):
        near, far = max(row[k - 1], row[k + 1]), max(row[k - 2], row[k + 2])
        row[k] = max(row[k], _NEIGHBOUR_SHARES[0] * near, _NEIGHBOUR_SHARES[1] * far)
    for k in range(0, m * reduced, 4):
        row[k] = row[k + 2] = row[k + 3] = 0
    top = peak_power(row)
    scale, least = F32(1 / (256 * unit)), F32(LEAST_LIKELIHOOD ** (1 / 256))
    for k in range(m):  # (1 + x/256)^256 is the exponential
        value = max(F32(1) + (row[k] - top) * scale, least)
        for _ in range(8):
            value *= value
        row[k] = value if k % 4 == 1 or not reduced else F32(LEAST_LIKELIHOOD)
    return Weighed(float(top) / unit - cost, noise, count_peaks(bin_powers, unit))


@jit
def learn_profile(bin_powers: Floats, bin_: int, noise: float, weight: float, profile: Doubles) -> None:
    """Update the peak's shape from a symbol that was decided to lie in this bin, and is there with this probability."""
    unit = _unit(bin_powers, noise)
    for apart in range(-PROFILE_REACH, PROFILE_REACH + 1):
        level = (bin_powers[(bin_ + apart) % bin_powers.size] - noise) / unit
        profile[PROFILE_REACH + apart] += weight * (1 - _PROFILE_MEMORY) * (level - profile[PROFILE_REACH + apart])
