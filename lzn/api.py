"""The receiver and the simulator as Python functions."""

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
from lzn.pipeline.records import MAX_ANTENNAS, ChannelPlan, Chunk, Detail, InputError, Reception, Run, Samples
from lzn.settings.common import IDLE_EXIT, KEYS, SOCKET
from lzn.settings.radio import RADIO, make_plan, make_source
from lzn.settings.setting import Settings, check, defaults
from lzn.simulation import SIMULATION, Simulation, Truth
from lzn.sinks.payloads.interpreter import Interpreter

__all__ = ["Detail", "InputError", "Reception", "Truth", "decode", "detect", "listen", "simulate"]
_MOST_SIMULATED_SAMPLES = 1 << 29  # on all antennas together: 4 GB
_DECODE = {**RADIO, "keys": KEYS}
_LISTEN = {**_DECODE, "socket": SOCKET, "idle_exit": IDLE_EXIT}


def _by_instant(samples: ArrayLike, radio: Settings) -> np.ndarray:
    """Return the samples with the shape (n,), or (n, antenna) if there are several antennas."""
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
    """Cut arrays into chunks. Each chunk is a copy, since the caller may fill its array again."""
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
    """Return each stream's name and chunks. Radios and iterables are taken only if the source may be `endless`."""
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


def _receive_all(source: Any, radio: Settings, plan: ChannelPlan) -> list[Reception]:
    streams = (_receive(name, chunks, plan) for name, chunks in _inputs(source, radio, endless=False))
    return [heard for stream in streams for heard in sorted(stream, key=lambda heard: heard.sample)]


def decode(
    samples_or_path: ArrayLike | str | os.PathLike[str],
    rate: float | str | None = None,
    *,
    detail: bool = False,
    **radio_flags: Any,
) -> list[Reception]:
    """Return every LoRa frame in a recording or in an array, in order of time.

    An array is complex, with 1 as full scale. Its shape is (n,), or (antennas, n) for antennas on one clock. `rate` is
    in samples a second, and a file may state its own. With `detail`, each decoded reception carries a `Detail`, which
    takes about 4 * 2**sf bytes a symbol.

    The other keywords are `keys` and the radio flags of `lzn decode`, with `_` for `-`: `sf="7-9"`, `sync_word=0x34`,
    `channel=["868.1M", "868.3M"]`. Bad input raises InputError.
    """
    radio = check({"rate": rate, **radio_flags}, _DECODE, "lzn.decode")
    plan = make_plan(radio).with_detail() if detail else make_plan(radio)
    return list(map(Interpreter(radio.get("keys")), _receive_all(samples_or_path, radio, plan)))


def detect(
    samples_or_path: ArrayLike | str | os.PathLike[str], rate: float | str | None = None, **radio_flags: Any
) -> list[Reception]:
    """Return every preamble that can be synchronised, as `lzn detect` does, whether or not its frame would decode.

    It takes the samples, the rate and the radio flags of `decode`. `sample` and `sync_sample` count the input's
    samples, and `cfo_hz` is from the channel's centre. The fields that need a payload are None.
    """
    radio = check({"rate": rate, **radio_flags}, RADIO, "lzn.detect")
    return _receive_all(samples_or_path, radio, make_plan(radio, detect_only=True))


def listen(
    source: ArrayLike | Iterable[ArrayLike] | str | os.PathLike[str],
    rate: float | str | None = None,
    *,
    detail: bool = False,
    **radio_flags: Any,
) -> Generator[Reception, None, None]:
    """Yield each frame as it is decoded, in bounded memory. Closing the generator closes the source.

    The source is anything that `lzn decode` reads, or an iterable of arrays that follow each other in time.
    The keywords are those of `decode`, and `socket` and `idle_exit` for a live source.
    """
    radio = check({"rate": rate, **radio_flags}, _LISTEN, "lzn.listen")
    plan = make_plan(radio).with_detail() if detail else make_plan(radio)
    interpret = Interpreter(radio.get("keys"))
    inputs = _inputs(source, radio, endless=True)
    return (interpret(heard) for name, chunks in inputs for heard in _receive(name, chunks, plan))


def simulate(rate: float | str | None = None, seed: int = 0, **flags: Any) -> tuple[Samples, list[Truth]]:
    """Return the samples that `lzn simulate` would write, and the frames that are in them.

    The samples are complex64, of shape (n,), or (antennas, n) with `antennas`. `rate` is in samples a second, and by
    default twice the bandwidth and at least 250,000. One seed always gives the same samples.

    The other keywords are the command's flags for one gateway, with `_` for `-`. Numbers between colons may be a
    tuple: `frames=50, sf=8, load=20, snr=(0, 10), fading=4, echo=[(4, -3)]`. SNR is in dB inside the bandwidth.
    """
    given = defaults(SIMULATION) | check({"rate": rate, "seed": seed, **flags}, SIMULATION, "lzn.simulate")
    simulation = Simulation(given, _MOST_SIMULATED_SAMPLES // given["antennas"])
    samples = np.concatenate(list(simulation.blocks(simulation.frames)), dtype=np.complex64)
    return samples.T, simulation.truth()
