"""Find steady carriers in a channel stream, and cut them out.

In a block of 4,096 samples every chirp sweeps a quarter of the bins or more, and a preamble is a comb across the whole
band. So a carrier is what stands over most of its neighbourhood, in two blocks that lie apart.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, peak_power, powers
from lzn.pipeline.simd.routine import Routine

BLOCK_SAMPLES = 4096
_GROUP_BINS = 64  # the widest spacing of a preamble's comb, at SF5
_GROUPS = BLOCK_SAMPLES // _GROUP_BINS
_GROUPS_IN_BAND = 25  # on each side: 0.78 bandwidths, beyond which the channel filter falls
_REACH_GROUPS, _LEAST_LOWER = 5, 7  # of its ten neighbours, so many must lie under a carrier's group
_OVER_NEIGHBOURS = 4.0  # a group's highest bin is about 5 mean powers, so noise does not reach this
_LEAST_SHARE = 0.004  # of the rest's power, in one bin. A weaker line is harmless, or a chirp's end at a block's edge
_WIDEST_BINS = 32  # of a line, as its power over its height. A piece of a chirp is wider
_WIDENED_BINS = 3  # on each side, for a Hann window's skirt and a carrier that wanders


class Notch(NamedTuple):
    fft: Routine
    hann: Floats
    block: Floats  # (2, BLOCK_SAMPLES), and scratch like the rest
    spectrum: Floats
    powers: Floats
    tops: Floats  # the highest power in each group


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
    )


@jit(noalias=True)
def _windowed(parts: Floats, hann: Floats, re: Floats, im: Floats) -> None:
    for n in range(BLOCK_SAMPLES):
        re[n], im[n] = parts[2 * n] * hann[n], parts[2 * n + 1] * hann[n]


@jit
def _transform(parts: Floats, notch: Notch) -> None:
    _windowed(parts, notch.hann, notch.block[0], notch.block[1])
    fft(notch.fft, notch.block, notch.spectrum)


@jit
def _floor(tops: Floats, group: int) -> float:
    """The level that most of a group's neighbours lie under, if the group stands over it. Otherwise 0."""
    lower, total = 0, 0.0
    for other in range(group - _REACH_GROUPS, group + _REACH_GROUPS + 1):
        if _OVER_NEIGHBOURS * tops[other % _GROUPS] < tops[group]:
            lower += 1
    if lower < _LEAST_LOWER:
        return 0.0
    for other in range(group - _REACH_GROUPS, group + _REACH_GROUPS + 1):
        total += math.log(tops[other % _GROUPS] + 1e-30)
    limit, total, count = math.exp(total / (2 * _REACH_GROUPS + 1)), 0.0, 0  # the geometric mean leaves out carriers
    for other in range(group - _REACH_GROUPS, group + _REACH_GROUPS + 1):
        if tops[other % _GROUPS] <= limit:
            total, count = total + tops[other % _GROUPS], count + 1
    return total / count + 1e-30


@jit
def _is_narrow(bin_powers: Floats, group: int, top: float) -> bool:
    total = 0.0
    for k in range((group - 1) * _GROUP_BINS, (group + 2) * _GROUP_BINS):
        total += bin_powers[k % BLOCK_SAMPLES]
    return total < _WIDEST_BINS * top


@jit
def find_lines(parts: Floats, notch: Notch, lines: np.ndarray) -> bool:
    """Mark in `lines` the bins of one block of interleaved samples that may hold a carrier. Whether there are any."""
    _transform(parts, notch)
    powers(notch.spectrum, notch.powers)
    for group in range(_GROUPS):
        notch.tops[group] = peak_power(notch.powers[group * _GROUP_BINS : (group + 1) * _GROUP_BINS])
    highest, rest = 0.0, 0.0
    for signed in range(-_GROUPS_IN_BAND, _GROUPS_IN_BAND):
        if _floor(notch.tops, signed % _GROUPS) > 0:
            if notch.tops[signed] > highest and _is_narrow(notch.powers, signed % _GROUPS, notch.tops[signed]):
                highest = notch.tops[signed]
        else:
            rest += notch.tops[signed] * _GROUP_BINS / 5  # as if it were noise
    if highest <= _LEAST_SHARE * rest:
        return False
    lines[:] = False
    for signed in range(-_GROUPS_IN_BAND, _GROUPS_IN_BAND):
        group = signed % _GROUPS
        limit = _OVER_NEIGHBOURS * _floor(notch.tops, group)
        if limit > 0 and notch.tops[group] > _LEAST_SHARE * rest:
            for k in range(group * _GROUP_BINS - _GROUP_BINS // 2, (group + 1) * _GROUP_BINS + _GROUP_BINS // 2):
                for near in range(k - _WIDENED_BINS, k + _WIDENED_BINS + 1):
                    lines[near % BLOCK_SAMPLES] |= notch.powers[k % BLOCK_SAMPLES] > limit
    return True


@jit
def subtract_lines(parts: Floats, lines: np.ndarray, notch: Notch, out: Floats) -> None:
    """Take these bins of one block out of `out`. Blocks half a block apart add up to all of them."""
    _transform(parts, notch)
    for k in range(BLOCK_SAMPLES):  # conjugated, a forward FFT inverts it
        scale = F32(lines[k]) * F32(1 / BLOCK_SAMPLES)
        notch.block[0, k], notch.block[1, k] = notch.spectrum[0, k] * scale, -notch.spectrum[1, k] * scale
    fft(notch.fft, notch.block, notch.spectrum)
    for n in range(BLOCK_SAMPLES):
        out[2 * n] -= notch.spectrum[0, n]
        out[2 * n + 1] += notch.spectrum[1, n]
