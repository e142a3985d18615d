"""FFTs that kernels can call, each written for its size, its processor and what comes before and after it.

All passes but the last work on whole vectors, in place. The last transposes a square of vectors and
transforms across it, which leaves the bins in order. No library under a permissive licence can be
fused with its neighbours in this way.
"""

import cmath
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lzn.pipeline.records import Floats, Ints

from .codegen import WIDTH, Pointer, Vector, Writer, transpose
from .jit import jit
from .planar import aligned, planar
from .routine import Routine, call_routine, compiled

_ODD_RADICES = (3, 5, 7, 11, 13)
_NARROWEST = 4  # floats in the narrowest vector of any processor
_MOST_BITS_A_PASS = 3  # a larger radix would spill registers


@dataclass(frozen=True, slots=True)
class Complex:
    """This is a vector of complex numbers, in a routine that is being written."""

    re: Vector
    im: Vector

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Complex(self.re * other, self.im * other)

    def turned(self, steps: int, per_turn: int) -> "Complex":
        """Multiply by exp(-2πi · steps / per_turn)."""
        if 4 * steps % per_turn == 0:
            quarters = 4 * steps // per_turn % 4
            return Complex(self.im, -self.re).turned(quarters - 1, 4) if quarters else self
        if 8 * steps % per_turn == 0:
            return (Complex(self.re + self.im, self.im - self.re) * 0.5**0.5).turned(8 * steps // per_turn - 1, 8)
        by = cmath.exp(-2j * math.pi * steps / per_turn)
        slope = by.imag / by.real  # in this form, each product fuses with a sum
        return Complex(self.re - self.im * slope, self.im + self.re * slope) * by.real

    @staticmethod
    def load(at: Pointer, apart: int, width: int) -> "Complex":
        return Complex(at.load(width), (at + apart).load(width))

    def store(self, at: Pointer, apart: int) -> None:
        at.store(self.re)
        (at + apart).store(self.im)


def _prime_dft(x: Sequence[Complex]) -> list[Complex]:
    n, half = len(x), range(1, (len(x) + 1) // 2)
    sums, differences = [x[j] + x[n - j] for j in half], [x[j] - x[n - j] for j in half]
    out = [sum(sums, x[0])] * n
    for k in half:
        even = sum((sums[j - 1] * math.cos(2 * math.pi * j * k / n) for j in half), x[0])
        first, *rest = (differences[j - 1] * math.sin(2 * math.pi * j * k / n) for j in half)
        odd = sum(rest, first).turned(1, 4)
        out[k], out[n - k] = even + odd, even - odd
    return out


def dft(fetch: Callable[[int], Complex], inputs: range, n: int) -> Iterator[tuple[int, Complex]]:
    """Write a DFT across vectors, of these inputs followed by zeros, and yield each output with its index.

    An input is fetched as late, and an output given as early, as can be, so that few values wait in registers.
    """
    if len(inputs) == 1:
        yield from enumerate([fetch(inputs[0])] * n)
    elif n in _ODD_RADICES:
        yield from enumerate(_prime_dft([fetch(j) for j in inputs]))
    elif n == 2:
        first, second = map(fetch, inputs)
        yield from enumerate([first + second, first - second])
    else:
        radix = next(radix for radix in (4, 2, *_ODD_RADICES) if n % radix == 0 and (radix, n) != (4, 4))
        part = functools.cache(lambda j: dict(dft(fetch, inputs[j::radix], n // radix)))

        def turned(k: int, j: int) -> Complex:
            return part(j)[k].turned(j * k, n)

        for k in range(n // radix):
            for j, value in dft(functools.partial(turned, k), range(radix), radix):
                yield j * (n // radix) + k, value


class Shape(NamedTuple):
    """This says how a size is split. It has the radix of each pass but the last, whose radix is the width."""

    size: int
    width: int
    radices: tuple[int, ...]

    @property
    def strides(self) -> list[int]:
        """Return the floats of work space between the outputs of each pass.

        Padding keeps them in different sets of the cache.
        """
        strides = [2 * self.width]
        for radix in self.radices[:0:-1]:
            strides.insert(0, radix * strides[0] + 2 * self.width)
        return strides

    @property
    def places(self) -> Ints:
        """Return where each vector of the last pass lies in the work space, by the lowest bin that it gives."""
        return np.dot(self.strides, np.unravel_index(np.arange(self.size // self.width), self.radices, order="F"))


@functools.cache
def shape(size: int) -> Shape | None:
    """Split a size into passes. Return None if it has a large prime factor, or too few factors of two."""
    width = min(WIDTH, size & -size, 1 << (size.bit_length() - 1) // 2)
    rest, odd = size // width, list[int]()
    for prime in _ODD_RADICES:
        while rest % prime == 0:
            rest, odd = rest // prime, [*odd, prime]
    if width < _NARROWEST or rest.bit_count() > 1:
        return None
    bits = rest.bit_length() - 1
    passes = math.ceil(bits / _MOST_BITS_A_PASS)
    return Shape(size, width, (*(1 << (bits + k) // passes for k in reversed(range(passes))), *odd))


def _stored_twiddles(size: int, radix: int) -> int:
    """Return how many twiddles are stored for each butterfly of a pass.

    In a large one, working out the rest is quicker than fetching them.
    """
    return 1 if size > 512 else radix - 1


@functools.cache
def twiddles(size: int) -> Floats:
    """Return each pass's twiddles, laid out as (butterfly, output after the first, re or im, lane)."""
    split, tables = shape(size), []
    assert split is not None
    for radix in split.radices:
        steps = (
            np.arange(size // radix).reshape(-1, 1, split.width)
            * np.arange(1, _stored_twiddles(size, radix) + 1)[:, None]
        )
        tables.append(planar(np.exp(-2j * np.pi / size * steps)).ravel())
        size //= radix
    joined = aligned(sum(map(len, tables)))
    return np.concatenate(tables, out=joined)


#: Gives the vector that lies some vectors (a run-time index) and some samples into the input, at this width.
Load = Callable[[Any, int, int], Complex]
#: Takes the vector that starts at some bin (a run-time index) and so many more.
Store = Callable[[Any, int, Complex], None]


def write_fft(writer: Writer, size: int, load: Load, store: Store, filled: int | None = None) -> None:
    """Write an unscaled DFT. Only the first `filled` samples are loaded; the rest are zeros."""
    split = shape(size)
    assert split is not None
    width, count, sizes = split.width, size // split.width, size // np.cumprod((1, *split.radices))
    stored = list(map(_stored_twiddles, sizes, split.radices))

    def turner(level: int, j: Any) -> Callable[[int, Complex], Complex]:
        at = writer.tables.step(j, 2 * width * stored[level]) + 2 * int(np.dot(stored[:level], sizes[1 : level + 1]))

        @functools.cache
        def turn(k: int) -> Complex:
            if k > stored[level]:
                return turn(k // 2) * turn(k - k // 2)
            return Complex.load(at + 2 * width * (k - 1), width, width)

        return lambda k, value: value * turn(k) if k else value

    _write_passes(writer, split, load, filled or size, turner)
    firsts = np.minimum(np.arange(0, count, width), count - width)  # the last square may overlap the one before
    with writer.loop(len(firsts)) as square:
        first, *rows = writer.look_up(np.c_[firsts, split.places[firsts[:, None] + np.arange(width)]], square)
        re, im = (transpose([(writer.work.step(row, 1) + part).load(width) for row in rows]) for part in (0, width))
        for k, value in dft(lambda j: Complex(re[j], im[j]), range(width), width):
            store(first, k * count, value)


def _write_passes(
    writer: Writer, split: Shape, load: Load, filled: int,
    turner: Callable[[int, Any], Callable[[int, Complex], Complex]],
) -> None:  # fmt: skip
    """Write all the passes but the last.

    `turner(level, j)` gives what applies its twiddle to each output of a pass's butterfly j.
    """

    def write(level: int, block: Pointer) -> None:
        """Write one pass over a block, and then all later ones over each of its parts, while that is in the cache."""
        width, radix, stride = split.width, split.radices[level], split.strides[level]
        later = split.radices[level + 1 :]
        count = math.prod(later)
        with writer.loop(count) as j:
            at, turned = block.step(j, 2 * width), turner(level, j)
            if len(later) > 1:  # there is padding in between
                places = np.dot(split.strides[level + 1 :], np.unravel_index(np.arange(count), later))
                at = block.step(writer.look_up(places[:, None], j)[0], 1)

            def fetch(k: int) -> Complex:
                return Complex.load(at + k * stride, width, width) if level else load(j, k * count * width, width)

            for k, value in dft(fetch, range(radix if level else -(-filled // (count * width))), radix):
                turned(k, value).store(at + k * stride, width)
        if later:
            with writer.loop(radix) as k:
                write(level + 1, block.step(k, stride))

    write(0, writer.work)


def fft_routine(size: int, address: int, tables: Floats | None = None) -> Routine:
    """Return a routine with work space of its own. Other `tables` begin with the twiddles."""
    split = shape(size)
    assert split is not None
    return Routine(address, twiddles(size) if tables is None else tables, aligned(split.radices[0] * split.strides[0]))


def _write_planar(writer: Writer, size: int) -> None:
    def load(j: Any, first: int, width: int) -> Complex:
        return Complex.load(writer.source.step(j, width) + first, size, width)

    write_fft(writer, size, load, lambda bin_, more, value: value.store(writer.out.step(bin_, 1) + more, size))


def planar_fft(size: int) -> Routine:
    """Compile the routine that `fft` calls."""
    return fft_routine(size, compiled(_write_planar, size))


@jit
def fft(routine: Routine, source: Floats, out: Floats) -> None:
    """Take the unscaled DFT of a planar vector."""
    call_routine(routine, source, out, 0)
