"""Find carriers in a block of a channel stream, and cut them out.

In 4,096 samples a chirp sweeps a quarter of the bins or more, and a preamble is a comb across the whole band.
So a carrier is a narrow line that few other parts of the band come near.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, noise_power, peak_power, powers
from lzn.pipeline.simd.routine import Routine

BLOCK_SAMPLES = 4096
_GROUP_BINS = 64  # the widest spacing of a preamble's comb, at SF5
_GROUPS = BLOCK_SAMPLES // _GROUP_BINS
_GROUPS_IN_BAND = 25  # on each side: 0.78 bandwidths, beyond which the channel filter falls
_MOST_ALIKE = 16  # groups that may come near a line. A comb fills 32
_REACH_GROUPS = 5  # on each side, in which the floor under a line is measured
_OVER_NEIGHBOURS = 4.0  # a group's highest bin is about 5 mean powers, so noise does not reach this
_LEAST_SHARE = 0.004  # of the rest's power, in one bin. A weaker line is harmless, or a chirp's end at a block's edge
_WIDEST_BINS = 32  # of a line, as its power over its height. A piece of a chirp is wider
_WIDENED_BINS = 3  # on each side, for a Hann window's skirt and a carrier that wanders


class Notch(NamedTuple):
    fft: Routine
    hann: Floats
    block: Floats  # (2, BLOCK_SAMPLES)
    spectrum: Floats
    powers: Floats
    tops: Floats  # the highest power in each group
    lines: np.ndarray  # whether each bin holds a carrier


def make_notch() -> Notch:
    hann = aligned(BLOCK_SAMPLES)
    hann[:] = np.sin(np.pi * np.arange(BLOCK_SAMPLES) / BLOCK_SAMPLES) ** 2
    return Notch(
        fft=planar_fft(BLOCK_SAMPLES),
        hann=hann,
        block=aligned(2, BLOCK_SAMPLES),
        spectrum=aligned(2, BLOCK_SAMPLES),
        powers=aligned(BLOCK_SAMPLES),
        tops=aligned(_GROUPS),
        lines=np.zeros(BLOCK_SAMPLES, bool),
    )


@jit(noalias=True)
def _windowed(parts: Floats, hann: Floats, re: Floats, im: Floats) -> None:
    for n in range(BLOCK_SAMPLES):
        re[n], im[n] = parts[2 * n] * hann[n], parts[2 * n + 1] * hann[n]


@jit
def _floor(tops: Floats, group: int) -> float:
    """Return the mean top of the quieter groups around this one."""
    total = 0.0
    for other in range(group - _REACH_GROUPS, group + _REACH_GROUPS + 1):
        total += math.log(tops[other % _GROUPS] + 1e-30)
    limit, total, count = 1.001 * math.exp(total / (2 * _REACH_GROUPS + 1)), 0.0, 0
    for other in range(group - _REACH_GROUPS, group + _REACH_GROUPS + 1):
        if tops[other % _GROUPS] <= limit:
            total, count = total + tops[other % _GROUPS], count + 1
    return total / count


@jit
def _is_line(notch: Notch, group: int) -> bool:
    top, alike, own, rest = notch.tops[group], 0, 0.0, 0.0
    for other in range(_GROUPS):
        alike += F32(_OVER_NEIGHBOURS) * notch.tops[other] > top
    if alike > _MOST_ALIKE:
        return False
    for k in range((group - 1) * _GROUP_BINS, (group + 2) * _GROUP_BINS):
        own += min(notch.powers[k % BLOCK_SAMPLES], top)
    if own > _WIDEST_BINS * top:
        return False
    for first in range(0, BLOCK_SAMPLES, _GROUP_BINS):
        rest += _GROUP_BINS * noise_power(notch.powers[first : first + _GROUP_BINS])
    return top > _LEAST_SHARE * rest


@jit
def find_lines(parts: Floats, notch: Notch) -> bool:
    """Fill the spectrum and the lines from one block of interleaved samples. Whether there are any lines."""
    _windowed(parts, notch.hann, notch.block[0], notch.block[1])
    fft(notch.fft, notch.block, notch.spectrum)
    powers(notch.spectrum, notch.powers)
    for group in range(_GROUPS):
        notch.tops[group] = peak_power(notch.powers[group * _GROUP_BINS : (group + 1) * _GROUP_BINS])
    found = False
    for signed in range(-_GROUPS_IN_BAND, _GROUPS_IN_BAND):
        group = signed % _GROUPS
        limit = _OVER_NEIGHBOURS * _floor(notch.tops, group) if _is_line(notch, group) else 1e300
        if notch.tops[group] > limit:
            notch.lines[: BLOCK_SAMPLES * (not found)] = False
            found = True
            for k in range(group * _GROUP_BINS - _GROUP_BINS // 2, (group + 1) * _GROUP_BINS + _GROUP_BINS // 2):
                if notch.powers[k % BLOCK_SAMPLES] > limit:
                    for near in range(k - _WIDENED_BINS, k + _WIDENED_BINS + 1):
                        notch.lines[near % BLOCK_SAMPLES] = True
    return found


@jit
def subtract_lines(notch: Notch, out: Floats) -> None:
    """Take what `find_lines` has just found out of `out`. Blocks half a block apart add up to all of it."""
    for k in range(BLOCK_SAMPLES):  # conjugated, a forward FFT inverts it
        scale = F32(notch.lines[k]) * F32(1 / BLOCK_SAMPLES)
        notch.block[0, k], notch.block[1, k] = notch.spectrum[0, k] * scale, -notch.spectrum[1, k] * scale
    fft(notch.fft, notch.block, notch.spectrum)
    for n in range(BLOCK_SAMPLES):
        out[2 * n] -= notch.spectrum[0, n]
        out[2 * n + 1] += notch.spectrum[1, n]
