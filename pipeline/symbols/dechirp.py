"""Turn a symbol's chirp into a tone, and measure the tone."""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Excerpt, Floats, Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, phasor

from .resample import Window, resample
from .workspace import Workspace

UP = 1
DOWN = -1
#: A sweep, or time, spread evenly from -1/2 to 1/2 has a variance of 1/12. This turns a moment into an error.
PER_MOMENT = 12 / (2 * math.pi)


class SymbolGrid(NamedTuple):
    """These are evenly spaced symbols on a carrier that drifts evenly.

    Values hold at `origin`, where the phase is 0.
    """

    origin: float  # an index into the samples
    cfo_bins: float
    clock_offset_samples: float  # by which each symbol is longer than nominal
    drift_bins: float  # by which the offset grows each symbol
    inverted: bool


@jit
def window_at(grid: SymbolGrid, symbols: float, m: int) -> Window:
    """Return the window whose middle lies this many symbols after the grid's origin."""
    return Window(
        centre=grid.origin + (OVERSAMPLING * m + grid.clock_offset_samples) * symbols,
        turns=(grid.cfo_bins + grid.drift_bins / 2 * symbols) * symbols,
        turns_per_sample=(grid.cfo_bins + grid.drift_bins * symbols) / (OVERSAMPLING * m),
        inverted=grid.inverted,
    )


@jit
def dechirp(chips: Floats, chirp: Floats, direction: int, out: Floats) -> None:
    """Turn chirps of this direction, UP or DOWN, into tones, scaled so that a DFT gives amplitude."""
    scale_re, scale_im = F32(1 / chirp.shape[1]), F32(direction / chirp.shape[1])
    re, im, chirp_re, chirp_im, out_re, out_im = chips[0], chips[1], chirp[0], chirp[1], out[0], out[1]
    for n in range(re.size):
        a, b, cos, sin = re[n], im[n], chirp_re[n] * scale_re, chirp_im[n] * scale_im
        out_re[n], out_im[n] = a * cos + b * sin, b * cos - a * sin


@jit
def correlate(tone: Floats, bin_: int) -> tuple[complex, complex, complex]:
    """Return one DFT bin, and its moments over the chirp's frequency and over time, each from -1/2 to 1/2.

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


@jit
def cut_tone(samples: Samples, window: Window, direction: int, workspace: Workspace, out: Floats) -> None:
    """Resample and dechirp."""
    resample(samples, window, workspace.resampler, workspace.chips)
    dechirp(workspace.chips, workspace.chirp, direction, out)


@jit
def cut_tones_on(
    samples: Samples, grid: SymbolGrid, first_symbol: float, direction: int, workspace: Workspace, out: Samples
) -> None:
    """Fill `out`, (count, M), with consecutive symbols of a grid."""
    tone = workspace.tone
    for j in range(len(out)):
        cut_tone(samples, window_at(grid, first_symbol + j + 0.5, workspace.m), direction, workspace, tone)
        for n in range(workspace.m):
            out[j, n] = complex(tone[0, n], tone[1, n])


def cut_tones(
    excerpt: Excerpt, workspace: Workspace, *, anchor: float, cfo_bins: float, first_symbol: float, count: int,
    direction: int = UP, inverted: bool = False,
) -> Samples:  # fmt: skip
    """Return dechirped windows from `first_symbol` symbols after `anchor`, where the carrier's phase is 0, as (count,
    M).
    """
    out = np.empty((count, workspace.m), np.complex64)
    grid = SymbolGrid(float(anchor - excerpt.origin), float(cfo_bins), 0.0, 0.0, inverted)
    cut_tones_on(excerpt.samples, grid, float(first_symbol), direction, workspace, out)
    return out
