"""The server's one listening socket: gateways dial in, and each is passed on to a reader of its own."""

import queue
import tempfile
import threading
from dataclasses import dataclass

import zmq

from lzn.ingest.live.reader import POLL_S, Rejects
from lzn.ingest.source import Source
from lzn.pipeline.records import InputError

from . import wire_format as wire
from .curve import Authenticator
from .sockets import attach

_QUEUED_MESSAGES = 400  # 20 s of one stream, while its reader starts


@dataclass(frozen=True, slots=True)
class Listening:
    address: str
    secret_key: str | None = None
    allowed_keys: str | None = None
    max_gateways: int = 64


class Listener:
    """`arrivals` gives the name of each new gateway, and the source from which to read it.

    With keys, a gateway is named after its key file, so that none can pose as another.
    """

    def __init__(self, listening: Listening, taken_names: set[str]) -> None:
        self._listening, self._taken_names = listening, taken_names
        self.arrivals: queue.SimpleQueue[tuple[str, Source]] = queue.SimpleQueue()
        self.rejects = Rejects(listening.address)
        self._context, self._closing = zmq.Context(), False
        self._socket = self._context.socket(zmq.PULL)
        self._socket.linger, self._socket.rcvhwm, self._socket.rcvtimeo = 0, 16, int(POLL_S * 1000)
        self._socket.maxmsgsize = 2 * wire.MAX_MESSAGE_BYTES
        self._authenticator = Authenticator(self._socket, listening.secret_key, listening.allowed_keys)
        try:
            attach(self._socket, listening.address, bind=True)
        except InputError:
            self._authenticator.close()
            raise
        self._folder = tempfile.TemporaryDirectory(prefix="lzn-")
        self._lines: dict[str, zmq.Socket] = {}
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def refused(self) -> int:
        """Unusable messages, and callers without an allowed key."""
        return self.rejects.count + self._authenticator.refused

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._authenticator.close()
        self._context.destroy(linger=0)
        self._folder.cleanup()

    def _run(self) -> None:
        while not self._closing:
            try:
                message = self._socket.recv(copy=False)
                self._line(message).send(message, zmq.DONTWAIT, copy=False)
            except zmq.Again:  # nothing came, or its reader is behind and will see the gap in the counter
                pass
            except InputError as error:
                self.rejects.add(error)

    def _line(self, message: zmq.Frame) -> zmq.Socket:
        if self._listening.secret_key:
            name = self._authenticator.names[str(message.get("User-Id"))]
        else:
            name = wire.sender(message.buffer)
        if name not in self._lines:
            if name in self._taken_names:
                raise InputError(f"a gateway that dialled in is named {name!r}, as a configured one is: rename it")
            if len(self._lines) >= self._listening.max_gateways:
                raise InputError(f"more than {len(self._lines)} gateways have dialled in: raise max_gateways")
            address = f"ipc://{self._folder.name}/{len(self._lines)}"
            line = self._lines[name] = self._context.socket(zmq.PUSH)
            line.sndhwm = _QUEUED_MESSAGES
            line.connect(address)
            self.arrivals.put((name, Source(address, socket="pull", bind=True, relayed=True)))
        return self._lines[name]
