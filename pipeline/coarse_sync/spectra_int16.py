"""The grid's powers for a search that needs neither their scale nor their order.

With AVX2 they are worked out in fixed point, both half chips at once. Each window is scaled to its own
level, which leaves 66 dB under a lone peak. What lies deeper is found after cancellation.
"""

import functools
import math
from typing import Any

import numpy as np

from lzn.pipeline.records import Floats, Ints
from lzn.pipeline.simd.codegen import HAS_AVX2, WIDTH, Pointer, Routine, Vector, Writer, compiled
from lzn.pipeline.simd.fft import Complex, Shape, routine, shape
from lzn.pipeline.simd.fft_int16 import FULL_SCALE, LANES, Shorts, load_shared, order, table, twiddles, write_powers
from lzn.pipeline.simd.planar import aligned
from lzn.pipeline.symbols.dechirp import base_chirp

from .spectra import grid_plan

_HEADROOM = 2.5  # over the root mean square; of noise, one value in 2,500 is clipped
_SUMMED = 16  # vectors at a time


def _energy(at: Pointer) -> Vector:
    values = [(at + k * LANES).load(LANES) for k in range(_SUMMED)]
    a, b, c, d = (sum((one * one for one in values[k + 4 :: 4]), values[k] * values[k]) for k in range(4))
    return (a + b) + (c + d)


def _write_grid(writer: Writer, split: Shape, inverted: bool) -> None:
    m, total_at, chirp = split.size // 2, writer.work, writer.tables + len(twiddles(split))
    total_at.store(writer.constant(1e-30, LANES))
    with writer.loop(4 * m // (_SUMMED * LANES)) as j:
        total_at.store(total_at.load(LANES) + _energy(writer.source.step(j, _SUMMED * LANES)))
    total = total_at.load(LANES)
    for apart in (4, 2, 1):
        total += total.pick(total, [lane ^ apart for lane in range(LANES)])
    scale = writer.constant(FULL_SCALE / _HEADROOM * math.sqrt(2 * m), LANES) / total.root()

    def load(j: Any, first: int, _: int) -> Complex:
        at = writer.source.step(j, 4 * LANES) + 4 * first
        re, im = (
            Shorts.of_floats(*((at + (2 * half_chip + part) * LANES).load(LANES) * by for half_chip in range(2)))
            for part, by in enumerate((scale, -scale if inverted else scale))
        )
        return Complex(re, im) * load_shared(chirp.step(j, LANES) + first)

    write_powers(writer, split, load, m)


@functools.cache
def _tables(sf: int, split: Shape) -> tuple[Floats, Ints]:
    largest_sum = math.sqrt(2) * split.radices[0] / 2 * 1.001  # of the first pass, with its rounding
    parts = [twiddles(split), table(base_chirp(sf).conj() / largest_sum)]
    half_chips, half_bins = order(split)
    return np.concatenate(parts, out=aligned(sum(map(len, parts)))), half_chips * split.size + half_bins


def quick_plan(sf: int, inverted: bool) -> tuple[Routine, Ints]:
    """For `cell_powers`, and the cell that each power then is. The first half of them cover the band evenly."""
    split = shape(2 << sf)
    if split is None or sf == 5 or not HAS_AVX2 or WIDTH != LANES:  # wider vectors of floats do as much at once
        return grid_plan(sf, inverted), np.arange(4 << sf)
    tables, cells = _tables(sf, split)
    return routine(split.size, compiled(_write_grid, split, inverted), tables), cells
