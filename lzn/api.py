"""The receiver as one Python function."""

import contextlib
import os
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import CHUNK_SAMPLES
from lzn.pipeline.receiver.compile_ahead import compile_ahead
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import MAX_ANTENNAS, Chunk, InputError, Reception, Run
from lzn.settings.radio import RADIO, make_plan, make_source
from lzn.settings.setting import Settings, check

__all__ = ["InputError", "Reception", "decode"]


def _array_chunks(samples: ArrayLike, radio: Settings) -> Generator[Chunk, None, None]:
    array = np.asarray(samples)
    if array.ndim == 1 and (interleaved := radio.get("antennas", 1)) > 1:
        array = array[: len(array) // interleaved * interleaved].reshape(-1, interleaved).T
    rows = array.ndim == 2 and 1 <= len(array) <= MAX_ANTENNAS and len(array) == radio.get("antennas", len(array))
    if not (array.ndim == 1 or rows) or (array.dtype.kind != "c" and array.size):
        raise InputError(
            f"the samples are {array.dtype} of shape {array.shape}: pass a vector of complex numbers, "
            f"or one in a row for each of up to {MAX_ANTENNAS} antennas"
        )
    array = array[0] if rows and len(array) == 1 else array.T
    if "rate" not in radio:
        raise InputError("the sample rate is unknown: pass rate=")
    run = Run(radio["rate"], radio.get("center"), antennas=array.shape[1] if array.ndim > 1 else 1)
    for first in range(0, len(array), CHUNK_SAMPLES):
        time_ns = radio["start"] + round(first / run.rate_hz * 1e9) if "start" in radio else None
        with np.errstate(over="ignore"):
            part = np.ascontiguousarray(array[first : first + CHUNK_SAMPLES], np.complex64)
        yield Chunk(run, first, part.conj() if radio.get("swap_iq") else part, time_ns)


def _receive(stream: GatewayStream, chunks: Iterable[Chunk]) -> list[Reception]:
    heard = [reception for chunk in chunks for reception in stream.push(chunk).receptions]
    return sorted(heard + stream.finish().receptions, key=lambda reception: reception.sample)


def decode(
    samples_or_path: ArrayLike | str | os.PathLike[str], rate: float | str | None = None, **radio_flags: Any
) -> list[Reception]:
    """Every LoRa frame in a recording or in a vector of complex samples, in order of time.

    The keywords are the radio flags of `lzn decode`, with `_` for `-`: `sf="7-9"`, `sync_word=0x34`,
    `channel=["868.1M", "868.3M"]`. Bad input raises InputError.
    """
    radio = check({"rate": rate, **radio_flags}, RADIO, "lzn.decode")
    if isinstance(samples_or_path, str | os.PathLike):
        recordings = open_recordings(make_source(os.fspath(samples_or_path), radio))
        inputs = [(recording.name, recording.chunks()) for recording in recordings]
    else:
        inputs = [("samples", _array_chunks(samples_or_path, radio))]
    compile_ahead()
    found = []
    for name, chunks in inputs:
        with contextlib.closing(chunks):
            found += _receive(GatewayStream(name, make_plan(radio)), chunks)
    return found
