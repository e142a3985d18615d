"""A whole Meshtastic band, 20 MS/s of cs8, beside meshtastic-sniffer. Put that on the PATH, or name it in LZN_SNIFFER.

python -m bench.sniffer [--seconds 10] [longfast] [every_preset] [two_cores]
"""

import json
import os
import resource
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

import lzn
from lzn.ingest.sample_formats import CS8
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts, scratch
from .scenarios import random_frame
from .speed import LZN, within

RATE_HZ, CENTER_HZ, _BAND_EDGE_HZ = 20e6, 915e6, 902e6
LONG_FAST = [(250e3, 11)]
#: The peer's nine presets, as bandwidth and spreading factor.
EVERY_PRESET = [*((250e3, sf) for sf in range(7, 12)), (125e3, 11), (125e3, 12), (500e3, 7), (500e3, 11)]
_FRAMES_PER_S, _TURNS = 2, 5


def slots_hz(bandwidth_hz: float) -> list[float]:
    """Those of the US band that lie in the stream."""
    slots = np.arange(_BAND_EDGE_HZ + bandwidth_hz / 2, 928e6, bandwidth_hz)
    return slots[np.abs(slots - CENTER_HZ) <= (RATE_HZ - bandwidth_hz) / 2].tolist()


def flags(presets: list[tuple[float, int]]) -> dict[str, object]:
    channels = [
        {"frequency": slot_hz, "bw": width_hz, "sf": [sf for bandwidth_hz, sf in presets if bandwidth_hz == width_hz]}
        for width_hz in sorted({bandwidth_hz for bandwidth_hz, _ in presets})
        for slot_hz in slots_hz(width_hz)
    ]
    return {"center": CENTER_HZ, "sync_word": 0x2B, "preamble": 8, "channel": channels}


def record(presets: list[tuple[float, int]], seconds: float) -> tuple[Path, list[Transmission]]:
    random, frames, path = np.random.default_rng(0), [], scratch() / "band.cs8"
    for index, start_s in enumerate(np.arange(0.2, seconds, 1 / _FRAMES_PER_S)):
        bandwidth_hz, sf = presets[index % len(presets)]
        radio = {"sf": sf, "bandwidth_hz": bandwidth_hz, "cr": 1, "sync_word": 0x2B, "preamble_symbols": 16}
        offset_hz = random.choice(slots_hz(bandwidth_hz)) - CENTER_HZ
        frames.append(random_frame(random, 40, start_s=start_s, snr_db=10, offset_hz=offset_hz, **radio))
    frames = within(frames, seconds)
    with path.open("wb") as file:
        file.writelines(map(CS8.encode, air(frames, RATE_HZ, seconds, 0, noise_power=0.01)))
    return path, frames


def _run_peer(program: str, path: Path, presets: str) -> tuple[float, int]:
    """Its CPU seconds, and how many lines have a good CRC."""
    command = [program, f"--file={path}", f"--rate={RATE_HZ:.0f}", f"--center={CENTER_HZ:.0f}", "--region=US"]
    began_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run([*command, f"--presets={presets}", "--deep-decode=off"], capture_output=True, check=True)
    lines = [json.loads(line) for line in done.stdout.splitlines() if line.startswith(b"{")]
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - began_s
    return cpu_s, sum(bool(line.get("payload_crc_ok")) for line in lines)


def _compare(presets: list[tuple[float, int]], name: str, seconds: float) -> None:
    """The two take turns. The peer's start-up is measured on a short file, and left out as lzn's is."""
    (path, frames), program = (
        record(presets, seconds),
        shutil.which(os.environ.get("LZN_SNIFFER", "meshtastic-sniffer")),
    )
    (short := scratch() / "short.cs8").write_bytes(bytes(1 << 16))
    ours, theirs, verdict = [], [], "meshtastic-sniffer is absent: put it on the PATH, or set LZN_SNIFFER"
    for _ in range(_TURNS):
        began_s = time.process_time()
        heard = {one.payload for one in lzn.decode(path, RATE_HZ, **flags(presets))}
        ours.append(time.process_time() - began_s)
        if program:
            start_up_s, (cpu_s, count) = _run_peer(program, short, name)[0], _run_peer(program, path, name)
            theirs.append(cpu_s - start_up_s)
    if theirs:
        low, middle, high = np.percentile(np.divide(theirs, ours), [0, 50, 100])
        verdict = f"peer {np.median(theirs) / seconds:.2f}, {count} frames; "
        verdict += f"ratio {middle:.2f} (median of {_TURNS}, from {low:.2f} to {high:.2f})"
    found = sum(frame.payload in heard for frame in frames)
    print(
        f"{name}: {np.median(ours) / seconds:.2f} CPU s a second, {found}/{len(frames)} frames; {verdict}", flush=True
    )


def longfast(seconds: float) -> None:
    _compare(LONG_FAST, "LongFast", seconds)


def every_preset(seconds: float) -> None:
    _compare(EVERY_PRESET, "all", seconds)


def two_cores(seconds: float) -> None:
    """LongFast through a pipe, as from `hackrf_transfer`, but as fast as it is taken. Start-up is left out."""
    path, frames = record(LONG_FAST, seconds)
    command = [*LZN, "decode", "-", "--format=cs8", f"--rate={RATE_HZ}", f"--center={CENTER_HZ}", "--json"]
    command += ["--preset=meshtastic-longfast", f"--channel={','.join(map(str, slots_hz(250e3)))}"]
    samples = memoryview(path.read_bytes())

    def wall_s(cores: int) -> float:
        taskset, pipe = ["taskset", "-c", ",".join(map(str, range(cores)))], subprocess.PIPE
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
    run_parts(__doc__, (longfast, every_preset, two_cores), "--seconds", 10.0)
