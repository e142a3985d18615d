"""On a new machine, have the spare cores compile the later stages while the receiver compiles the earlier ones.

This imports little, so that the helpers can start before the receiver has loaded.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

from lzn.pipeline.simd.cache_key import cache_folder

MOST_HELPERS = 6  # one for each of their stages
_LATE_STAGE = Path(__file__).parents[1] / "demodulate" / "phase_tracking.py"  # once its kernels are kept, most are


@functools.cache
def compile_ahead() -> None:
    """Start the helpers, and return at once. The helpers end with this process, if not before."""
    folder = cache_folder(_LATE_STAGE)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK) and not any(folder.rglob("*.nbi")):
        count = min(usable_cores() - 1, MOST_HELPERS)
        quiet = subprocess.DEVNULL
        for index in range(count):
            command = [sys.executable, "-P", "-m", f"{__package__}.compile_helper", str(index), str(count)]
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(helper.kill)
            threading.Thread(target=helper.wait, daemon=True).start()  # so that it leaves no zombie


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
