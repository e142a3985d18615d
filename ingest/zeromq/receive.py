"""Read one gateway from a SUB or PULL socket: `lzn gateway`'s stream, or bare samples with or without tags."""

import re
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.ingest.live.raw_stream import BareStream
from lzn.ingest.live.reader import POLL_S, Pause, Readout, Rejects
from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk, InputError

from . import wire_format as wire
from .curve import client_keys
from .gnuradio_tags import read_tags
from .sockets import attach

#: ZeroMQ hangs up on a longer message, before it has taken the memory.
HARD_LIMIT_BYTES = 1 << 28
_QUEUED_MESSAGES = {"sub": 1000, "pull": 64}  # PUB drops at the mark, so SUB needs room for a burst
_JOINED_BYTES = 1 << 21
_GATHER_S = 0.02
_HEARTBEAT_MS, _DEAD_MS, _HANDSHAKE_MS = 2000, 8000, 4000
_SILENT_S = 10.0  # after which a PULL link that had been sending is dialled again
_GATHERED_PER_S = 1000  # messages. Any more could fill the queue during that pause, which would hold the sender back


class _MessageParser:
    """This learns from the first header what kind of stream it has. Messages of other kinds then count as damaged."""

    def __init__(self, source: Source, checkpoint: Checkpoint | None) -> None:
        self.bare = BareStream(source, checkpoint)
        self._configured = source.rate_hz is not None
        self._kind: str | None = None

    @property
    def has_own_times(self) -> bool:
        return self._kind == "described"

    def interrupt(self) -> None:
        self.bare.interrupt()
        self._kind = None

    def can_join(self, message: memoryview) -> bool:
        """Tell whether it is whole bare samples, which mean the same as part of a longer message."""
        bare = self._configured and self._kind is None and message[:4] != wire.MAGIC
        return bare and self.bare.stays_whole(message) and read_tags(message) is None

    def read(self, message: memoryview) -> Chunk | None:
        tagged = read_tags(message) if self._kind != "described" else None
        described = message[:4] == wire.MAGIC or not (tagged or self._configured)
        kind = self._kind or ("described" if described else "tagged" if tagged else "bare")
        if kind == "described":
            chunk: Chunk | None = wire.unpack(message)
        elif kind == "bare":
            chunk = self.bare.take(message)
        elif tagged:
            chunk = self.bare.take_tagged(tagged)
        else:
            raise InputError("a message lacks the tag header that earlier ones had: check the link")
        self._kind = None if kind == "bare" else kind  # garbage looks bare too
        return chunk


def _receive(socket: zmq.Socket, flags: int = 0) -> memoryview:
    part = socket.recv(flags, copy=False)
    while part.more:  # a topic comes first
        part = socket.recv(copy=False)
    return part.buffer


class _Inbox:
    """Handling a message costs more than copying it, so bare ones are left to gather, and then joined."""

    def __init__(self, socket: zmq.Socket, interpreter: _MessageParser) -> None:
        self._socket = socket
        self._interpreter = interpreter
        self._emptied = False
        self._paused_s = time.monotonic()
        self._n_since_pause = 0

    def start_pause(self) -> bool:
        """Tell whether messages come slowly enough to be left to gather. If so, the caller now pauses."""
        if is_slow := self._n_since_pause < _GATHERED_PER_S * (time.monotonic() - self._paused_s):
            self._paused_s = time.monotonic()
            self._n_since_pause = 0
        return is_slow

    def take(self, waits: bool = True) -> list[memoryview]:
        """Return the next message, and any bare ones behind it as one.

        Pausing first keeps their time of arrival true.
        """
        if self._emptied and self.start_pause():
            time.sleep(_GATHER_S)
        self._emptied, can_join = False, self._interpreter.can_join
        messages = [_receive(self._socket, 0 if waits else zmq.NOBLOCK)]
        plain = 0
        size_bytes = 0
        try:
            while size_bytes + len(messages[-1]) < _JOINED_BYTES and can_join(messages[-1]):
                plain = plain + 1
                size_bytes = size_bytes + len(messages[-1])
                messages.append(_receive(self._socket, zmq.NOBLOCK))
        except zmq.Again:
            self._emptied = True
        self._n_since_pause += len(messages)
        plain += plain < len(messages) and can_join(messages[-1])
        return [memoryview(b"".join(messages[:plain])), *messages[plain:]] if plain > 1 else messages


def read_zeromq(source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Readout:
    interpreter = _MessageParser(source, checkpoint)
    hung_up = False
    last: Chunk | None = None
    redials = source.socket == "pull" and not source.bind
    heard_s = 0.0
    waits = True  # for the next message
    has_paused = False  # since the last one
    with zmq.Context() as context, context.socket(zmq.SUB if source.socket == "sub" else zmq.PULL) as socket:
        socket.linger = 0
        socket.rcvhwm = _QUEUED_MESSAGES[source.socket]
        socket.maxmsgsize = HARD_LIMIT_BYTES
        socket.rcvtimeo = int(POLL_S * 1000)
        if source.socket == "sub":
            socket.subscribe(source.topic)
            # ZeroMQ answers these by itself. They would also end a PULL link that is only being read slowly.
            socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, _DEAD_MS
        socket.handshake_ivl = socket.connect_timeout = _HANDSHAKE_MS
        if keys := client_keys(source.secret_key, source.server_key):
            keys.fit(socket)
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED) as monitor:
            attach(socket, source.address, source.bind)
            inbox = _Inbox(socket, interpreter)
            yield None
            while True:
                try:
                    messages = inbox.take(waits)
                except zmq.Again:
                    if not waits:
                        waits = has_paused or not inbox.start_pause()
                        has_paused = True
                        yield None if waits else Pause()
                        continue
                    if hung_up and not source.bind and not monitor.poll(0):
                        # ZeroMQ does not dial again after it has hung up itself.
                        rejects.add("the link was dropped for an oversize message, a wrong socket type or a wrong key")
                        socket.connect(source.address)
                    elif last and redials and time.monotonic() > heard_s + _SILENT_S:
                        socket.disconnect(source.address)
                        socket.connect(source.address)
                        interpreter.interrupt()
                        yield last.ending()
                        last = None
                    hung_up = False
                    while monitor.poll(0):
                        hung_up = recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED
                        if hung_up and last:
                            interpreter.interrupt()
                            yield last.ending()
                    yield None
                    continue
                realigned = interpreter.bare.realigned
                for message in messages:
                    try:
                        chunk = interpreter.read(message)
                        last = chunk or last
                        yield chunk
                    except InputError as error:
                        rejects.add(error)
                        yield None
                heard_s = time.monotonic()
                waits = not (source.socket == "sub" and interpreter.has_own_times)
                has_paused = False
                if interpreter.bare.realigned > realigned:
                    rejects.add("a message ended in the middle of a sample: check the format and the link")


def check_address(source: Source) -> None:
    """Refuse what could never connect. Nothing is dialled: a PUSH socket would hand its samples to the test."""
    match = re.fullmatch(r"tcp://[\w.*\[\]:%-]+:(\d{1,5})|ipc://.+", source.address)
    if not match or not 0 < int(match[1] or 1) < 65536 or ("*" in source.address and not source.bind):
        raise InputError(f"{source.address} is no ZeroMQ address: write tcp://HOST:PORT")
    if bool(source.secret_key) != bool(source.server_key):
        raise InputError(f"encryption with {source.address} needs both secret_key and server_key: give both")
