"""The clock by which samples are timed as they arrive."""

import time

_held_ns: int | None = None


def _steady_ns() -> int:
    """Linux has a clock that runs on while the machine sleeps."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic_ns()


def now_ns() -> int:
    return time.time_ns() if _held_ns is None else _held_ns + _steady_ns()


def hold_steady(steady: bool) -> None:
    """Let it run on from now and ignore any step of the system's clock, so that one correction holds for all of it."""
    global _held_ns
    _held_ns = time.time_ns() - _steady_ns() if steady else None
