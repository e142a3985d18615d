"""The decorator that compiles kernels, and the cache that keeps them between runs."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import caching, compiler, event
from numba.core.runtime import rtsys

from .cache_key import cache_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first importing all of Numba's compiler, which takes longer than a short decode."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _compile(function: _Function, **options: Any) -> _Function:
    users_choice, folder = numba.config.CACHE_DIR, cache_folder(function)  # type: ignore[attr-defined]
    options |= {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    options.setdefault("fastmath", True)
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    try:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = _QuickCache(function)
        return dispatcher
    except RuntimeError:  # nowhere writable: compile on every run
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = users_choice  # type: ignore[attr-defined]


def kernel(function: _Function) -> _Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def leaf(function: _Function) -> _Function:
    """Compile a function that allocates nothing, which spares it reference counting on every slice."""
    return _compile(function, _nrt=False)


def exact(function: _Function) -> _Function:
    """A leaf that rounds as Python does."""
    return _compile(function, _nrt=False, fastmath=False)


class _NoAliasing(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def disjoint(function: _Function) -> _Function:
    """A leaf whose output overlaps none of its inputs. Short loops then skip the check for that."""
    return _compile(function, _nrt=False, pipeline_class=_NoAliasing)


class _FirstCompileNotice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("lzn."):
            self.said = True
            logging.getLogger("lzn").info("compiling kernels for this machine (once; about a minute)")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _FirstCompileNotice())
