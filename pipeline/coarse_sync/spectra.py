"""The spectra that every coarse search starts from: each window on a half-chip, half-bin grid.

Window w covers chips w·M to (w + 1)·M of the stream, so results do not depend on how it is cut.
A window's 4·M *cells* are ordered by half chip, then bin, then half bin.

A *narrowed* stream is filtered to the bandwidth and stored as its FFTs load it: for each vector of chips,
the real and imaginary parts of the even samples, and then of the odd ones.
"""

import functools
import itertools
from typing import Any, Protocol

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Excerpt, Floats, Hypothesis, Samples
from lzn.pipeline.simd.codegen import WIDTH, Routine, Writer, compiled, dealt, run
from lzn.pipeline.simd.fft import Complex, routine, twiddles, write_fft
from lzn.pipeline.simd.jit import leaf
from lzn.pipeline.simd.planar import F32, aligned, planar, read_only
from lzn.pipeline.symbols.dechirp import base_chirp, lowpass

_REACH = 11
_TAPS = lowpass(np.arange(-_REACH, _REACH + 1) * 1.0)[_REACH:].tolist()  # half-band: even taps are zero
_GROUP = OVERSAMPLING * WIDTH  # samples that are narrowed together


class Detector(Protocol):
    """A search at one spreading factor and polarity that remembers its last windows."""

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        """`windows` holds consecutive whole windows of a narrowed stream."""


def _write_narrowing(writer: Writer) -> None:
    with writer.loop(writer.count) as group:
        source, out = writer.source.step(group, 4 * WIDTH) + 2 * _REACH, writer.out.step(group, 4 * WIDTH)
        load = functools.cache(lambda at: (source + at).load(WIDTH))
        filtered = [load(k * WIDTH) * _TAPS[0] for k in range(4)]
        for apart in sorted(range(2, 2 * _REACH + 1, 4), key=lambda apart: apart % WIDTH):  # neighbours share loads
            for k in range(4):
                filtered[k] += (load(k * WIDTH + apart) + load(k * WIDTH - apart)) * _TAPS[apart // 2]
        for part, halves in enumerate(dealt(filtered)):
            for half_chip, vector in enumerate(halves):
                (out + (2 * half_chip + part) * WIDTH).store(vector)


@functools.cache
def _narrowing() -> Routine:
    return Routine(compiled(_write_narrowing), aligned(0), aligned(0))


@leaf
def _narrow(plan: Routine, parts: Floats, out: Floats) -> None:
    if out.size >= 2 * _GROUP:
        run(plan, parts, out, out.size // (2 * _GROUP))


def narrow(excerpt: Excerpt, first: int, stop: int) -> Floats:
    """These positions, which are edges of windows. Only those at the excerpt's ends are padded."""
    out = aligned(2 * (stop - first), zeroed=False)
    low = min(max(-(-(excerpt.origin + _REACH) // _GROUP) * _GROUP, first), stop)
    high = max(min((excerpt.end - _REACH) // _GROUP * _GROUP, stop), low)
    for a, b in itertools.pairwise((first, low, high, stop)):
        if b > a:
            parts = read_only(excerpt.between(a - _REACH, b + _REACH).view(F32))
            _narrow(_narrowing(), parts, out[2 * (a - first) : 2 * (b - first)])
    return out


class Scanner:
    """Narrows a channel stream, once, and deals whole windows to the detectors."""

    def __init__(self, detectors: list[tuple[int, Detector]], position: int) -> None:
        self._detectors = detectors
        self._next = [-(-position // (OVERSAMPLING << sf)) for sf, _ in detectors]
        self._unfiltered = np.zeros(_REACH + position % _GROUP, np.complex64)
        self._narrowed = aligned(0)
        self._origin = position - position % _GROUP

    def push(self, samples: Samples) -> list[Hypothesis]:
        narrowed = self._extended(samples)
        end = keep_from = self._origin + len(narrowed) // 2
        found: list[Hypothesis] = []
        for index, (sf, detector) in enumerate(self._detectors):
            size, first = OVERSAMPLING << sf, self._next[index]
            if end // size > first:
                self._next[index] = end // size
                whole = narrowed[2 * (first * size - self._origin) : 2 * (end // size * size - self._origin)]
                found += detector.feed(whole, first)
            keep_from = min(keep_from, self._next[index] * size)
        self._narrowed, self._origin = narrowed[2 * (keep_from - self._origin) :].copy(), keep_from
        return found

    def _extended(self, samples: Samples) -> Floats:
        """What was kept, and these samples narrowed. Only the first few are copied, to join those before them."""
        held, kept = len(self._unfiltered), len(self._narrowed)
        count = max(held + len(samples) - 2 * _REACH, 0) // _GROUP * _GROUP
        narrowed, joined = aligned(kept + 2 * count, zeroed=False), min(-(-held // _GROUP) * _GROUP, count)
        narrowed[:kept] = self._narrowed
        head = np.concatenate([self._unfiltered, samples[: 2 * (_GROUP + _REACH)]])
        _narrow(_narrowing(), read_only(head.view(F32)), narrowed[kept : kept + 2 * joined])
        _narrow(_narrowing(), read_only(samples[max(joined - held, 0) :].view(F32)), narrowed[kept + 2 * joined :])
        self._unfiltered = np.concatenate([self._unfiltered[count:], samples[max(count - held, 0) :]])
        return narrowed


def read_until(window: int, sf: int) -> int:
    """The position a Scanner must have been given to finish this window."""
    return (window + 1) * (OVERSAMPLING << sf) + _REACH


def _place(chip: Any) -> Any:
    """Of a chip's first float, in a narrowed stream."""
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
        source, out = writer.source.step(half_chip, 2 * WIDTH), writer.out.step(half_chip, 2 * m)
        write_fft(writer, 2 * m, load, store, filled=m)


@functools.cache
def _tables(sf: int) -> Floats:
    parts = [twiddles(2 << sf), planar(base_chirp(sf).conj() / (1 << sf)).ravel()]
    return np.concatenate(parts, out=aligned(sum(map(len, parts))))


def grid_plan(sf: int, inverted: bool) -> Routine:
    """For `cell_powers`."""
    return routine(2 << sf, compiled(_write_powers, 1 << sf, inverted), _tables(sf))


@leaf
def cell_powers(plan: Routine, window: Floats, out: Floats) -> None:
    """The work of four FFTs."""
    run(plan, window, out, 0)
