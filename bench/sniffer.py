"""A whole Meshtastic band, 20 MS/s of cs8, beside meshtastic-sniffer. Put that on the PATH, or name it in LZN_SNIFFER.

python -m bench.sniffer [--seconds 10] [bands] [two_cores]
"""

import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from lzn.ingest.sample_formats import CS8
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts, scratch
from .scenarios import random_frame
from .speed import LZN, run_command, within
from .tables import header, row, spread

RATE_HZ = 20e6
CENTER_HZ = 915e6
_BAND_EDGE_HZ = 902e6
LONG_FAST = [(250e3, 11)]
#: The peer's nine presets, as bandwidth and spreading factor.
EVERY_PRESET = [*((250e3, sf) for sf in range(7, 12)), (125e3, 11), (125e3, 12), (500e3, 7), (500e3, 11)]
_FRAMES_PER_S = 2
_TURNS = 3


def slots_hz(bandwidth_hz: float) -> list[float]:
    """Those of the US band that lie in the stream."""
    slots = np.arange(_BAND_EDGE_HZ + bandwidth_hz / 2, 928e6, bandwidth_hz)
    return slots[np.abs(slots - CENTER_HZ) <= (RATE_HZ - bandwidth_hz) / 2].tolist()


def record(presets: list[tuple[float, int]], seconds: float) -> tuple[Path, list[Transmission]]:
    random = np.random.default_rng(0)
    frames = []
    path = scratch() / "band.cs8"
    for index, start_s in enumerate(np.arange(0.2, seconds, 1 / _FRAMES_PER_S)):
        bandwidth_hz, sf = presets[index % len(presets)]
        radio = {"sf": sf, "bandwidth_hz": bandwidth_hz, "cr": 1, "sync_word": 0x2B, "preamble_symbols": 16}
        offset_hz = random.choice(slots_hz(bandwidth_hz)) - CENTER_HZ
        frames.append(random_frame(random, 40, start_s=start_s, snr_db=10, offset_hz=offset_hz, **radio))
    frames = within(frames, seconds)
    with path.open("wb") as file:
        file.writelines(map(CS8.encode, air(frames, RATE_HZ, seconds, 0, noise_power=0.01)))
    return path, frames


def _compare(label: str, presets: list[tuple[float, int]], own_preset: str, peer_preset: str, seconds: float) -> None:
    """The two commands take turns. Each one's start-up is measured on the file's first second, and left out."""
    program = shutil.which(os.environ.get("LZN_SNIFFER", "meshtastic-sniffer"))
    if program is None:
        raise SystemExit("meshtastic-sniffer is absent: put it on the PATH, or set LZN_SNIFFER")
    path, frames = record(presets, seconds + 1)
    with path.open("rb") as file:
        (short := scratch() / "short.cs8").write_bytes(file.read(2 * round(RATE_HZ)))
    place = [f"--rate={RATE_HZ:.0f}", f"--center={CENTER_HZ:.0f}"]
    own = [*place, f"--preset={own_preset}", "--region=us", "--slots=all", "--json"]
    peer = [program, *place, "--region=US", f"--presets={peer_preset}", "--deep-decode=off"]
    ours, theirs = [], []
    for _ in range(_TURNS):
        (start_s, _), (cpu_s, heard) = (run_command([*LZN, "decode", str(one), *own]) for one in (short, path))
        ours.append(cpu_s - start_s)
        (start_s, _), (cpu_s, lines) = (run_command([*peer, f"--file={one}"]) for one in (short, path))
        theirs.append(cpu_s - start_s)
    n_ours = len({frame.payload.hex() for frame in frames} & {line["payload"] for line in heard})
    n_theirs = sum(bool(line.get("payload_crc_ok")) for line in lines)
    costs = (f"{np.median(costs_s) / seconds:.2f}" for costs_s in (ours, theirs))
    row(label, *costs, spread(np.divide(theirs, ours)), f"{len(frames)}, {n_ours}, {n_theirs}")


def bands(seconds: float) -> None:
    """Every preset costs several times as much, so it gets a shorter recording."""
    header("Work", "lzn, CPU seconds a second", "meshtastic-sniffer", "Ratio", "Frames: sent, lzn, the sniffer")
    _compare("LongFast in all 80 slots", LONG_FAST, "meshtastic-longfast", "LongFast", seconds)
    _compare("Every preset in every slot", EVERY_PRESET, "meshtastic-all", "all", 0.4 * seconds)


def two_cores(seconds: float) -> None:
    """LongFast through a pipe, as from `hackrf_transfer`, but as fast as it is taken. Start-up is left out."""
    path, frames = record(LONG_FAST, seconds)
    command = [*LZN, "decode", "-", "--format=cs8", f"--rate={RATE_HZ}", f"--center={CENTER_HZ}", "--json"]
    command += ["--preset=meshtastic-longfast", f"--channel={','.join(map(str, slots_hz(250e3)))}"]
    samples = memoryview(path.read_bytes())

    def wall_s(cores: int) -> float:
        taskset = ["taskset", "-c", ",".join(map(str, range(cores)))]
        pipe = subprocess.PIPE
        with subprocess.Popen([*taskset, *command], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as process:
            assert process.stdin and process.stdout
            process.stdin.write(samples)
            began_s = time.monotonic()
            for _ in range(2):
                process.stdin.write(samples)
            taken_s = time.monotonic() - began_s
            process.stdin.close()
            if (count := len(process.stdout.readlines())) != 3 * len(frames):
                print(f"{count} of {3 * len(frames)} frames")
        return taken_s / 2

    one_s, two_s = np.transpose([(wall_s(1), wall_s(2)) for _ in range(_TURNS)])
    low, middle, high = np.percentile(one_s / two_s, [0, 50, 100])
    print(
        f"LongFast from a pipe: {seconds / np.median(one_s):.2f}× real time on one core, "
        f"{seconds / np.median(two_s):.2f}× on two; "
        f"ratio {middle:.2f} (median of {_TURNS}, from {low:.2f} to {high:.2f})",
        flush=True,
    )


if __name__ == "__main__":
    run_parts(__doc__, (bands, two_cores), "--seconds", 10.0)
