"""Keep writers on different machines from changing the same day on S3, which has no lock of its own.

A writer puts down a claim and then lists the claims. S3 lists what was written before, so of two writers at least one
sees the other. Only changes to days that are over need this, since only those are compacted there.
"""

import contextlib
import os
import random
import secrets
import time
from collections.abc import Iterator

from .location import Location

_CLAIMS = ".lzn-claims"
_STALE_S = 900.0  # a claim this much older than ours is a dead writer's
_TRIES = 20


def _machine(location: Location) -> str:
    """Return a name that stays the same here. The lock keeps this machine's writers apart, so they share a claim."""
    with contextlib.suppress(FileExistsError):
        (location.scratch / "writer").symlink_to(secrets.token_hex(8))  # a link is made whole, or not at all
    return os.readlink(location.scratch / "writer")


@contextlib.contextmanager
def lease(location: Location) -> Iterator[None]:
    """Hold the store's lock for this. On a disk that is enough."""
    if location.is_local:
        yield
        return
    own = _machine(location)
    for _ in range(_TRIES):
        location.write(f"{_CLAIMS}/{own}", b"")
        try:
            times_s = {info.base_name: info.mtime_ns / 1e9 for info in location.entries(_CLAIMS)}
            if all(time_s < times_s[own] - _STALE_S for name, time_s in times_s.items() if name != own):
                yield
                return
        finally:
            location.delete(f"{_CLAIMS}/{own}")
        time.sleep(random.uniform(0.1, 1.5))
    raise OSError("a writer on another machine is changing the same days")
