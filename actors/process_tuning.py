"""Tune glibc's allocator in processes that are lzn's own."""

import contextlib
import ctypes

_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


def reuse_freed_memory() -> None:
    """Have the allocator keep the memory that is freed.

    By default, arrays of samples go back to the system when freed, and fresh pages cost more than their FFTs.
    """
    settings = {_MMAP_THRESHOLD: 1 << 25, _TRIM_THRESHOLD: 1 << 27, _TOP_PAD: 1 << 24, _ARENA_MAX: 1}
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        for setting in settings.items():
            ctypes.CDLL(None).mallopt(*setting)


def release_freed_memory() -> None:
    """Give back what a backlog has left between the arrays that are still in use."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(1 << 24)
