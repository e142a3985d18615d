"""The server's one listening socket: gateways dial in, and each is passed on to a reader of its own."""

import contextlib
import queue
import socket
import tempfile
import threading
import time
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from lzn.ingest.live.reader import POLL_S, Rejects
from lzn.ingest.source import Source
from lzn.pipeline.records import InputError

from . import wire_format as wire
from .curve import Authenticator
from .sockets import attach

_QUEUED_MESSAGES = 400  # 20 s of one stream, while its reader starts
_HELD_S = 10.0  # a name stays this long with a caller that sends nothing, and whose link may be half dead
_HANG_UP_S = 0.3  # between two, by when the first one's messages have all been read


@dataclass(frozen=True, slots=True)
class Listening:
    address: str
    secret_key: str | None = None
    allowed_keys: str | None = None
    max_gateways: int = 64
    open: bool = False  # callers from other machines need no keys


@dataclass(slots=True)
class _Line:
    socket: zmq.Socket
    session: int | None = None  # of the caller that holds its name
    connection: int = -1
    heard_s: float = 0.0


class Listener:
    """`arrivals` gives the name of each new gateway, and the source from which to read it.

    With keys, a gateway is named after its key file, so that none can pose as another. The stream has no way back,
    so a caller that is turned away is hung up on.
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
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        try:
            attach(self._socket, listening.address, bind=True)
        except InputError:
            self._close_sockets()
            raise
        self.folder = tempfile.TemporaryDirectory(prefix="lzn-")
        self._lines: dict[str, _Line] = {}
        self._hung_up_s: dict[int, float] = {}  # by the file descriptor of each open connection
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def refused(self) -> int:
        """Unusable messages, and callers without an allowed key."""
        return self.rejects.count + self._authenticator.refused

    def reload(self, taken_names: set[str]) -> None:
        """Callers whose keys are no longer allowed are cut off."""
        self._taken_names = taken_names
        self._authenticator.reload()

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._close_sockets()
        self.folder.cleanup()

    def _close_sockets(self) -> None:
        self._socket.disable_monitor()
        self._authenticator.close()
        self._context.destroy(linger=0)

    def _run(self) -> None:
        while not self._closing:
            try:
                message = self._socket.recv(copy=False)
                self._follow_connections()
                self._line(message).send(message, zmq.DONTWAIT, copy=False)
            except zmq.Again:  # nothing came, or its reader is behind and will see the gap in the counter
                self._follow_connections()
            except InputError as error:
                self.rejects.add(error)

    def _follow_connections(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._hung_up_s[event["value"]] = time.monotonic()
                continue
            self._hung_up_s.pop(event["value"], None)
            for line in self._lines.values():
                line.session = None if line.connection == event["value"] else line.session

    def _turned_away(self, message: zmq.Frame, cause: str) -> InputError:
        connection, now_s = int(message.get(zmq.SRCFD)), time.monotonic()
        if now_s > self._hung_up_s.get(connection, now_s) + _HANG_UP_S:
            self._hung_up_s[connection] = now_s
            with contextlib.suppress(OSError), socket.fromfd(connection, socket.AF_INET, socket.SOCK_STREAM) as link:
                link.shutdown(socket.SHUT_RDWR)  # ZeroMQ has no call for this
        return InputError(cause)

    def _line(self, message: zmq.Frame) -> zmq.Socket:
        name = wire.sender(message.buffer)
        if self._listening.secret_key:
            name = self._authenticator.names.get(str(message.get("User-Id")), "")
            if not name:
                raise self._turned_away(message, "a caller's key is no longer allowed, and it is cut off")
        if name in self._taken_names:
            raise self._turned_away(message, f"the name {name!r} is taken by a configured gateway: rename the caller")
        if name not in self._lines:
            if len(self._lines) >= self._listening.max_gateways:
                raise self._turned_away(message, f"{len(self._lines)} gateways have dialled in: raise max_gateways")
            address = f"ipc://{self.folder.name}/{len(self._lines)}"
            self._lines[name] = _Line(self._context.socket(zmq.PUSH))
            self._lines[name].socket.sndhwm = _QUEUED_MESSAGES
            self._lines[name].socket.connect(address)
            self.arrivals.put((name, Source(address, socket="pull", bind=True, relayed=True)))
        line, session, connection = self._lines[name], wire.session_of(message.buffer), int(message.get(zmq.SRCFD))
        holds = connection == line.connection or line.session in (None, session)
        if not holds and time.monotonic() < line.heard_s + _HELD_S:
            cause = f"the name {name!r} is taken, so a second gateway that calls under it is turned away"
            raise self._turned_away(message, f"{cause}: give each its own --name or key")
        line.session = session if connection in self._hung_up_s else None
        line.connection, line.heard_s = connection, time.monotonic()
        return line.socket
