"""Read a KrakenSDR's antennas from its Heimdall firmware's IQ server. The firmware tunes it, and says to what."""

import socket
import struct
import time
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from lzn.ingest.source import Source
from lzn.pipeline.records import MAX_ANTENNAS, MAX_RATE_HZ, Chunk

from .arrival_clock import Checkpoint
from .dialling import DEAD_S, dial, host_and_port
from .raw_stream import BareStream
from .reader import POLL_S, Rejects

PORT = 5000
# Magic, type, antennas, centre, rate, samples of each antenna, block index, and whether the noise source is on.
_HEADER = struct.Struct("<II20xI8xQ8xQI16xI160xI772x")
_MAGIC = 0x2BF7B95A
_DATA = 0
_MOST_SAMPLES = 1 << 25  # in a block, over all antennas


def _receive(link: socket.socket, size: int) -> Generator[None, None, bytearray]:
    data = bytearray(size)
    done = 0
    heard_s = time.monotonic()
    while done < size:
        try:
            if not (count := link.recv_into(memoryview(data)[done:])):
                raise ConnectionError("it closed the connection")
            done = done + count
            heard_s = time.monotonic()
        except TimeoutError:
            if time.monotonic() > heard_s + DEAD_S:
                raise ConnectionError("it has stopped sending") from None
            yield None
    return data


class _Blocks:
    def __init__(self, source: Source, checkpoint: Checkpoint | None) -> None:
        self._source = source
        self._checkpoint = checkpoint
        self._stream: BareStream | None = None

    def read(self, link: socket.socket) -> Iterator[Chunk | None]:
        link.sendall(b"streaming")
        link.settimeout(POLL_S)
        last_index = None
        while True:
            magic, kind, antennas, center_hz, rate_hz, count, index, calibrating = _HEADER.unpack(
                (yield from _receive(link, _HEADER.size))
            )
            if magic != _MAGIC or antennas > MAX_ANTENNAS or antennas * count > _MOST_SAMPLES:
                raise ConnectionError("it does not answer as a KrakenSDR does")
            body = yield from _receive(link, 8 * antennas * count)
            link.sendall(b"IQDownload")
            if kind != _DATA or calibrating or not body or not 1e3 <= rate_hz <= MAX_RATE_HZ:
                yield None
                continue
            tuned = replace(
                self._source,
                format="cf32",
                rate_hz=float(rate_hz),
                center_hz=float(center_hz) or None,
                antennas=antennas,
            )
            if self._stream is None or tuned != self._source:
                self._source, self._stream = tuned, BareStream(tuned, self._checkpoint)
            elif last_index is None or index <= last_index:
                self._stream.interrupt()
            else:
                self._stream.skip((index - last_index - 1) * count)
            last_index = index
            samples = np.frombuffer(body, np.complex64).reshape(antennas, count)
            chunk = self._stream.take(memoryview(samples.T.tobytes()))
            assert chunk is not None
            self._checkpoint = Checkpoint(chunk.stop, chunk.ending().time_ns or 0, time.time_ns())
            yield chunk


def read_kraken(source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Iterator[Chunk | None]:
    advice = "is Heimdall running, with out_data_iface_type = eth and no other client?"
    return dial(source, host_and_port(source, PORT), _Blocks(source, checkpoint).read, advice)
