"""The cost of the command `lzn decode`, beside gr-lora_sdr on the same file and beside the bare FFTs.

python -m bench.speed [--seconds 60] [peer] [idle] [work] [startup]
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from lzn.ingest.sample_formats import CF32, CS16, Format
from lzn.pipeline.records import Channel
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts, scratch
from .peer import run_peer
from .scenarios import RATE_HZ, crowd, mixed, random_frame
from .tables import header, row, spread

BAND_RATE_HZ, BAND_OFFSETS_HZ = 2e6, [200e3 * k - 700e3 for k in range(8)]
LZN = [sys.executable, "-m", "lzn"]
_REPEATS = 2  # the least of these counts: other work on the machine only adds time
_TURNS = 5


def write(path: Path, frames: Sequence[Transmission], rate_hz: float, seconds: float, stored: Format = CF32) -> Path:
    with path.open("wb") as file:
        for block in air(frames, rate_hz, seconds, 0, noise_power=1e-3):
            file.write(stored.encode(block))
    return path


def within(frames: Sequence[Transmission], seconds: float) -> list[Transmission]:
    return [frame for frame in frames if frame.stop_s < seconds - 0.1]


def sparse(sfs: Sequence[int], seconds: float) -> list[Transmission]:
    """LoRaWAN-like frames that fill a tenth of the time, with each SF in turn."""
    random = np.random.default_rng(0)
    frames = []
    at_s = 0.3
    while at_s < seconds:
        frames.append(random_frame(random, 20, sf=sfs[len(frames) % len(sfs)], cr=1, start_s=at_s, snr_db=15))
        at_s += 10 * (frames[-1].stop_s - at_s)
    return within(frames, seconds)


def band_traffic(seconds: float, per_s: float = 10.0) -> list[Transmission]:
    random = np.random.default_rng(0)
    frames = mixed(0, round(per_s * seconds), per_s)
    return within([replace(frame, offset_hz=float(random.choice(BAND_OFFSETS_HZ))) for frame in frames], seconds)


def least_cpu_s(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_REPEATS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def run_command(command: list[str]) -> tuple[float, list[dict[str, Any]]]:
    """Return a command's CPU seconds and its JSON lines."""
    began_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(command, capture_output=True, check=True)
    lines = [json.loads(line) for line in done.stdout.splitlines() if line.startswith(b"{")]
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - began_s, lines


def _decode(path: Path, frames: Sequence[Transmission], *flags: str) -> tuple[float, int]:
    """Return the CPU seconds of `lzn decode`, less those of its start-up, and how many frames it decodes."""
    with path.open("rb") as file:
        (short := path.with_stem("short")).write_bytes(file.read(1 << 16))
    (start_s, _), (cpu_s, lines) = (run_command([*LZN, "decode", str(one), "--json", *flags]) for one in (short, path))
    return cpu_s - start_s, len({frame.payload.hex() for frame in frames} & {line["payload"] for line in lines})


def _peak_mb(path: Path, *flags: str) -> float:
    """A child's peak memory starts from its parent's, so that of `lzn decode` is read from /proc."""
    command = [*LZN, "decode", str(path), *flags]
    peak_kb = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak_kb = int(found[1]) if found else peak_kb
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"`{' '.join(command)}` failed")
    return peak_kb / 1024


