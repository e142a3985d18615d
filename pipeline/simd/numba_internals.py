"""Every use of Numba's private API. Each one only saves time, so `jit.py` can do without them all.

Importing this raises ImportError on a Numba that it has not been tested with.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler, types
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUContext
from numba.core.runtime import rtsys
from numba.core.typed_passes import IRLegalization, NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

#: Raise this together with the cap in pyproject.toml, once the tests pass on the newer Numba.
NEWEST_TESTED = (0, 68)
if numba.version_info.short > NEWEST_TESTED:
    raise ImportError(f"Numba {numba.__version__} is newer than those whose private API is known")

#: LLVM is not thread-safe, and Numba holds this while it uses LLVM.
llvm_lock = global_compiler_lock


class _Cache(caching.FunctionCache):
    """It loads a kernel without first importing all of Numba's compiler, which takes longer than a short decode.

    A process that misses takes a lock until it has compiled the kernel, so that no other compiles it too.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.held = contextlib.ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        if loaded := self._load_overload(signature, context):
            return loaded
        with contextlib.suppress(OSError, ImportError):  # a file system without locks, or Windows
            import fcntl

            lock_path = Path(f"{self._cache_file._index_path}.lock")
            fcntl.flock(self.held.enter_context(lock_path.open("w")), fcntl.LOCK_EX)
        return self._load_overload(signature, context)


class _Library(codegen.JITCodeLibrary):
    """This is the library of a kernel as Python calls it."""

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module do the same again."""

    def _optimize_final_module(self) -> None:
        """Optimise in one go, and without the code that only unpacks Python's arguments."""
        for function in self._final_module.functions:
            if function.name.startswith("_ZN7cpython"):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InnerLibrary(_Library):
    """This is the library of a function as kernels call it.

    They take in its code and optimise it, so it needs no machine code.
    """

    @property
    def codegen(self) -> Any:
        return self

    def add_ir_module(self, module: Any) -> None:
        assert module.name != "wrapper", f"Python could call {self.name}, which will have no machine code"
        if module.name != "cfunc_wrapper":
            super().add_ir_module(module)

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


_type_call = types.BaseFunction.get_call_type
_type_operation = functools.cache(lambda function, context, given: _type_call(function, context, given, {}))


def _type_call_once(function: Any, context: Any, given: Any, named: Any) -> Any:
    """Numba would try every rule for `a * b` anew, several times for each use."""
    if getattr(function.typing_key, "__module__", None) == "_operator":
        return _type_operation(function, context, tuple(given))
    return _type_call(function, context, given, named)


def _product(a: complex, b: complex) -> complex:
    return complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _compile_internal(context: Any, builder: Any, function: Any, *given: Any, **named: Any) -> Any:
    """Numba's complex product is long, to rescue infinities."""
    plain = _product if function.__name__ == "complex_mul" else function
    return BaseContext.compile_internal(context, builder, plain, *given, **named)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


@functools.cache
def _pipeline(library: type, noalias: bool) -> type:
    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> list[Any]:
            (manager,) = super().define_pipelines()
            # Kernels have no closures, and no array expressions to fuse. Legalising releases references.
            idle = {InlineClosureLikes, NopythonRewrites, *([] if self.state.flags.nrt else [IRLegalization])}
            manager.passes = [(step, label) for step, label in manager.passes if step not in idle]
            manager.finalize()
            return [manager]

        def compile_extra(self, function: Any) -> Any:
            state, generator = self.state, self.state.targetctx.codegen()
            state.flags.noalias = noalias
            state.library = library(generator, function.__qualname__)
            state.library.enable_object_caching()
            # Meanwhile Numba compiles its own `min`, `np.empty` and so on, which only kernels call.
            with (
                _replaced(generator, "create_library", functools.partial(_InnerLibrary, generator)),
                _replaced(types.BaseFunction, "get_call_type", _type_call_once),
                _replaced(CPUContext, "compile_internal", _compile_internal),
            ):
                return super().compile_extra(function)

    return Pipeline


def dispatcher(function: Callable[..., Any], allocates: bool, noalias: bool, **options: Any) -> Any:
    """Return what `numba.njit` would give with these options, but quicker to compile, and with no cache."""
    njit = functools.partial(numba.njit, no_cfunc_wrapper=True, _nrt=allocates, **options)
    outer: Any = njit(pipeline_class=_pipeline(_Library, noalias))(function)
    inner: Any = njit(pipeline_class=_pipeline(_InnerLibrary, noalias), no_cpython_wrapper=True)(function)
    # A literal argument would get a version of its own.
    outer.get_call_template = lambda given, named: inner.get_call_template(tuple(map(types.unliteral, given)), named)
    outer.get_overload = inner.get_overload
    return outer


def enable_cache(kernel: Any) -> None:
    kernel._cache, compile_ = _Cache(kernel.py_func), kernel.compile

    def compile_and_unlock(signature: Any) -> Any:
        with llvm_lock, kernel._cache.held:
            return compile_(signature)

    kernel.compile = compile_and_unlock
