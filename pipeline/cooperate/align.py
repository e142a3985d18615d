"""Put other gateways' samples on one gateway's clock and tuning, where they are as good as its own antennas."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lzn.pipeline.fine_sync.steering import preamble_tones, whitening
from lzn.pipeline.records import (
    OVERSAMPLING,
    PREAMBLE_USED,
    Excerpt,
    Floats,
    Hypothesis,
    Samples,
    each_branch,
    side_by_side,
)
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, phasor
from lzn.pipeline.symbols.workspace import Workspace

from .clocks import ClockMap

_TAPS, _FRACTIONS, _KAISER_BETA = 12, 256, 4.0  # flat to 0.75 bandwidths, with errors 40 dB down
_STEPS = 4  # of the search in delay, for each chip
_DOPPLERS_BINS = np.arange(-8, 9) / 32
_DOPPLER_PENALTY, _FAR_PENALTY = 4.0, 2.0  # in noise powers: for any Doppler, and for a delay at the clock map's reach
_SEEN = 4.0  # a preamble's power over the noise, under which the clock map's own prediction is the better guess
_FROM_MIDDLE = np.arange(PREAMBLE_USED) - (PREAMBLE_USED - 1) / 2


@functools.cache
def _taps() -> Floats:
    offsets = np.arange(1 - _TAPS // 2, _TAPS // 2 + 1) - np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS
    return (
        np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(1 - (offsets / (_TAPS / 2)) ** 2)) / np.i0(_KAISER_BETA)
    ).astype(F32)


@jit
def _retime(samples: Samples, start: float, step: float, turns_per_sample: float, taps: Floats, out: Samples) -> None:
    for n in range(out.size):
        whole = math.floor(start + step * n)
        first, row = whole + 1 - _TAPS // 2, taps[int((start + step * n - whole) * _FRACTIONS + 0.5)]
        re = im = F32(0)
        for k in range(_TAPS * (0 <= first <= samples.size - _TAPS)):
            re, im = re + samples[first + k].real * row[k], im + samples[first + k].imag * row[k]
        cos, sin = phasor(F32(turns_per_sample * n % 1.0))
        out[n] = complex(re * cos + im * sin, im * cos - re * sin)


def retime(theirs: Excerpt, clock_map: ClockMap, first: int, stop: int, rate_hz: float) -> Excerpt:
    """Return their samples at these positions of ours."""
    branches = each_branch(theirs.samples)
    start = clock_map.position(first) - theirs.origin
    outs = np.empty((len(branches), stop - first), np.complex64)
    for branch, out in zip(branches, outs, strict=True):
        _retime(branch, start, clock_map.rate, clock_map.shift_hz / rate_hz, _taps(), out)
    return Excerpt(side_by_side(list(outs)), first)


def _spectra(excerpt: Excerpt, hypothesis: Hypothesis, steps: np.ndarray, workspace: Workspace) -> np.ndarray:
    """Return the preamble's peaks over the noise for a frame so many steps late, as (step, branch, window)."""
    tones = preamble_tones(excerpt, hypothesis, workspace)
    tones = np.tensordot(whitening(tones).astype(np.complex64), tones, 1)
    return np.fft.fft(tones, _STEPS * workspace.m)[..., -steps].transpose(2, 0, 1)


def refine(
    ours: Excerpt,
    others: Sequence[tuple[Excerpt, ClockMap]],
    hypothesis: Hypothesis,
    rate_hz: float,
    workspace: Workspace,
) -> tuple[list[ClockMap], float]:
    """Fit the clock maps to this transmitter's delays and Doppler.

    Return them, and how plainly the others show its preamble.

    Each gateway's windows are matched to the sum of all the others', which has the transmitter's drift in it.
    """
    size = OVERSAMPLING * workspace.m
    boundary = int(hypothesis.boundary)
    near = _spectra(ours, hypothesis, np.arange(-2, 3), workspace)
    own = int((np.abs(near) ** 2).sum(axis=(1, 2)).argmax())
    _, strengths, shapes = np.linalg.svd(near[own])
    shares = [strengths[0] ** 2 * shapes[0]] + [np.zeros(PREAMBLE_USED, complex)] * len(others)
    searches = []
    for theirs, clock_map in others:
        reach = min(math.ceil(clock_map.reach_samples / OVERSAMPLING * _STEPS), workspace.m // 2)
        steps = np.arange(-reach, reach + 1)
        aligned = retime(theirs, clock_map, boundary - 9 * size, boundary + size, rate_hz)
        penalties = _FAR_PENALTY * (steps[:, None] / reach) ** 2 + _DOPPLER_PENALTY * (_DOPPLERS_BINS != 0)
        searches.append((steps, _spectra(aligned, hypothesis, steps + own - 2, workspace), penalties))
    clock_maps = list[ClockMap]()
    excess = 0.0
    turning = np.exp(-2j * np.pi * np.outer(_FROM_MIDDLE, _DOPPLERS_BINS))
    for _ in range(2):
        clock_maps = []
        excess = 0.0
        for index, ((_, clock_map), (steps, spectra, penalties)) in enumerate(zip(others, searches, strict=True), 1):
            rest = np.sum(shares, axis=0) - shares[index]
            gains = (spectra * rest.conj() / (np.linalg.norm(rest) + 1e-30)) @ turning
            scores = (np.abs(gains) ** 2 - 1).sum(axis=1) + 1 - penalties
            step, doppler = np.unravel_index(scores.argmax(), scores.shape)
            shares[index] = np.zeros(PREAMBLE_USED, complex)
            if scores[step, doppler] > _SEEN:
                shares[index] = gains[step, :, doppler].conj() @ spectra[step] * turning[:, doppler]
                bins = float(_DOPPLERS_BINS[doppler])  # it raises the tone as coming early would
                late_samples = OVERSAMPLING * (int(steps[step]) / _STEPS + bins)
                shift_hz = clock_map.shift_hz + bins * rate_hz / size * (-1 if hypothesis.inverted else 1)
                clock_map = replace(clock_map, theirs=clock_map.theirs + late_samples, shift_hz=shift_hz)
                excess = excess + scores[step, doppler] - _SEEN
            clock_maps.append(clock_map)
    return clock_maps, excess
