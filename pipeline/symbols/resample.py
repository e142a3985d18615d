"""Cut one symbol out of a channel stream: retune it, filter it to the bandwidth, and take one sample a chip."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Floats, Samples
from lzn.pipeline.simd.codegen import WIDTH, Vector, Writer, deinterleave
from lzn.pipeline.simd.fft import Complex
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, as_floats, phasor
from lzn.pipeline.simd.routine import Routine, call_routine, compiled

# The low-pass is 6 dB down at the band's edge, as a chirp's own spectrum is.
_TAPS_PER_PHASE = 16
_KAISER_BETA = 4.0  # side lobes 45 dB down
_FRACTIONS = 128  # of a sample: rounding the time to these leaves errors over 50 dB down
#: How far past a symbol's ends the filter reads.
REACH_SAMPLES = _TAPS_PER_PHASE + 1


class Window(NamedTuple):
    """This says where a symbol lies, and what carrier is under it."""

    centre: float  # the index of its middle
    turns: float  # the carrier's phase there
    turns_per_sample: float
    inverted: bool  # the stream is conjugated first


class Resampler(NamedTuple):
    """This holds the routines and the scratch space for one spreading factor."""

    mixer: Routine  # its tables: phasors of a vector's even and odd samples, and signs; its work: one for each vector
    filter: Routine  # its tables: (fraction, even or odd sample, tap)
    halves: Floats  # (even or odd sample, re or im, chip)
    padded: Floats  # samples at an end of the stream


def lowpass(offsets: np.ndarray) -> np.ndarray:
    """Return the filter's impulse response at these distances, in samples."""
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offsets / _TAPS_PER_PHASE) ** 2, 0)))
    taps = np.sinc(offsets / 2) * window
    return taps / taps.sum(axis=-1, keepdims=True)


@functools.cache
def _taps() -> Floats:
    offsets = np.arange(1 - _TAPS_PER_PHASE, _TAPS_PER_PHASE + 1) - np.arange(_FRACTIONS + 1)[:, None] / _FRACTIONS
    return np.ascontiguousarray(lowpass(offsets).reshape(-1, _TAPS_PER_PHASE, 2).transpose(0, 2, 1), F32)


def _write_mixer(writer: Writer, length: int) -> None:
    """Retune interleaved samples, and deal them into the even and the odd ones. A `count` of 1 conjugates first."""
    sign = (writer.tables.step(writer.count, WIDTH) + 4 * WIDTH).load(WIDTH)
    lanes = [Complex.load(writer.tables + 2 * odd * WIDTH, WIDTH, WIDTH) for odd in range(2)]
    with writer.loop(length // WIDTH) as j:
        turn = Complex(*((writer.work.step(j, 1) + part).repeated(WIDTH) for part in (0, length // WIDTH)))
        parts = [(writer.source.step(j, 4 * WIDTH) + k * WIDTH).load(WIDTH) for k in range(4)]
        for odd, (re, im) in enumerate(zip(*deinterleave(parts), strict=True)):
            value = Complex(re, im * sign) * turn * lanes[odd]
            value.store(writer.out.step(j, WIDTH) + 2 * odd * length, length)


def _write_filter(writer: Writer, m: int) -> None:
    """Write the filter from halves to chips, with the taps of fraction `count`.

    Taps a vector apart share their loads.
    """
    group = min(m // WIDTH, 8)
    length = m + _TAPS_PER_PHASE
    taps = writer.tables.step(writer.count, 2 * _TAPS_PER_PHASE)
    with writer.loop(2) as part, writer.loop(m // (group * WIDTH)) as j:
        source = writer.source.step(part, length).step(j, group * WIDTH)
        load = functools.cache(lambda at: (source + at).load(WIDTH))
        totals = dict[int, Vector]()
        for odd, first in np.ndindex(2, WIDTH):
            own = {
                k: (taps + (odd * _TAPS_PER_PHASE + k)).repeated(WIDTH) for k in range(first, _TAPS_PER_PHASE, WIDTH)
            }
            for at, (k, tap) in itertools.product(range(0, group * WIDTH, WIDTH), own.items()):
                term = load(2 * odd * length + at + k) * tap
                totals[at] = totals[at] + term if at in totals else term
        for at, total in totals.items():
            (writer.out.step(part, m).step(j, group * WIDTH) + at).store(total)


@jit
def _phasors(turns: float, step: float, out: Floats) -> None:
    for n in range(out.shape[1]):
        out[0, n], out[1, n] = phasor(F32(turns) + F32(step) * F32(np.int32(n)))


def make_resampler(sf: int) -> Resampler:
    length = (1 << sf) + _TAPS_PER_PHASE
    mixer = Routine(compiled(_write_mixer, length), aligned(3, 2, WIDTH), aligned(2, length // WIDTH))
    mixer.tables[-1] = [[1], [-1]]
    filter_ = Routine(compiled(_write_filter, 1 << sf), _taps(), aligned(0))
    return Resampler(mixer=mixer, filter=filter_, halves=aligned(2, 2, length), padded=aligned(4 * length))


@functools.cache
def passed_noise() -> float:
    """Return the share of a bandwidth's white noise that the filter lets through."""
    return OVERSAMPLING * float(np.square(_taps()[0], dtype=float).sum())


@jit
def resample(samples: Samples, window: Window, resampler: Resampler, out: Floats) -> None:
    """Fill `out`, which is planar, with the window's chips. Whatever lies outside `samples` reads as silence."""
    halves, m, turns_per_sample = resampler.halves, out.shape[1], window.turns_per_sample
    whole = math.floor(window.centre - m)
    first, count = whole + 1 - _TAPS_PER_PHASE, 2 * halves.shape[2]
    parts = as_floats(samples)
    if first >= 0 and first + count <= samples.size:
        parts = parts[2 * first :]
    else:
        for n in range(2 * count):
            resampler.padded[n] = parts[2 * first + n] if 0 <= 2 * first + n < parts.size else 0
        parts = resampler.padded
    start = (window.turns + turns_per_sample * (first - window.centre)) % 1.0
    _phasors(-start, -2 * WIDTH * turns_per_sample % 1.0, resampler.mixer.work)
    for odd in range(2):
        _phasors(-odd * turns_per_sample, -2 * turns_per_sample, resampler.mixer.tables[odd])
    call_routine(resampler.mixer, parts, halves, int(window.inverted))
    call_routine(resampler.filter, halves, out, int((window.centre - m - whole) * _FRACTIONS + 0.5))
