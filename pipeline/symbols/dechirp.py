"""Cut one symbol out of a channel stream: retune, filter to the bandwidth, resample, dechirp."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Excerpt, Floats, Samples
from lzn.pipeline.simd.codegen import WIDTH, Routine, Vector, Writer, compiled, dealt, run
from lzn.pipeline.simd.fft import Complex, planar_fft
from lzn.pipeline.simd.jit import kernel, leaf
from lzn.pipeline.simd.planar import F32, aligned, phasor, planar

# The low-pass is 6 dB down at the band's edge, as a chirp's own spectrum is.
_TAPS_PER_PHASE = 16
_KAISER_BETA = 4.0
_FRACTIONS = 128
#: How far past a symbol's ends the filter reads.
REACH_SAMPLES = _TAPS_PER_PHASE + 1


def lowpass(offsets: np.ndarray) -> np.ndarray:
    """The filter's impulse response at these distances, in samples."""
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (offsets / _TAPS_PER_PHASE) ** 2, 0)))
    taps = np.sinc(offsets / 2) * window
    return taps / taps.sum(axis=-1, keepdims=True)


def base_chirp(sf: int) -> np.ndarray:
    chip = np.arange(1 << sf)
    return np.exp(1j * np.pi * chip * (chip / (1 << sf) - 1))


class Tools(NamedTuple):
    """Tables and scratch space for one spreading factor. A set serves one thread."""

    mixer: Routine  # its tables: phasors of a vector's even and odd samples, and signs; its work: one for each vector
    filter: Routine  # its tables: (fraction, even or odd sample, tap)
    chirp: Floats
    fft: Routine
    halves: Floats  # (even or odd sample, re or im, chip)
    padded: Floats  # samples at an end of the stream
    chips: Floats
    spare: Floats
    spectrum: Floats
    powers: Floats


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
        for odd, (re, im) in enumerate(zip(*dealt(parts), strict=True)):
            value = Complex(re, im * sign) * turn * lanes[odd]
            value.store(writer.out.step(j, WIDTH) + 2 * odd * length, length)


