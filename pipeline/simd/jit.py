"""The decorator that compiles a kernel and keeps it between runs."""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core import event

from .cache_key import cache_folder

try:
    from . import numba_internals as internals
except ImportError:
    internals = None  # type: ignore[assignment]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_config: Any = numba.config
#: Held while lzn uses LLVM itself.
llvm_lock: Any = internals.llvm_lock if internals else threading.RLock()


@overload
def jit(function: _Function, /) -> _Function: ...
@overload
def jit(*, allocates: bool = ..., fastmath: bool = ..., noalias: bool = ...) -> Callable[[_Function], _Function]: ...
def jit(function: Any = None, /, *, allocates: bool = False, fastmath: bool = True, noalias: bool = False) -> Any:
    """Compile a function on its first call.

    Unless it `allocates`, it may make no array, and is spared reference counting on every slice.
    Without `fastmath`, it rounds as Python does. `noalias` promises that its output overlaps none of its
    inputs, so that short loops can skip the check for that.
    """
    if function is None:
        return functools.partial(jit, allocates=allocates, fastmath=fastmath, noalias=noalias)
    tuning = internals.tuning(allocates, noalias) if internals else {}
    njit = functools.partial(numba.njit, error_model="numpy", nogil=True, fastmath=fastmath, **tuning)
    users_choice, _config.CACHE_DIR = _config.CACHE_DIR, str(cache_folder(function))
    try:
        dispatcher = njit(cache=not internals)(function)
        if internals:
            internals.enable_cache(dispatcher, function)
        return dispatcher
    except RuntimeError:  # nowhere writable: compile on every run
        return njit()(function)
    finally:
        _config.CACHE_DIR = users_choice


class _FirstCompileNotice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("lzn."):
            self.said = True
            logging.getLogger("lzn").info("compiling kernels for this machine (once; about a minute)")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _FirstCompileNotice())
