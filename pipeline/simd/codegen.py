"""Write vector routines as Python that runs once, and call the machine code from kernels.

It serves the few loops that a compiler does not vectorise well alone. Indices count floats, and are unchecked.
Instructions stay in the order in which they are written, so that order decides how many registers they need.
"""

import contextlib
import functools
import hashlib
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.compiler_lock import global_compiler_lock

from lzn.pipeline.records import Floats, Ints

from .cache_key import cache_folder

_config: Any = numba.config
_CPU = _config.CPU_NAME or llvm.get_host_cpu_name()
_FEATURES = llvm.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
#: Floats in one of this processor's vectors.
WIDTH = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4
HAS_AVX2 = "+avx2" in _FEATURES

_FLOAT, _INDEX, _LANE = ir.FloatType(), ir.IntType(64), ir.IntType(32)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_FLOAT.as_pointer()] * 4 + [_INDEX])
_FAST = ("contract", "nsz")
_TWO_HALVES = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]
_EVERY_OTHER = [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]  # within each half


@dataclass(frozen=True, slots=True)
class Vector:
    """Some floats. Arithmetic on it writes the instruction."""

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

    def __truediv__(self, other: "Vector") -> "Vector":
        return self._with("div", other)

    def root(self) -> "Vector":
        kind = self.value.type
        function = self.builder.module.declare_intrinsic(
            f"llvm.sqrt.v{kind.count}f32", fnty=ir.FunctionType(kind, [kind])
        )
        return Vector(self.builder, self.builder.call(function, [self.value]))

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FAST))

    def pick(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """Lanes of this vector followed by the other."""
        mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def unzip(self, other: "Vector") -> "tuple[Vector, Vector]":
        """The even lanes of both, and the odd ones."""
        count = 2 * self.value.type.count
        return self.pick(other, range(0, count, 2)), self.pick(other, range(1, count, 2))

    def within(self, limit: float) -> "Vector":
        """Zero in place of NaN, and of whatever is larger than this."""
        builder, kind = self.builder, self.value.type
        whole = ir.VectorType(_LANE, kind.count)
        size = builder.and_(builder.bitcast(self.value, whole), ir.Constant(whole, 0x7FFFFFFF))
        good = builder.icmp_signed("<=", size, builder.bitcast(ir.Constant(kind, float(limit)), whole))
        return Vector(builder, builder.select(good, self.value, ir.Constant(kind, 0.0)))


def dealt(parts: Sequence[Vector]) -> list[tuple[Vector, Vector]]:
    """Of four vectors of complex samples: the real parts of the even and the odd samples, and the imaginary parts."""
    if WIDTH == 8:  # AVX is slow to cross the middle of a vector, so that is done once, first
        a, b, c, d = (parts[k // 2].pick(parts[k // 2 + 2], _TWO_HALVES[k % 2]) for k in range(4))
        pairs = [(a.pick(b, lanes), c.pick(d, lanes)) for lanes in _EVERY_OTHER]
        return [(low.pick(high, _EVERY_OTHER[0]), low.pick(high, _EVERY_OTHER[1])) for low, high in pairs]
    return [low.unzip(high) for low, high in zip(parts[0].unzip(parts[1]), parts[2].unzip(parts[3]), strict=True)]


@dataclass(frozen=True, slots=True)
class Pointer:
    """A place in an array of floats."""

    builder: Any
    value: Any

    def __add__(self, offset: int) -> "Pointer":
        return Pointer(self.builder, self.builder.gep(self.value, [_INDEX(offset)]))

    def step(self, index: Any, stride: int) -> "Pointer":
        """Move on by a number of strides that is known only when the routine runs."""
        return Pointer(self.builder, self.builder.gep(self.value, [self.builder.mul(index, _INDEX(stride))]))

    def load(self, width: int) -> Vector:
        where = self.builder.bitcast(self.value, ir.VectorType(_FLOAT, width).as_pointer())
        return Vector(self.builder, self.builder.load(where, align=4))

    def repeated(self, width: int) -> Vector:
        """One float, in every lane."""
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
    """The body of a routine. `count` means whatever its author wants."""

    def __init__(self, function: Any) -> None:
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.source, self.out, self.tables, self.work = (Pointer(self._builder, one) for one in function.args[:4])
        self.count = function.args[4]

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Repeats what is written inside it, at least once."""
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

    def constant(self, value: float, width: int) -> Vector:
        return Vector(self._builder, ir.Constant(ir.VectorType(_FLOAT, width), value))

    def look_up(self, rows: Ints, index: Any) -> list[Any]:
        """One row of a table of whole numbers."""
        builder, content, columns = self._builder, bytearray(rows.astype(np.int32).tobytes()), rows.shape[1]
        kind = ir.ArrayType(ir.IntType(8), len(content))
        table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("table"))
        table.initializer, table.global_constant = ir.Constant(kind, content), True
        table.linkage, table.align = "private", 4
        row = builder.gep(builder.bitcast(table, _LANE.as_pointer()), [builder.mul(index, _INDEX(columns))])
        return [builder.sext(builder.load(builder.gep(row, [_INDEX(k)])), _INDEX) for k in range(columns)]

    def finish(self) -> None:
        self._builder.ret_void()


class Routine(NamedTuple):
    """Machine code, with the tables that it reads and the space that it works in. It serves one thread."""

    address: int
    tables: Floats
    work: Floats


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(_CPU, _FEATURES, opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())


def _assemble(name: str, write: Callable[..., None], arguments: tuple[Any, ...]) -> bytes:
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    function = ir.Function(module, _SIGNATURE, name)
    function.attributes.add("nounwind")
    for argument in function.args[:4]:
        argument.add_attribute("noalias")
    writer = Writer(function)
    write(writer, *arguments)
    writer.finish()
    llvm.set_option("", "-enable-misched=false")  # it would hoist the loads, and then spill them
    try:
        return _target().emit_object(llvm.parse_assembly(str(module)))
    finally:
        llvm.set_option("", "-enable-misched=true")


def _cached(path: Path, make: Callable[[], bytes]) -> bytes:
    """A file holds its digest first: LLVM would crash on one that a power cut had left short."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return content[32:]
    code, draft = make(), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):  # nowhere writable: compile on every run
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(code).digest() + code)
        os.replace(draft, path)
    return code


@global_compiler_lock
@functools.cache
def compiled(write: Callable[..., None], *arguments: Any) -> int:
    """The address of what `write(writer, *arguments)` writes."""
    key = repr((write.__qualname__, arguments, _CPU, _FEATURES, llvm.llvm_version_info))
    name = f"lzn_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    code = _cached(cache_folder(write) / f"{name}.o", lambda: _assemble(name, write, arguments))
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)


def _run(typer: Any, routine: Any, source: Any, out: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, tables, work = (builder.extract_value(values[0], field) for field in range(3))
        arrays = zip((source, out, routine[1], routine[2]), (*values[1:3], tables, work), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        pointers = [builder.bitcast(one, _FLOAT.as_pointer()) for one in data]
        builder.call(builder.inttoptr(address, _SIGNATURE.as_pointer()), [*pointers, values[3]])

    return types.void(routine, source, out, types.intp), emit


#: In a kernel: `run(routine, source, out, count)`, on two contiguous arrays that do not overlap.
run: Callable[[Routine, Any, Any, int], None] = cast(Any, extending.intrinsic(_run))
