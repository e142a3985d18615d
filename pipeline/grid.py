"""The spectra that every coarse search starts from: each window on a half-chip, half-bin grid.

Window w covers chips w·M to (w + 1)·M of the stream, so results do not depend on how it is cut.
A window's 4·M *cells* are ordered by half bin, then half chip, then bin.
"""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .dechirp import Excerpt, base_chirp, lowpass
from .fft import product_powers, twiddles
from .jit import leaf
from .records import OVERSAMPLING, Floats, Samples
from .vector import F32, aligned, planar, split

_REACH = 11
_TAPS = lowpass(np.arange(-_REACH, _REACH + 1) * 1.0)[_REACH:].astype(F32)  # half-band: even taps are zero


@dataclass(frozen=True, slots=True)
class Hypothesis:
    """A preamble may end about here."""

    sf: int
    inverted: bool
    boundary: float  # a position where a symbol would begin if `cfo_bins` were the whole offset
    cfo_bins: float  # 0 or 1/2
    level: float  # peak over noise, as a ratio of powers
    ready: int  # the position up to which the stream was read to find it
    ongoing: bool = False  # the preamble goes on: keep its samples, but do not synchronise yet


class Detector(Protocol):
    """A search at one spreading factor and polarity that remembers its last windows."""

    def feed(self, windows: Floats, first_window: int) -> list[Hypothesis]:
        """`windows` holds consecutive whole windows of a narrowed stream, as I, Q, I, Q, …"""


@leaf
def _narrow(parts: Floats, out: Floats) -> None:
    t0, t1, t3, t5, t7, t9, t11 = _TAPS[0], _TAPS[1], _TAPS[3], _TAPS[5], _TAPS[7], _TAPS[9], _TAPS[11]
    for j in range(out.size):
        near = t0 * parts[j + 22] + t1 * (parts[j + 20] + parts[j + 24]) + t3 * (parts[j + 16] + parts[j + 28])
        far = t5 * (parts[j + 12] + parts[j + 32]) + t7 * (parts[j + 8] + parts[j + 36])
        out[j] = near + far + t9 * (parts[j + 4] + parts[j + 40]) + t11 * (parts[j] + parts[j + 44])


def narrow(excerpt: Excerpt, first: int, stop: int) -> Samples:
    """These positions, filtered to the bandwidth."""
    out = np.empty(stop - first, np.complex64)
    _narrow(excerpt.between(first - _REACH, stop + _REACH).view(F32), out.view(F32))
    return out


class Scanner:
    """Filters a channel stream to its bandwidth, once, and deals whole windows to the detectors."""

    def __init__(self, detectors: list[tuple[int, Detector]], position: int) -> None:
        self._detectors = detectors
        self._next = [-(-position // (OVERSAMPLING << sf)) for sf, _ in detectors]
        self._unfiltered = np.zeros(_REACH, np.complex64)
        self._narrowed = np.zeros(0, np.complex64)
        self._origin = position

    def push(self, samples: Samples) -> list[Hypothesis]:
        wide = np.concatenate([self._unfiltered, samples])
        count, kept = max(len(wide) - 2 * _REACH, 0), len(self._narrowed)
        narrowed = np.empty(kept + count, np.complex64)
        narrowed[:kept] = self._narrowed
        _narrow(wide.view(F32), narrowed[kept:].view(F32))
        self._unfiltered = wide[count:].copy()
        end = keep_from = self._origin + len(narrowed)
        found: list[Hypothesis] = []
        for index, (sf, detector) in enumerate(self._detectors):
            size, first = OVERSAMPLING << sf, self._next[index]
            if end // size > first:
                self._next[index] = end // size
                whole = narrowed[first * size - self._origin : end // size * size - self._origin]
                found += detector.feed(whole.view(F32), first)
            keep_from = min(keep_from, self._next[index] * size)
        self._narrowed, self._origin = narrowed[keep_from - self._origin :].copy(), keep_from
        return found


def read_until(window: int, sf: int) -> int:
    """The position a Scanner must have been given to finish this window."""
    return (window + 1) * (OVERSAMPLING << sf) + _REACH


@functools.cache
def _dechirpers(sf: int) -> Floats:
    half_bins = np.exp(-1j * np.pi * np.arange(2)[:, None] * np.arange(1 << sf) / (1 << sf))
    return planar(base_chirp(sf).conj() * half_bins / (1 << sf))


def grid_tools(sf: int) -> tuple[Floats, Floats, Floats]:
    """The tables and the scratch space that `cell_powers` needs."""
    return _dechirpers(sf), twiddles(1 << sf), aligned(2, 2, 2, 1 << sf)


@leaf
def cell_powers(window: Floats, inverted: bool, tools: tuple[Floats, Floats, Floats], out: Floats) -> None:
    """Four FFTs. The stream's two samples a chip are the two half-chip delays."""
    dechirpers, twiddle, scratch = tools
    m, halves = out.size // 4, scratch[0]
    split(window, 0, m, halves)
    for half_chip in range(2):
        quadrature = halves[half_chip, 1]
        for n in range(m if inverted else 0):
            quadrature[n] = -quadrature[n]
        for half_bin in range(2):
            cells = out[(2 * half_bin + half_chip) * m :]
            product_powers(halves[half_chip], dechirpers[half_bin], twiddle, scratch[1], cells)
