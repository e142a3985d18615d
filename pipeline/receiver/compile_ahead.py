"""On a new machine, have the spare cores compile the later stages while the receiver compiles the earlier ones.

Each helper runs some stages on a made-up frame, which leaves their kernels in the cache.
"""

import atexit
import functools
import os
import subprocess
import sys
import threading

from lzn.pipeline.cancel.measure import residual_noise_power
from lzn.pipeline.cancel.rebuild import rebuild
from lzn.pipeline.clean.cleaner import Cleaner
from lzn.pipeline.decode import frame_reader
from lzn.pipeline.demodulate import tracking
from lzn.pipeline.fine_sync import coherent
from lzn.pipeline.records import Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simd.cache_key import cache_folder
from lzn.pipeline.symbols.workspace import make_workspace

from .precompile import ANCHOR, made_up_frames, warm_up

_CHANNEL = Channel(sfs=(7,))


def _read(excerpt: Excerpt) -> None:
    sync, workspace = SyncEstimate(7, False, ANCHOR, 0.0, 0.0, 10.0, 8), make_workspace(7)
    read = frame_reader.to_the_end(frame_reader.read_frame(excerpt, sync, _CHANNEL, workspace))
    assert read.decoded
    read.tracker.settle(read.decoded.bins)
    rebuild(read.tracker, read.decoded.bins, workspace)
    residual_noise_power(excerpt, sync, read.tracker.symbols.times[: read.tracker.count], workspace)


def _synchronise(excerpt: Excerpt) -> None:
    hypothesis = Hypothesis(7, False, ANCHOR - 512.0, 0.0, 1e3, 0)
    coherent.synchronise(excerpt, hypothesis, _CHANNEL, make_workspace(7))


def _search(excerpt: Excerpt) -> None:
    make_scanner(_CHANNEL, 0).push(excerpt.samples)


def _clean(excerpt: Excerpt) -> None:
    Cleaner(0).push([excerpt.samples], last=True)


STAGES = (_read, _synchronise, _search, _clean)  # the receiver comes to these last


@functools.cache
def compile_ahead() -> None:
    """Returns at once. The helpers end with this process, if not before."""
    folder = cache_folder(tracking.follow.__wrapped__)  # type: ignore[attr-defined]
    if os.access(folder, os.W_OK) and not any(folder.rglob("*.nbi")):
        count = min(usable_cores() - 1, len(STAGES))
        for index in range(count):
            command, quiet = [sys.executable, "-P", "-m", __name__, str(index), str(count)], subprocess.DEVNULL
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(helper.kill)
            threading.Thread(target=helper.wait, daemon=True).start()  # so that it leaves no zombie


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


if __name__ == "__main__":
    for stage in STAGES[int(sys.argv[1]) :: int(sys.argv[2])]:
        stage(Excerpt(made_up_frames(), 0))
    warm_up()