def _write_filter(writer: Writer, m: int) -> None:
    """From halves to chips, with the taps of fraction `count`. Taps a vector apart share their loads."""
    group, length = min(m // WIDTH, 8), m + _TAPS_PER_PHASE
    taps = writer.tables.step(writer.count, 2 * _TAPS_PER_PHASE)
    with writer.loop(2) as part, writer.loop(m // (group * WIDTH)) as j:
        source = writer.source.step(part, length).step(j, group * WIDTH)
        load, totals = functools.cache(lambda at: (source + at).load(WIDTH)), dict[int, Vector]()
        for odd, first in np.ndindex(2, WIDTH):
            own = {
                k: (taps + (odd * _TAPS_PER_PHASE + k)).repeated(WIDTH) for k in range(first, _TAPS_PER_PHASE, WIDTH)
            }
            for at, (k, tap) in itertools.product(range(0, group * WIDTH, WIDTH), own.items()):
                term = load(2 * odd * length + at + k) * tap
                totals[at] = totals[at] + term if at in totals else term
        for at, total in totals.items():
            (writer.out.step(part, m).step(j, group * WIDTH) + at).store(total)


def make_tools(sf: int) -> Tools:
    m = 1 << sf
    halves = aligned(2, 2, m + _TAPS_PER_PHASE)
    chirp = planar(base_chirp(sf))
    vectors = aligned(2, m), aligned(2, m), aligned(2, m), aligned(m)
    filter_ = Routine(compiled(_write_filter, m), _taps(), aligned(0))
    mixer = Routine(compiled(_write_mixer, halves.shape[2]), aligned(3, 2, WIDTH), aligned(2, halves.shape[2] // WIDTH))
    mixer.tables[2] = [[1], [-1]]
    return Tools(mixer, filter_, chirp, planar_fft(m), halves, aligned(halves.size), *vectors)


@leaf
def _phasors(turns: float, step: float, out: Floats) -> None:
    for n in range(out.shape[1]):
        out[0, n], out[1, n] = phasor(F32(turns) + F32(step) * F32(np.int32(n)))


@leaf
def resample(
    samples: Samples, centre: float, turns: float, turns_per_sample: float, inverted: bool, tools: Tools
) -> None:
    """Fill `tools.chips` with the symbol whose middle is at index `centre`, at one sample a chip.

    The carrier that is removed has phase `turns` there. An inverted stream is conjugated first.
    """
    halves, m = tools.halves, tools.chips.shape[1]
    whole = math.floor(centre - m)
    first, count = whole + 1 - _TAPS_PER_PHASE, 2 * halves.shape[2]
    parts = samples.view(F32)
    if first >= 0 and first + count <= samples.size:
        parts = parts[2 * first :]
    else:
        for n in range(2 * count):
            tools.padded[n] = parts[2 * first + n] if 0 <= 2 * first + n < parts.size else 0
        parts = tools.padded
    start = (turns + turns_per_sample * (first - centre)) % 1.0
    _phasors(-start, -2 * WIDTH * turns_per_sample % 1.0, tools.mixer.work)
    for odd in range(2):
        _phasors(-odd * turns_per_sample, -2 * turns_per_sample, tools.mixer.tables[odd])
    run(tools.mixer, parts, halves, int(inverted))
    run(tools.filter, halves, tools.chips, int((centre - m - whole) * _FRACTIONS + 0.5))


@leaf
def dechirp(chips: Floats, chirp: Floats, direction: int, out: Floats) -> None:
    """Turn upchirps (direction 1) or downchirps (-1) into tones, scaled so that a DFT gives amplitude."""
    scale_re, scale_im = F32(1 / chirp.shape[1]), F32(direction / chirp.shape[1])
    re, im, chirp_re, chirp_im, out_re, out_im = chips[0], chips[1], chirp[0], chirp[1], out[0], out[1]
    for n in range(re.size):
        a, b, cos, sin = re[n], im[n], chirp_re[n] * scale_re, chirp_im[n] * scale_im
        out_re[n], out_im[n] = a * cos + b * sin, b * cos - a * sin


@leaf
def correlate(tone: Floats, bin_: int) -> tuple[complex, complex, complex]:
    """One DFT bin, and its moments over the chirp's frequency and over time, each from -1/2 to 1/2.

    Their parts in quadrature with the bin measure timing and frequency error.
    """
    m = tone.shape[1]
    re, im, per_chip = tone[0], tone[1], F32(1 / m)
    peak_re = peak_im = sweep_re = sweep_im = time_re = time_im = F32(0)
    for n in range(m):
        cos, sin = phasor(F32(np.int32(n * bin_ & (m - 1))) * per_chip)
        a, b = re[n] * cos + im[n] * sin, im[n] * cos - re[n] * sin
        sweep = F32(np.int32((n + bin_) & (m - 1))) * per_chip - F32(0.5)
        time = F32(np.int32(n)) * per_chip - F32(0.5)
        peak_re, peak_im = peak_re + a, peak_im + b
        sweep_re, sweep_im = sweep_re + a * sweep, sweep_im + b * sweep
        time_re, time_im = time_re + a * time, time_im + b * time
    return complex(peak_re, peak_im), complex(sweep_re, sweep_im), complex(time_re, time_im)


@kernel
def _cut_windows(
    samples: Samples, anchor: float, first_symbol: float, cfo_bins: float, inverted: bool, direction: int,
    tools: Tools, out: Samples,
) -> None:  # fmt: skip
    m = tools.powers.size
    for j in range(len(out)):
        x = first_symbol + j + 0.5
        resample(samples, anchor + 2 * m * x, cfo_bins * x, cfo_bins / (2 * m), inverted, tools)
        dechirp(tools.chips, tools.chirp, direction, tools.spare)
        for n in range(m):
            out[j, n] = complex(tools.spare[0, n], tools.spare[1, n])


def cut_windows(
    excerpt: Excerpt, anchor: float, first_symbol: float, count: int, cfo_bins: float, inverted: bool,
    direction: int, tools: Tools,
) -> Samples:  # fmt: skip
    """(count, M) dechirped windows from `first_symbol` symbols after `anchor`, where the carrier's phase is 0."""
    out = np.empty((count, tools.powers.size), np.complex64)
    arguments = float(anchor - excerpt.origin), float(first_symbol), float(cfo_bins), inverted, direction
    _cut_windows(excerpt.samples, *arguments, tools, out)
    return out
