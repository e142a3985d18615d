"""Two FFTs at once in 16-bit fixed point, one in each half of an AVX2 vector.

Each pass divides by the next one's radix, so nothing can overflow.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from llvmlite import ir

from lzn.pipeline.records import Floats, Ints

from .codegen import Pointer, Vector, Writer
from .fft import Complex, Load, Shape, dft, write_passes

#: Values of each FFT in a vector. The vector takes the room of as many floats.
LANES = 8
FULL_SCALE = 1 << 15
# The least power, five times that of the rounding. A steady input repeats its rounding errors, like tones.
_FLOOR = 15
_SHORTS, _INTS, _LONGS = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (16, 32, 64))


def _avx2(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(builder.module.declare_intrinsic(f"llvm.x86.avx2.{name}", fnty=kind), operands)


@dataclass(frozen=True, slots=True)
class Shorts(Vector):
    """Sixteen fractions of FULL_SCALE."""

    def _with(self, instruction: str, other: Vector | float) -> "Shorts":
        right = other.value if isinstance(other, Vector) else ir.Constant(_SHORTS, round(other * FULL_SCALE))
        if instruction == "mul":
            return Shorts(self.builder, _avx2(self.builder, "pmul.hr.sw", _SHORTS, self.value, right))
        return Shorts(self.builder, getattr(self.builder, instruction)(self.value, right))

    def __neg__(self) -> "Shorts":
        return Shorts(self.builder, self.builder.neg(self.value))

    @classmethod
    def of_bits(cls, bits: Vector) -> Self:
        return cls(bits.builder, bits.builder.bitcast(bits.value, _SHORTS))

    @classmethod
    def of_floats(cls, first: Vector, second: Vector) -> Self:
        """One for each FFT. What is beyond FULL_SCALE is clipped."""
        builder = first.builder
        packed = _avx2(builder, "packssdw", _SHORTS, *(builder.fptosi(one.value, _INTS) for one in (first, second)))
        quarters = Vector(builder, builder.bitcast(packed, _LONGS))
        return cls.of_bits(quarters.pick(quarters, [0, 2, 1, 3]))


def _zipped(first: Vector, second: Vector, size: int, upper: int) -> Shorts:
    """Runs of this many values from each in turn, out of the lower or upper half of each FFT's."""
    lanes = np.arange(4 * LANES).reshape(2, 2, 2, -1, size)[:, :, upper].transpose(1, 2, 0, 3)
    return Shorts.of_bits(first.pick(second, lanes.ravel().tolist()))


def _transposed(rows: list[Vector]) -> list[Vector]:
    for size in (1, 2, 4):
        rows = [_zipped(rows[k], rows[k + size], size, upper) for k in range(LANES) if not k & size for upper in (0, 1)]
    return rows


def _powers(value: Complex) -> Iterator[Vector]:
    """As floats: the lower four of each FFT's, and then the upper four."""
    builder = value.re.builder
    for upper in range(2):
        parts = _zipped(value.re, value.im, 1, upper).value
        whole = builder.or_(_avx2(builder, "pmadd.wd", _INTS, parts, parts), ir.Constant(_INTS, _FLOOR))
        yield Vector(builder, builder.sitofp(whole, ir.VectorType(ir.FloatType(), LANES)))


def table(values: np.ndarray) -> Floats:
    """Fractions for `load_shared`. Each takes the room of one float."""
    vectors = FULL_SCALE * values.reshape(-1, 1, LANES)
    return np.rint(np.concatenate([vectors.real, vectors.imag], 1)).astype(np.int16).ravel().view(np.float32)


def load_shared(at: Pointer) -> Complex:
    """The same values for both FFTs."""
    halves = ((at + part).load(LANES // 2) for part in (0, LANES // 2))
    return Complex(*(Shorts.of_bits(half.pick(half, [*range(LANES // 2)] * 2)) for half in halves))


def _read(at: Pointer) -> Complex:
    return Complex(*(Shorts.of_bits((at + part).load(LANES)) for part in (0, LANES)))


def twiddles(split: Shape) -> Floats:
    """For each pass: (butterfly, output after the first), each divided by the next radix."""
    size, tables = split.size, []
    for radix, following in zip(split.radices, (*split.radices[1:], LANES), strict=True):
        steps = np.arange(size // radix).reshape(-1, 1, LANES) * np.arange(1, radix)[:, None]
        tables.append(table(np.exp(-2j * np.pi / size * steps) / following))
        size //= radix
    return np.concatenate(tables)


def _squares(split: Shape) -> Ints:
    """The lowest bin of each row of each square of the last pass. Even bins come first."""
    return np.arange(split.size // LANES).reshape(-1, 2).T.reshape(-1, LANES)


def order(split: Shape) -> tuple[Ints, Ints]:
    """Which FFT and which bin each power is. Storing them in order would overfill a set of the cache."""
    square, k, upper, which, lane = np.indices((split.size // LANES**2, LANES, 2, 2, LANES // 2)).reshape(5, -1)
    return which, _squares(split)[square, upper * LANES // 2 + lane] + k * split.size // LANES


def write_powers(writer: Writer, split: Shape, load: Load, filled: int) -> None:
    """The first pass's sums must fit FULL_SCALE. `writer.tables` begin with the twiddles."""

    def turner(level: int, j: Any) -> Callable[[int, Complex], Complex]:
        before = split.size - split.size // math.prod(split.radices[:level])
        at, shrink = (
            writer.tables.step(j, LANES * (split.radices[level] - 1)) + before,
            (*split.radices, LANES)[level + 1],
        )
        return lambda k, value: value * (load_shared(at + LANES * (k - 1)) if k else 1 / shrink)

    write_passes(writer, split, load, filled, _read, turner)
    with writer.loop(split.size // LANES**2) as square:
        rows = [_read(writer.work.step(row, 1)) for row in writer.look_up(split.places[_squares(split)], square)]
        re, im = _transposed([row.re for row in rows]), _transposed([row.im for row in rows])
        for k, value in dft(lambda j: Complex(re[j], im[j]), range(LANES), LANES):
            for upper, vector in enumerate(_powers(value)):
                (writer.out.step(square, 2 * LANES**2) + (2 * k + upper) * LANES).store(vector)
