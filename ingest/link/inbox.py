"""The samples of a gateway that dials in, on their way from the listener to that gateway's reading."""

import threading
from collections import deque
from collections.abc import Iterable

from lzn.ingest.live.feed import SHARD_BYTES, join_chunks
from lzn.ingest.live.health import Health
from lzn.ingest.live.reader import Rejects
from lzn.ingest.zeromq import wire_format as wire
from lzn.pipeline.records import Chunk, InputError

_FULL_BYTES = 1 << 21


class Inbox:
    """This queue is read as a Feed is. It drops nothing: when it is full, the rest waits at the gateway."""

    behind = False
    silent_s = 0.0

    def __init__(self, name: str) -> None:
        self.rejects = Rejects(name)
        self._lock = threading.Lock()
        self._closed = False
        self._messages: deque[bytearray] = deque()
        self._size_bytes = 0
        self._signal_s_per_byte = 0.0

    @property
    def ended(self) -> bool:
        return self._closed and not self._messages

    @property
    def plenty(self) -> bool:
        return self._size_bytes > _FULL_BYTES / 4

    @property
    def is_full(self) -> bool:
        return self._size_bytes > _FULL_BYTES

    def health(self) -> Health:
        """The gateway itself reports the rest."""
        return Health(lag_s=self._size_bytes * self._signal_s_per_byte, rejected=self.rejects.count)

    def put(self, messages: Iterable[bytearray]) -> None:
        with self._lock:
            for message in messages:
                self._messages.append(message)
                self._size_bytes += len(message)

    def take(self) -> list[Chunk]:
        """Return one shard at most."""
        chunks = list[Chunk]()
        unpacked_bytes = 0
        packed_bytes = 0
        while self._messages and unpacked_bytes < SHARD_BYTES:
            packed_bytes += len(message := self._messages.popleft())
            try:
                chunks.append(wire.unpack(memoryview(message)))
                unpacked_bytes += chunks[-1].samples.nbytes
            except InputError as error:
                self.rejects.add(error)
        with self._lock:
            self._size_bytes -= packed_bytes
        if chunks:
            self._signal_s_per_byte = sum(one.duration_s for one in chunks if one.run == chunks[0].run) / packed_bytes
        return join_chunks(chunks)

    def close(self) -> None:
        self._closed = True
