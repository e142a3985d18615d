"""The clock by which samples are timed as they arrive."""

import time

_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # the first runs on while the machine sleeps
_held_ns: int | None = None


def now_ns() -> int:
    return time.time_ns() if _held_ns is None else _held_ns + time.clock_gettime_ns(_STEADY)


def hold_steady(steady: bool) -> None:
    """Let it run on from now and ignore any step of the system's clock, so that one correction holds for all of it."""
    global _held_ns
    _held_ns = time.time_ns() - time.clock_gettime_ns(_STEADY) if steady else None
