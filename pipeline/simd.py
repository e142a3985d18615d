"""Eight floats as one value in a kernel, for the loops that the compiler does not vectorise well alone.

LLVM maps them to whatever the processor has. Indices are flat, into C-contiguous arrays, and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

WIDTH = 8
intrinsic: Callable[[Any], Any] = extending.intrinsic  # what it returns is called without the first argument
_WHOLE, _HALF = (ir.VectorType(ir.FloatType(), lanes) for lanes in (WIDTH, WIDTH // 2))


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("lzn.Vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WHOLE))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, kind: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, array, values[0], values[1], _WHOLE), align=4)

    return _VECTOR(array, types.intp), emit


@intrinsic
def load_halves(typer: Any, array: Any, low: Any, high: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = (builder.load(_pointer(context, builder, array, values[0], at, _HALF), align=4) for at in values[1:])
        return _shuffle(builder, *halves, lanes=range(WIDTH))  # type: ignore[misc]

    return _VECTOR(array, types.intp, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, values[0], values[1], _WHOLE), align=4)

    return types.void(array, types.intp, _VECTOR), emit


@intrinsic
def store_halves(typer: Any, array: Any, low: Any, high: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for at, lanes in zip(values[1:3], (range(4), range(4, 8)), strict=True):
            half = _shuffle(builder, values[3], values[3], lanes)
            builder.store(half, _pointer(context, builder, array, values[0], at, _HALF), align=4)

    return types.void(array, types.intp, types.intp, _VECTOR), emit


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = builder.insert_element(ir.Constant(_WHOLE, None), values[0], ir.IntType(32)(0))
        return _shuffle(builder, one, one, [0] * WIDTH)

    return _VECTOR(types.float32), emit


@intrinsic
def transpose(typer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors as the rows of two 4 × 4 matrices, one in each half. Staying in a half is cheap."""

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        pairs = [(0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)]
        quads = [(0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)]
        mixed = [(_shuffle(builder, rows[0], rows[1], p), _shuffle(builder, rows[2], rows[3], p)) for p in pairs]
        columns = [_shuffle(builder, top, bottom, quad) for top, bottom in mixed for quad in quads]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_VECTOR, 4)(a, b, c, d), emit


@intrinsic
def unzip(typer: Any, first: Any, second: Any) -> Any:
    """In each half: the even lanes of both vectors, and their odd lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        picks = [(0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)]
        return context.make_tuple(
            builder, signature.return_type, [_shuffle(builder, values[0], values[1], p) for p in picks]
        )

    return types.UniTuple(_VECTOR, 2)(first, second), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        return _VECTOR(left, right), lambda _, builder, __, values: getattr(builder, instruction)(
            *values, flags=["fast"]
        )

    def choose(left: Any, right: Any) -> Any:
        def combine(left: Any, right: Any) -> Any:
            return apply(left, right)

        return combine if left == right == _VECTOR else None

    overload(symbol)(choose)


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)
