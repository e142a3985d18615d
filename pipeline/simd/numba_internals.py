"""Every use of Numba's private API. Each one only saves time, so `jit.py` can do without them all.

Importing this raises ImportError on a Numba that it has not been tested with.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

#: Raise this together with the cap in pyproject.toml, once the tests pass on the newer Numba.
NEWEST_TESTED = (0, 68)
if numba.version_info.short > NEWEST_TESTED:
    raise ImportError(f"Numba {numba.__version__} is newer than those whose private API is known")

#: LLVM is not thread-safe, and Numba holds this while it uses LLVM.
llvm_lock = global_compiler_lock


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing all of Numba's compiler, which takes longer than a short decode."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _NoAliasing(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def tuning(allocates: bool, noalias: bool) -> dict[str, Any]:
    """Options for `numba.njit`."""
    return {"no_cfunc_wrapper": True, "_nrt": allocates} | ({"pipeline_class": _NoAliasing} if noalias else {})


def enable_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    dispatcher._cache = _QuickCache(function)
