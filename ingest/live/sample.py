"""Record some seconds of a live source, for a command that reads its samples more than once."""

import contextlib
import threading
from dataclasses import replace
from pathlib import Path

from lzn.ingest.recordings.recording import Capture, Recording
from lzn.ingest.sample_formats import CF32
from lzn.ingest.source import Source
from lzn.pipeline.records import InputError, Run

from .chunks import live_chunks

_USUAL_S, _USUAL_SAMPLES = 10.0, 50e6  # unless a length is asked for: whichever is less
_IDLE_S = 3.0


def record_sample(source: Source, path: Path, seconds: float | None, stop: threading.Event) -> Recording:
    """Record a source's first stream, until that is retuned. What the source loses meanwhile is closed up."""
    run: Run | None = None
    with path.open("wb") as file, contextlib.closing(live_chunks(source.name, source, _IDLE_S, stop)) as chunks:
        count = 0
        for chunk in (chunk for chunk, _ in chunks if chunk):
            run = run or chunk.run
            if replace(chunk.run, session=run.session) == run:
                file.write(CF32.encode(chunk.samples))
                count += len(chunk.samples)
            elif chunk.run.bandwidth_hz is None:
                break
            if count >= (seconds * run.rate_hz if seconds else min(_USUAL_S * run.rate_hz, _USUAL_SAMPLES)):
                break
    if run is None or not count:
        raise InputError(f"no samples came from {source.address}: check the address and the sender")
    capture = Capture(0, path.stat().st_size, center_hz=run.center_hz and run.center_hz + run.shift_hz)
    return Recording(
        source.name, lambda: path.open("rb"), replace(CF32, antennas=run.antennas), run.rate_hz, (capture,)
    )
