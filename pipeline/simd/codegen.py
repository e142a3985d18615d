"""Write vector routines as Python that runs once.

It serves the few loops that a compiler does not vectorise well alone. Indices count floats, and are unchecked.
Instructions stay in the order in which they are written, so that order decides how many registers they need.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir

from lzn.pipeline.records import Ints

_config: Any = numba.config
CPU = _config.CPU_NAME or llvm.get_host_cpu_name()
FEATURES = llvm.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
#: Floats in one of this processor's vectors.
WIDTH = 16 if "+avx512f" in FEATURES else 8 if "+avx" in FEATURES else 4

FLOAT, _INDEX, _LANE = ir.FloatType(), ir.IntType(64), ir.IntType(32)
SIGNATURE = ir.FunctionType(ir.VoidType(), [FLOAT.as_pointer()] * 4 + [_INDEX])
_FAST = ("contract", "nsz")
_TWO_HALVES = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]
_EVERY_OTHER = [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]  # within each half


@dataclass(frozen=True, slots=True)
class Vector:
    """A vector is some floats in a register. Arithmetic on it writes the instruction."""

    builder: Any
    value: Any

    def _with(self, instruction: str, other: "Vector | float") -> "Vector":
        right = other.value if isinstance(other, Vector) else ir.Constant(self.value.type, float(other))
        return Vector(self.builder, getattr(self.builder, f"f{instruction}")(self.value, right, flags=_FAST))

    def __add__(self, other: "Vector") -> "Vector":
        return self._with("add", other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self._with("sub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._with("mul", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FAST))

    def pick(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """Pick lanes from this vector followed by the other."""
        mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def unzip(self, other: "Vector") -> "tuple[Vector, Vector]":
        """Return the even lanes of both, and the odd ones."""
        count = 2 * self.value.type.count
        return self.pick(other, range(0, count, 2)), self.pick(other, range(1, count, 2))

    def within(self, limit: float) -> "Vector":
        """Zero in place of NaN, and of whatever is larger than this."""
        builder, kind = self.builder, self.value.type
        whole = ir.VectorType(_LANE, kind.count)
        size = builder.and_(builder.bitcast(self.value, whole), ir.Constant(whole, 0x7FFFFFFF))
        good = builder.icmp_signed("<=", size, builder.bitcast(ir.Constant(kind, float(limit)), whole))
        return Vector(builder, builder.select(good, self.value, ir.Constant(kind, 0.0)))


def deinterleave(parts: Sequence[Vector]) -> list[tuple[Vector, Vector]]:
    """Split four vectors of complex samples into the real and the imaginary parts of the even and the odd samples."""
    if WIDTH == 8:  # AVX is slow to cross the middle of a vector, so that is done once, first
        a, b, c, d = (parts[k // 2].pick(parts[k // 2 + 2], _TWO_HALVES[k % 2]) for k in range(4))
        pairs = [(a.pick(b, lanes), c.pick(d, lanes)) for lanes in _EVERY_OTHER]
        return [(low.pick(high, _EVERY_OTHER[0]), low.pick(high, _EVERY_OTHER[1])) for low, high in pairs]
    return [low.unzip(high) for low, high in zip(parts[0].unzip(parts[1]), parts[2].unzip(parts[3]), strict=True)]


@dataclass(frozen=True, slots=True)
class Pointer:
    """This is a place in an array of floats."""

    builder: Any
    value: Any

    def __add__(self, offset: int) -> "Pointer":
        return Pointer(self.builder, self.builder.gep(self.value, [_INDEX(offset)]))

    def step(self, index: Any, stride: int) -> "Pointer":
        """Move on by a number of strides that is known only when the routine runs."""
        return Pointer(self.builder, self.builder.gep(self.value, [self.builder.mul(index, _INDEX(stride))]))

    def load(self, width: int) -> Vector:
        where = self.builder.bitcast(self.value, ir.VectorType(FLOAT, width).as_pointer())
        return Vector(self.builder, self.builder.load(where, align=4))

    def repeated(self, width: int) -> Vector:
        """Load one float into every lane."""
        one = self.load(1)
        return one.pick(one, [0] * width)

    def prefetch(self) -> None:
        """Start to bring this cache line near. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [self.value.type, _LANE, _LANE, _LANE])
        function = self.builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        self.builder.call(function, [self.value, _LANE(0), _LANE(2), _LANE(1)])

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self.builder.bitcast(self.value, vector.value.type.as_pointer()), align=4)


class Writer:
    """A writer builds the body of a routine. `count` means whatever its author wants."""

    def __init__(self, function: Any) -> None:
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.source, self.out, self.tables, self.work = (Pointer(self._builder, one) for one in function.args[:4])
        self.count = function.args[4]

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Repeat what is written inside it, at least once."""
        builder, before = self._builder, self._builder.block
        body = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        index = builder.phi(_INDEX)
        yield index
        following, after = builder.add(index, _INDEX(1)), builder.append_basic_block()
        index.add_incoming(_INDEX(0), before)
        index.add_incoming(following, builder.block)
        more = builder.icmp_signed("<", following, _INDEX(count) if isinstance(count, int) else count)
        builder.cbranch(more, body, after)
        builder.position_at_end(after)

    def look_up(self, rows: Ints, index: Any) -> list[Any]:
        """Return one row of a table of whole numbers."""
        builder, content, columns = self._builder, bytearray(rows.astype(np.int32).tobytes()), rows.shape[1]
        kind = ir.ArrayType(ir.IntType(8), len(content))
        table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("table"))
        table.initializer, table.global_constant = ir.Constant(kind, content), True
        table.linkage, table.align = "private", 4
        row = builder.gep(builder.bitcast(table, _LANE.as_pointer()), [builder.mul(index, _INDEX(columns))])
        return [builder.sext(builder.load(builder.gep(row, [_INDEX(k)])), _INDEX) for k in range(columns)]

    def finish(self) -> None:
        self._builder.ret_void()


def transpose(rows: list[Vector], floats: int = 1) -> list[Vector]:
    """Transpose a square whose elements are this many floats each.

    Shuffles stay within groups of four lanes, where they are cheapest, and only then go between the groups.
    """
    count, group = len(rows), 4 // floats
    steps = [(1, group)] * (group.bit_length() - 1) + [(group, count)] * ((count // group).bit_length() - 1)
    for size, reach in steps:
        lanes = np.arange(2 * count * floats).reshape(2, count // reach, -1, 2, size * floats).transpose(3, 1, 0, 2, 4)
        order = np.arange(count).reshape(count // reach, -1, 2, size)
        mixed = list(rows)
        for block, pair, offset in np.ndindex(count // reach, reach // size // 2, size):
            first, second = order[block, pair, :, offset]
            for odd in range(2):
                at = block * reach + odd * reach // 2 + pair * size + offset
                mixed[at] = rows[first].pick(rows[second], lanes[odd].ravel().tolist())
        rows = mixed
    return rows
