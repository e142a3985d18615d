"""CPU cost of `lzn decode`, beside gr-lora_sdr on the same file and beside the bare FFTs.

python -m bench.speed [--seconds 60] [peer] [idle] [band] [crowded] [growth] [startup]
"""

import functools
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.fft

import lzn
from lzn.ingest.sample_formats import CF32, CS16, Format
from lzn.pipeline.records import Channel
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts, scratch
from .peer import ABSENT, gnuradio_python, run_peer
from .scenarios import RATE_HZ, crowd, mixed, random_frame, score

BAND_RATE_HZ, BAND_OFFSETS_HZ = 2e6, [200e3 * k - 700e3 for k in range(8)]
LZN = [sys.executable, "-m", "lzn"]
_REPEATS = 2  # the least of these counts, for the peer too: other work on the machine only adds time
_TURNS = 7


def write(path: Path, frames: Sequence[Transmission], rate_hz: float, seconds: float, stored: Format = CF32) -> Path:
    with path.open("wb") as file:
        for block in air(frames, rate_hz, seconds, 0, noise_power=1e-3):
            file.write(stored.encode(block))
    return path


def within(frames: Sequence[Transmission], seconds: float) -> list[Transmission]:
    return [frame for frame in frames if frame.stop_s < seconds - 0.1]


def sparse(sfs: Sequence[int], seconds: float) -> list[Transmission]:
    """LoRaWAN-like frames that fill a tenth of the time, with each SF in turn."""
    random, frames, at_s = np.random.default_rng(0), [], 0.3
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


def _decode(path: Path, frames: Sequence[Transmission], rate_hz: float, **flags: object) -> tuple[float, str]:
    heard: list[list[lzn.Reception]] = []
    cpu_s = least_cpu_s(lambda: heard.append(lzn.decode(path, rate_hz, **flags)))
    return cpu_s, f"{sum(score(frames, heard[0], rate_hz).found)}/{len(frames)} frames"


def decode_peak_mb(path: Path, rate_hz: float, offsets_hz: Sequence[float]) -> float:
    """Of `lzn decode`, in a process of its own. A child's peak starts from its parent's, so it is read from /proc."""
    command = [*LZN, "decode", str(path), "--rate", str(rate_hz), "--offset", ",".join(map(str, offsets_hz))]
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
    for sfs in ([7], [12], [7, 8, 9, 10, 11, 12]):
        frames = sparse(sfs, seconds)
        path, ours, theirs = write(scratch() / "one.cf32", frames, 1e6, seconds), [], []
        for _ in range(_TURNS):
            cpu_s, found = _decode(path, frames, 1e6, sf=sfs)
            ours.append(cpu_s)
            if gnuradio_python():
                runs = run_peer([{"path": str(path), "rate_hz": 1e6, "sfs": sfs}] * _REPEATS)
                theirs.append(min(run["cpu_s"] for run in runs))
        verdict = ABSENT
        if theirs:
            decoded = len(set(runs[0]["payloads"]) & {frame.payload.hex() for frame in frames})
            low, middle, high = np.percentile(np.divide(theirs, ours), [0, 50, 100])
            verdict = f"peer {seconds / np.median(theirs):.0f}×, {decoded} frames; "
            verdict += f"ratio {middle:.2f} (median of {_TURNS}, from {low:.2f} to {high:.2f})"
        print(f"1 MS/s, SF {sfs}: {seconds / np.median(ours):.0f}× real time, {found}; {verdict}", flush=True)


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


def band(seconds: float) -> None:
    frames = band_traffic(seconds)
    path = write(scratch() / "band.cs16", frames, BAND_RATE_HZ, seconds, CS16)
    cpu_s, found = _decode(path, frames, BAND_RATE_HZ, offset=BAND_OFFSETS_HZ)
    peak_mb = decode_peak_mb(path, BAND_RATE_HZ, BAND_OFFSETS_HZ)
    print(f"2 MS/s, 8 channels, SF7 to 12: {seconds / cpu_s:.2f}× real time, {found}, {peak_mb:.0f} MB", flush=True)


def crowded(seconds: float) -> None:
    frames = within(crowd(0, round(60 * seconds), 60, sf=8), seconds)
    path = write(scratch() / "crowd.cf32", frames, RATE_HZ, seconds)
    for sf in ("8", "7-12"):
        cpu_s, found = _decode(path, frames, RATE_HZ, sf=sf)
        print(f"SF8 at 60 frames/s, --sf {sf}: {seconds / cpu_s:.1f}× real time, {found}", flush=True)


def growth(seconds: float) -> None:
    """Each channel has the same traffic."""
    for length_s, n_channels in ((seconds / 2, 1), (5 * seconds, 1), (seconds / 2, 10)):
        offsets = [200e3 * k - 900e3 for k in range(n_channels)]
        frames = [replace(frame, offset_hz=hz) for hz in offsets for frame in sparse([7, 8, 9, 10], length_s)]
        path = write(scratch() / "long.cs16", frames, 2e6, length_s, CS16)
        cpu_s = least_cpu_s(functools.partial(lzn.decode, path, 2e6, offset=offsets))
        peak_mb = decode_peak_mb(path, 2e6, offsets)
        print(f"{length_s:.0f} s, {n_channels} channel(s): {cpu_s:.2f} CPU s, {peak_mb:.0f} MB", flush=True)


def startup(seconds: float) -> None:
    path = write(scratch() / "short.cf32", sparse([7], 1.0), 1e6, 1.0)
    for label, arguments in (("decode of 1 s", ["decode", path, "--rate", "1M"]), ("--help", ["--help"])):
        times = []
        for _ in range(6):
            began = time.monotonic()
            subprocess.run([*LZN, *map(str, arguments)], capture_output=True, check=True)
            times.append(time.monotonic() - began)
        print(f"{label}: {np.median(times[1:]):.2f} s (median of 5)", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, (peer, idle, band, crowded, growth, startup), "--seconds", 60.0)