def peer(seconds: float) -> None:
    """The two take turns, so that each ratio is of neighbouring runs."""
    header("Work", "lzn, times real time", "gr-lora_sdr", "Ratio", "Frames: sent, lzn, gr-lora_sdr")
    for label, sfs in (("SF7", [7]), ("SF12", [12]), ("SF7 to 12, beside six receivers", [7, 8, 9, 10, 11, 12])):
        frames = sparse(sfs, seconds)
        path = write(scratch() / "one.cf32", frames, 1e6, seconds)
        ours = []
        theirs = []
        for _ in range(_TURNS):
            cpu_s, n_ours = _decode(path, frames, "--rate=1M", f"--sf={sfs[0]}-{sfs[-1]}")
            (run,) = run_peer([{"path": str(path), "rate_hz": 1e6, "sfs": sfs}])
            ours.append(cpu_s)
            theirs.append(run["cpu_s"])
        n_theirs = len(set(run["payloads"]) & {frame.payload.hex() for frame in frames})
        speeds = (f"{seconds / np.median(costs_s):.0f}" for costs_s in (ours, theirs))
        row(label, *speeds, spread(np.divide(theirs, ours)), f"{len(frames)}, {n_ours}, {n_theirs}")


def idle(seconds: float) -> None:
    """The method needs four FFTs a window at each SF. SciPy does them here, on tiles that fit the cache."""
    blocks = list(air([], RATE_HZ, seconds, 0, block_samples=1 << 16))
    for sfs in ((7,), (12,), (7, 8, 9, 10, 11, 12)):

        def search(sfs: tuple[int, ...] = sfs) -> None:
            scanner = make_scanner(Channel(sfs=sfs), 0)
            for block in blocks:
                scanner.push(block)

        def transform(sfs: tuple[int, ...] = sfs) -> None:
            for sf in sfs:
                for _ in range(round(4 * seconds * 125e3) >> 15):
                    scipy.fft.fft(blocks[0][: 1 << 15].reshape(-1, 1 << sf))

        ours, bare = least_cpu_s(search), least_cpu_s(transform)
        print(
            f"idle search, SF {list(sfs)}: {seconds / ours:.0f}× real time, {ours / bare:.2f}× its bare FFTs",
            flush=True,
        )


def work(seconds: float) -> None:
    def show(label: str, frames: Sequence[Transmission], rate_hz: float, length_s: float, offsets_hz: Any) -> None:
        path = write(scratch() / "air.cs16", frames, rate_hz, length_s, CS16)
        flags = f"--rate={rate_hz}", f"--offset={','.join(map(str, offsets_hz))}"
        cpu_s, n_found = _decode(path, frames, *flags)
        row(label, f"{cpu_s / length_s:.3f}", f"{_peak_mb(path, *flags):,.0f} MB", f"{n_found:,} of {len(frames):,}")

    header("Work", "CPU seconds a second", "Peak memory", "Frames decoded")
    for length_s in (seconds / 2, 3 * seconds):
        show(f"2 MS/s, one channel, for {length_s:.0f} s", sparse([7, 8, 9, 10], length_s), 2e6, length_s, [0])
    show("2 MS/s, eight channels, 10 frames/s", band_traffic(seconds), BAND_RATE_HZ, seconds, BAND_OFFSETS_HZ)
    busy = within(crowd(0, round(60 * seconds), 60, sf=8), seconds)
    show("250 kS/s, SF8 at 60 frames/s", busy, RATE_HZ, seconds, [0])
    show("1 MS/s, 512 idle channels", [], 1e6, seconds / 20, np.linspace(-400e3, 400e3, 512).round())


def startup(seconds: float) -> None:
    path = write(scratch() / "short.cf32", sparse([7], 1.0), 1e6, 1.0)
    decode = ["decode", str(path), "--rate", "1M"]

    def wait_s(arguments: list[str], **environment: str) -> float:
        began_s = time.monotonic()
        subprocess.run([*LZN, *arguments], capture_output=True, check=True, env=os.environ | environment)
        return time.monotonic() - began_s

    header("Command", "Seconds")
    row("`lzn --help`", spread([wait_s(["--help"]) for _ in range(5)]))
    row("`lzn decode` of one second", spread([wait_s(decode) for _ in range(5)]))
    first_s = [wait_s(decode, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=scratch())) for _ in range(3)]
    row("The same on a new machine, which must compile first", spread(first_s))


if __name__ == "__main__":
    run_parts(__doc__, (peer, idle, work, startup), "--seconds", 60.0)
