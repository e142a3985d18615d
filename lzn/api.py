"""The receiver as two Python functions."""

import contextlib
import os
import threading
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lzn.ingest.live.chunks import Chunks, live_chunks
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import CHUNK_SAMPLES
from lzn.pipeline.receiver.compile_ahead import compile_ahead
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import MAX_ANTENNAS, ChannelPlan, Chunk, InputError, Reception, Run
from lzn.settings.common import IDLE_EXIT, KEYS, SOCKET
from lzn.settings.radio import RADIO, make_plan, make_source
from lzn.settings.setting import Settings, check
from lzn.sinks.payloads.interpreter import Interpreter

__all__ = ["InputError", "Reception", "decode", "listen"]
_DECODE = {**RADIO, "keys": KEYS}
_LISTEN = {**_DECODE, "socket": SOCKET, "idle_exit": IDLE_EXIT}


def _by_instant(samples: ArrayLike, radio: Settings) -> np.ndarray:
    """(n,), or (n, antenna)."""
    array = np.asarray(samples)
    if array.ndim == 1 and (interleaved := radio.get("antennas", 1)) > 1 and not len(array) % interleaved:
        array = array.reshape(-1, interleaved).T
    rows = array.ndim == 2 and 1 <= len(array) <= MAX_ANTENNAS and len(array) == radio.get("antennas", len(array))
    if not (rows or array.ndim == radio.get("antennas", 1) == 1) or (array.dtype.kind != "c" and array.size):
        raise InputError(
            f"the samples are {array.dtype} of shape {array.shape}: pass a vector of complex numbers, "
            f"or one in a row for each of up to {MAX_ANTENNAS} antennas"
        )
    return array[0] if rows and len(array) == 1 else array.T


def _array_chunks(arrays: Iterable[np.ndarray], radio: Settings) -> Chunks:
    """Each is a copy, since its array may be filled again."""
    position = 0
    for array in arrays:
        run = Run(radio["rate"], radio.get("center"), antennas=array.shape[1] if array.ndim > 1 else 1)
        for first in range(0, len(array), CHUNK_SAMPLES):
            time_ns = radio["start"] + round(position / run.rate_hz * 1e9) if "start" in radio else None
            with np.errstate(over="ignore"):
                part = np.array(array[first : first + CHUNK_SAMPLES], np.complex64, order="C")
            yield Chunk(run, position, part.conj() if radio.get("swap_iq") else part, time_ns), False
            position += len(part)


def _inputs(source: Any, radio: Settings, endless: bool) -> list[tuple[str, Chunks]]:
    """Each with its name as a gateway. Only if it may be `endless` are radios and iterables taken."""
    if not isinstance(source, str | os.PathLike):
        one_by_one = endless and isinstance(source, Iterable) and not isinstance(source, np.ndarray)
        arrays = (_by_instant(one, radio) for one in source) if one_by_one else [_by_instant(source, radio)]
        if "rate" not in radio:
            raise InputError("the sample rate is unknown: pass rate=")
        return [("samples", _array_chunks(arrays, radio))]
    opened = make_source(os.fspath(source), radio, socket=radio.get("socket", "sub"))
    recordings = open_recordings(opened) if opened.kind == "file" else []
    if recordings and recordings[0].n_samples is not None:
        return [(one.name, ((chunk, False) for chunk in one.chunks())) for one in recordings]
    if not (endless or recordings):
        raise InputError(f"{source} is a live source: use lzn.listen")
    return [
        (
            recordings[0].name if recordings else opened.name,
            live_chunks(opened.name, opened, radio.get("idle_exit"), threading.Event()),
        )
    ]


def _receive(name: str, chunks: Chunks, plan: ChannelPlan) -> Iterator[Reception]:
    compile_ahead()
    with contextlib.closing(chunks):
        for _, batch in GatewayStream(name, plan).drive(chunks):
            yield from batch.receptions


def decode(
    samples_or_path: ArrayLike | str | os.PathLike[str], rate: float | str | None = None, **radio_flags: Any
) -> list[Reception]:
    """Every LoRa frame in a recording or in a vector of complex samples, in order of time.

    The keywords are `keys` and the radio flags of `lzn decode`, with `_` for `-`: `sf="7-9"`, `sync_word=0x34`,
    `channel=["868.1M", "868.3M"]`. Bad input raises InputError.
    """
    radio = check({"rate": rate, **radio_flags}, _DECODE, "lzn.decode")
    plan, interpret, found = make_plan(radio), Interpreter(radio.get("keys")), list[Reception]()
    for name, chunks in _inputs(samples_or_path, radio, endless=False):
        found += map(interpret, sorted(_receive(name, chunks, plan), key=lambda heard: heard.sample))
    return found


def listen(
    source: ArrayLike | Iterable[ArrayLike] | str | os.PathLike[str],
    rate: float | str | None = None,
    **radio_flags: Any,
) -> Generator[Reception, None, None]:
    """Yield each frame as it is decoded, in bounded memory. Closing the generator closes the source.

    The source is anything that `lzn decode` reads, or an iterable of arrays that follow each other in time.
    The keywords are those of `decode`, and `socket` and `idle_exit` for a live source.
    """
    radio = check({"rate": rate, **radio_flags}, _LISTEN, "lzn.listen")
    plan, interpret, inputs = make_plan(radio), Interpreter(radio.get("keys")), _inputs(source, radio, endless=True)
    return (interpret(heard) for name, chunks in inputs for heard in _receive(name, chunks, plan))
