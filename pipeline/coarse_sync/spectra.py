"""The spectra that every coarse search starts from: each window on a half-chip, half-bin grid.

Window w covers chips w·M to (w + 1)·M of the stream, so results do not depend on how it is cut.
A window's 4·M *cells* are ordered by half chip, then bin, then half bin.
"""

import functools
from typing import Any

import numpy as np

from lzn.pipeline.lora.waveform import base_chirp
from lzn.pipeline.records import Floats
from lzn.pipeline.simd.codegen import WIDTH, Writer
from lzn.pipeline.simd.fft import Complex, fft_routine, twiddles, write_fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import aligned, planar
from lzn.pipeline.simd.routine import Routine, call_routine, compiled


def _place(chip: Any) -> Any:
    """Return the index of a chip's first float in a filtered stream."""
    return chip // WIDTH * 4 * WIDTH + chip % WIDTH


def _write_powers(writer: Writer, m: int, inverted: bool) -> None:
    """The stream's two samples a chip are the two half-chip delays. Padded, a DFT has the half bins too."""
    chirp = writer.tables + len(twiddles(2 * m))

    def load(j: Any, first: int, width: int) -> Complex:
        (at,) = writer.look_up(_place(np.arange(0, m, width))[:, None], j)
        value = Complex.load(source.step(at, 1) + _place(first), WIDTH, width)
        by = Complex.load(chirp.step(j, width) + first, m, width)
        return (Complex(value.re, -value.im) if inverted else value) * by

    def store(bin_: Any, more: int, value: Complex) -> None:
        (out.step(bin_, 1) + more).store(value.re * value.re + value.im * value.im)

    with writer.loop(2) as half_chip:
        source = writer.source.step(half_chip, 2 * WIDTH)
        out = writer.out.step(half_chip, 2 * m)
        write_fft(writer, 2 * m, load, store, filled=m)


@functools.cache
def _tables(sf: int) -> Floats:
    parts = [twiddles(2 << sf), planar(base_chirp(sf).conj() / (1 << sf)).ravel()]
    return np.concatenate(parts, out=aligned(sum(map(len, parts))))


def spectra_routine(sf: int, inverted: bool) -> Routine:
    """Compile the routine that `cell_powers` calls."""
    return fft_routine(2 << sf, compiled(_write_powers, 1 << sf, inverted), _tables(sf))


@jit
def cell_powers(routine: Routine, window: Floats, out: Floats) -> None:
    """Write each cell's power in one window, which is the work of four FFTs."""
    call_routine(routine, window, out, 0)
