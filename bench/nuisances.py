"""What ten seconds of one channel cost under signals that synchronise again and again and never decode.

python -m bench.nuisances [cost] [idle] [--runs 3]

Each row runs `lzn decode` with default flags, start-up included. Twenty ordinary frames lie among the nuisance.
"""

import json
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from unittest import mock

import numpy as np

from lzn.pipeline.records import Channel, Samples
from lzn.pipeline.schedule import two_passes
from lzn.pipeline.schedule.scheduler import Scheduler
from lzn.pipeline.simulate.path import Break, RadioPath
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts, scratch
from .scenarios import lone, random_frame, receive
from .tables import header, row, spread

RATE_HZ = 500e3
DURATION_S = 10.0
_UNIT = np.sqrt(125e3 / RATE_HZ)  # the amplitude of a signal at 0 dB


def ordinary_frames(seed: int = 0) -> list[Transmission]:
    """Return two frames a second, at SF7 to 9 and 0 to 10 dB."""
    random = np.random.default_rng(seed)
    return [
        random_frame(
            random, 20, cr=1, sf=7 + k % 3, snr_db=random.uniform(0, 10), start_s=k / 2 + random.uniform(0.05, 0.25)
        )
        for k in range(int(2 * DURATION_S))
    ]


def _with_frames(others: Sequence[Transmission], seed: int) -> Samples:
    return np.concatenate(list(air([*ordinary_frames(seed), *others], RATE_HZ, DURATION_S, seed)))


def _sweep(seed: int) -> Samples:
    """A sawtooth over the channel, whose slope is 2% off SF10's."""
    times_s = np.arange(int(RATE_HZ * DURATION_S)) / RATE_HZ
    period_s = 1024 / 125e3 * 1.02
    turns = np.cumsum(125e3 * (times_s / period_s % 1 - 0.5)) / RATE_HZ
    return (_with_frames([], seed) + 10 * _UNIT * np.exp(2j * np.pi * turns)).astype(np.complex64)


def _clipped(seed: int) -> Samples:
    """Loud frames, between the ordinary ones and on top of some, through a converter whose limit is at the noise."""
    samples = _with_frames(lone(seed, 9, sf=11, length=20, cr=1, snr_db=40)[::2], seed)
    return np.clip(samples.view(np.float32), -1, 1).view(np.complex64)


def _headers(seed: int) -> Samples:
    """Each announces 200 bytes, and falls silent."""
    random = np.random.default_rng([seed, 1])
    frames = [random_frame(random, 200, sf=9 + k % 2, cr=1, snr_db=10, start_s=k / 4) for k in range(40)]
    silences_s = [frame.stop_s - frame.sync_s - 10.25 * frame.symbol_s for frame in frames]
    return _with_frames(
        [replace(f, path=RadioPath(broken=Break(s, silent_s=s))) for f, s in zip(frames, silences_s, strict=True)], seed
    )


#: Each takes a seed.
NUISANCES: dict[str, Callable[[int], Samples]] = {
    "nothing": lambda seed: _with_frames([], seed),
    "a sweep near SF10's slope, at 20 dB": _sweep,
    "SF12 frames 62.5 kHz off the channel, at 30 dB": lambda seed: _with_frames(
        lone(seed, 7, sf=12, length=20, cr=1, snr_db=30, offset_hz=62.5e3), seed
    ),
    "hard clipping, by frames at 40 dB": _clipped,
    "headers without bodies, at 10 dB": _headers,
    "frames of half the bandwidth, at 20 dB": lambda seed: _with_frames(
        lone(seed, 40, sf=8, bandwidth_hz=62.5e3, length=20, cr=1, snr_db=20), seed
    ),
}


def _decode(path: str) -> tuple[float, set[bytes]]:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "lzn", "decode", path, "--rate", str(RATE_HZ), "--json"]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cpu_s, {bytes.fromhex(json.loads(line)["payload"]) for line in lines}


def cost(runs: int) -> None:
    header("Beside the frames", "CPU seconds", "Times the first row", "Frames decoded")
    path = scratch() / "air.cf32"
    plain_s = None
    for label, make in NUISANCES.items():
        costs_s = []
        n_heard = 0
        n_sent = 0
        for seed in range(runs):
            make(seed).tofile(path)
            cpu_s, heard = _decode(str(path))
            sent = {frame.payload for frame in ordinary_frames(seed)}
            costs_s = [*costs_s, cpu_s]
            n_heard = n_heard + len(heard & sent)
            n_sent = n_sent + len(sent)
        cpu_s = statistics.median(costs_s)
        plain_s = plain_s or cpu_s
        row(label[0].upper() + label[1:], f"{cpu_s:.1f}", f"{cpu_s / plain_s:.1f}", f"{n_heard} of {n_sent}")


def idle(runs: int) -> None:
    """Measure what it costs an idle channel to watch for loud signals. The two receivers take turns."""
    blocks = list(air([], RATE_HZ, 6 * DURATION_S, 0))

    def cpu_s(kind: type[Scheduler]) -> float:
        with mock.patch.object(two_passes, "TwoPassScheduler", kind):
            return receive(blocks, [Channel()], RATE_HZ)[1]

    kinds = two_passes.TwoPassScheduler, Scheduler
    with_it, without = np.transpose([list(map(cpu_s, kinds)) for _ in range(5 * runs + 1)][1:])
    header("A minute of noise", "CPU seconds", "Without the second pass", "Ratio")
    row("One channel, SF7 to 12", *(f"{np.median(one):.2f}" for one in (with_it, without)), spread(with_it / without))


if __name__ == "__main__":
    run_parts(__doc__, (cost, idle), "--runs", 3)
