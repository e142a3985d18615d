"""Turn what a `Writer` wrote into machine code, keep it on disk, and call it from kernels."""

import contextlib
import functools
import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import llvmlite.binding as llvm
from llvmlite import ir
from numba import extending, types

from lzn.pipeline.records import Floats

from .cache_key import cache_folder
from .codegen import CPU, FEATURES, FLOAT, SIGNATURE, Writer
from .jit import llvm_lock


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(CPU, FEATURES, opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())


def _assemble(name: str, write: Callable[..., None], arguments: tuple[Any, ...]) -> bytes:
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    function = ir.Function(module, SIGNATURE, name)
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


@functools.cache
def compiled(write: Callable[..., None], *arguments: Any) -> int:
    """Return the address of what `write(writer, *arguments)` writes."""
    key = repr((write.__qualname__, arguments, CPU, FEATURES, llvm.llvm_version_info))
    name = f"lzn_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    with llvm_lock:
        path = cache_folder(write.__code__.co_filename) / f"{name}.o"
        code = _cached(path, lambda: _assemble(name, write, arguments))
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
        _engine().finalize_object()
        return _engine().get_function_address(name)


class Routine(NamedTuple):
    """A routine is machine code, with the tables that it reads and the space that it works in. It serves one thread."""

    address: int
    tables: Floats
    work: Floats


def _call(typer: Any, routine: Any, source: Any, out: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, tables, work = (builder.extract_value(values[0], field) for field in range(3))
        arrays = zip((source, out, routine[1], routine[2]), (*values[1:3], tables, work), strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        pointers = [builder.bitcast(one, FLOAT.as_pointer()) for one in data]
        builder.call(builder.inttoptr(address, SIGNATURE.as_pointer()), [*pointers, values[3]])

    return types.void(routine, source, out, types.intp), emit


#: In a kernel: `call_routine(routine, source, out, count)`, on two contiguous arrays that do not overlap.
call_routine: Callable[[Routine, Any, Any, int], None] = cast(Any, extending.intrinsic(_call))
