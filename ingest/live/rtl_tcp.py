"""Tune and read an rtl_tcp server."""

import select
import socket
import struct
import time
from collections.abc import Iterator
from dataclasses import replace

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk, InputError

from .arrival_clock import Checkpoint
from .dialling import DEAD_S, dial, host_and_port
from .raw_stream import BareStream
from .reader import POLL_S, Rejects

_CENTER = 1
_RATE = 2
_MANUAL_GAIN = 3
_GAIN = 4
_BUFFER_BYTES = 1 << 18
_PAUSE_S = 0.02


def check_rtl_tcp(source: Source) -> tuple[str, int]:
    if source.rate_hz is None or source.center_hz is None:
        raise InputError(f"{source.address} must be tuned: give --center and --rate, such as --center 868.3M --rate 1M")
    if not (225e3 < source.rate_hz <= 300e3 or 900e3 < source.rate_hz <= 3.2e6) or source.center_hz >= 1 << 32:
        raise InputError("an RTL-SDR cannot be tuned so: use a rate of 226k to 300k or 901k to 3.2M, below 4 GHz")
    if (source.antennas or 1) > 1:
        raise InputError("rtl_tcp has one antenna: leave out --antennas, or read a KrakenSDR as kraken://HOST")
    return host_and_port(source, 1234)


def _greet(link: socket.socket, source: Source) -> None:
    with link.makefile("rb", buffering=0) as file:
        greeting = b""
        while len(greeting) < 12 and (piece := file.read(12 - len(greeting))):
            greeting += piece
    if not greeting.startswith(b"RTL0"):
        raise ConnectionError("it does not answer as rtl_tcp does")
    commands = [(_RATE, source.rate_hz), (_CENTER, source.center_hz)]
    if source.gain_db is not None:
        commands += [(_MANUAL_GAIN, 1), (_GAIN, source.gain_db * 10)]
    link.sendall(b"".join(struct.pack(">BI", code, round(value or 0) % (1 << 32)) for code, value in commands))


def _read_buffer(link: socket.socket) -> bytes:
    """The server sends a whole buffer at once, half a second at 250 kS/s. Only its end has just been sampled."""
    data = link.recv(_BUFFER_BYTES)
    due_s = time.monotonic() + POLL_S
    while 0 < len(data) < _BUFFER_BYTES and time.monotonic() < due_s and select.select([link], [], [], _PAUSE_S)[0]:
        if not (more := link.recv(_BUFFER_BYTES - len(data))):
            break
        data += more
    return data


def read_rtl_tcp(source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Iterator[Chunk | None]:
    address = check_rtl_tcp(source)
    stream = BareStream(replace(source, format="cu8"), checkpoint)

    def read(link: socket.socket) -> Iterator[Chunk | None]:
        try:
            _greet(link, source)
            link.settimeout(POLL_S)
            heard_s = time.monotonic()
            while time.monotonic() < heard_s + DEAD_S:
                try:
                    data = _read_buffer(link)
                except TimeoutError:
                    yield None
                    continue
                if not data:
                    raise ConnectionError("it closed the connection")
                heard_s = time.monotonic()
                yield stream.take(memoryview(data))
            raise ConnectionError("it has stopped sending")
        finally:
            stream.interrupt()

    return dial(source, address, read, "is rtl_tcp running, with no other client?")
