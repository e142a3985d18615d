"""gr-lora_sdr as a peer: `python -m bench.peer` checks that each side decodes the other's frames.

Set LZN_GNURADIO_PYTHON to a Python that can import `gnuradio.lora_sdr`.
"""

import functools
import itertools
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import lzn

from .scenarios import RATE_HZ, lone, record
from .tables import header, row

ABSENT = "gr-lora_sdr is absent: set LZN_GNURADIO_PYTHON to a Python that can import gnuradio.lora_sdr"
_FRAMES = 3
_LENGTH = 17


@functools.cache
def gnuradio_python(module: str = "lora_sdr") -> str | None:
    for python in filter(None, [os.environ.get("LZN_GNURADIO_PYTHON"), "/usr/bin/python3"]):
        command = [python, "-c", f"from gnuradio import {module}"]
        if os.path.exists(python) and not subprocess.run(command, capture_output=True).returncode:
            return python
    return None


def run_peer(jobs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    python = gnuradio_python()
    if python is None:
        raise SystemExit(ABSENT)
    script = Path(__file__).with_name("peer_flowgraph.py")
    done = subprocess.run([python, script], input=json.dumps(jobs).encode(), capture_output=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"gr-lora_sdr failed: {done.stderr.decode(errors='replace')[-300:]}")
    return json.loads(done.stdout.splitlines()[-1])


def exchange(sf: int, folder: Path) -> list[tuple[dict[str, Any], int, int]]:
    """For each mode: how many of the peer's frames lzn decoded, and how many of lzn's the peer did.

    Below SF7 the peer frames a header in a way of its own, which no radio uses.
    """
    modes = [
        {"sfs": [sf], "cr": cr, "implicit": implicit, "crc": crc, "length": _LENGTH, "rate_hz": RATE_HZ}
        for cr, implicit, crc in itertools.product((1, 2, 3, 4), (False, True) if sf > 6 else (True,), (True, False))
    ]
    jobs = []
    sent = []
    for index, mode in enumerate(modes):
        settings = {"sf": sf, "cr": mode["cr"], "implicit": mode["implicit"], "has_crc": mode["crc"], "sx127x": True}
        frames = lone(index, _FRAMES, length=_LENGTH, snr_db=20, cfo_hz=0.0, clock_ppm=0.0, **settings)
        np.concatenate([record(frames), np.zeros(16 << sf, np.complex64)]).tofile(folder / f"ours{index}.cf32")
        sent.append([frame.payload.hex() for frame in frames])
        jobs += [
            mode | {"path": f"{folder}/theirs{index}.cf32", "payloads": sent[-1]},
            mode | {"path": f"{folder}/ours{index}.cf32"},
        ]
    results = run_peer(jobs)
    counts = []
    for mode, payloads, job, result in zip(modes, sent, jobs[::2], results[1::2], strict=True):
        implicit = f"{_LENGTH}:{mode['cr']}{'' if mode['crc'] else ':nocrc'}" if mode["implicit"] else None
        heard = {(one.payload or b"").hex() for one in lzn.decode(job["path"], RATE_HZ, sf=sf, implicit=implicit)}
        counts.append((mode, len(heard & set(payloads)), len(set(result["payloads"]) & set(payloads))))
    return counts


def main() -> None:
    counts = []
    for sf in range(6, 13):
        with tempfile.TemporaryDirectory() as folder:
            counts += exchange(sf, Path(folder))
    header("Sent by", "Decoded by", "Frames", "Decoded")
    row("gr-lora_sdr", "lzn", _FRAMES * len(counts), sum(ours for _, ours, _ in counts))
    row("lzn", "gr-lora_sdr", _FRAMES * len(counts), sum(theirs for _, _, theirs in counts))


if __name__ == "__main__":
    main()
