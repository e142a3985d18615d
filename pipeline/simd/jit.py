"""The decorator that compiles a kernel and keeps it between runs."""

import contextlib
import functools
import gc
import logging
import threading
import time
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
_NOTICE_S = 5.0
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
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": fastmath}
    kernel = (
        internals.dispatcher(function, allocates, noalias, **options) if internals else numba.njit(**options)(function)
    )
    users_choice, _config.CACHE_DIR = _config.CACHE_DIR, str(cache_folder(function.__code__.co_filename))
    try:
        with contextlib.suppress(RuntimeError):  # nowhere writable: compile on every run
            internals.enable_cache(kernel) if internals else kernel.enable_caching()
    finally:
        _config.CACHE_DIR = users_choice
    return kernel


class _WhileCompiling(event.Listener):
    """Says every few seconds how far lzn has got. Collecting garbage meanwhile would take an eighth longer."""

    def __init__(self) -> None:
        self._kernels = 0
        self._due_s = 0.0
        self._collecting: list[bool] = []

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__
        self._collecting.append(gc.isenabled())
        if module.startswith("lzn."):
            gc.disable()
            if time.monotonic() > self._due_s:
                progress = f"{self._kernels} done, now in {module.split('.')[2]}" if self._kernels else "once"
                logging.getLogger("lzn").info(f"compiling kernels for this machine ({progress})")
                self._due_s = time.monotonic() + _NOTICE_S
            self._kernels += 1

    def on_end(self, event: Any) -> None:
        if self._collecting.pop() and not gc.isenabled():
            gc.freeze()  # this pair ages all that the compiler made, so that it is not searched at once
            gc.unfreeze()
            gc.enable()


event.register("numba:compile", _WhileCompiling())
