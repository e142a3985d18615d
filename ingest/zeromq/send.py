"""The one-way stream of a gateway that waits to be dialled."""

import secrets
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import zmq

from lzn.ingest.live.feed import Feed
from lzn.ingest.live.reader import Rejects
from lzn.pipeline.records import Chunk

from . import wire_format as wire
from .curve import Authenticator
from .sockets import attach

MESSAGE_S = 0.05
_MESSAGE_SAMPLES = 1 << 20
_QUEUED_MESSAGES = 200
_LAST_WAIT_MS = 5000


@dataclass(frozen=True, slots=True)
class Binding:
    address: str
    socket: str = "pub"  # or "push"
    secret_key: str | None = None
    allowed_keys: str | None = None


def in_messages(chunk: Chunk) -> list[Chunk]:
    """Split a chunk evenly into pieces of about MESSAGE_S."""
    step = min(max(round(MESSAGE_S * chunk.run.rate_hz), 1), _MESSAGE_SAMPLES // chunk.run.antennas)
    count = max(round(len(chunk.samples) / step), -(-chunk.samples.size // _MESSAGE_SAMPLES), 1)
    return chunk.split(max(-(-len(chunk.samples) // count), 1))


def pieces(feed: Feed) -> Iterator[Chunk | None]:
    """Give a source's chunks in the lengths in which they are sent, and None while it pauses."""
    while not feed.ended:
        chunks = feed.take(MESSAGE_S)
        yield from (piece for chunk in chunks for piece in in_messages(chunk)) if chunks else [None]


def paced(chunks: Iterable[Chunk | None], speed: float) -> Iterator[Chunk | None]:
    """Give each when its last sample is due, at `speed` times real time."""
    due_s = time.monotonic()
    for chunk in chunks:
        due_s += chunk.duration_s / speed if chunk else 0
        time.sleep(max(due_s - time.monotonic(), 0))
        yield chunk


class Sender:
    """With `patient`, sending waits for the receiver. Otherwise what cannot be queued is dropped and counted."""

    def __init__(self, name: str, binding: Binding, patient: bool, packer: wire.Packer) -> None:
        self._patient = patient
        self._packer = packer
        self._session = secrets.randbits(62)
        self.sent_bytes = self.dropped = self._subscribers = 0
        self._publishes = binding.socket == "pub"
        self._context = zmq.Context()
        self._rejects = Rejects(name)
        self._socket = socket = self._context.socket(zmq.XPUB if self._publishes else zmq.PUSH)
        socket.sndhwm = _QUEUED_MESSAGES
        socket.linger = 0
        socket.maxmsgsize = 4096
        if self._publishes:
            socket.setsockopt(zmq.XPUB_NODROP, 1)
            socket.setsockopt(zmq.XPUB_VERBOSER, 1)
        self._authenticator = Authenticator(socket, binding.secret_key, binding.allowed_keys)
        try:
            attach(socket, binding.address, bind=True)
        except BaseException:
            self.close(flush=False)
            raise

    def wait_for_receiver(self) -> None:
        while not self._socket.poll(200, zmq.POLLIN if self._publishes else zmq.POLLOUT):
            pass

    def send(self, chunk: Chunk) -> None:
        message = self._packer(replace(chunk, run=replace(chunk.run, session=self._session + chunk.run.session)))
        while self._publishes and self._socket.poll(0):
            self._subscribers += {b"\1": 1, b"\0": -1}.get(self._socket.recv()[:1], 0)
        # The last message tells how many were lost before it, so it is worth a wait.
        self._socket.sndtimeo = -1 if self._patient else 0 if len(chunk.samples) else _LAST_WAIT_MS
        try:
            self._socket.send(message, copy=False)
        except zmq.Again:
            if self._subscribers > 1:  # one that is slow must not hold up the rest
                self._socket.setsockopt(zmq.XPUB_NODROP, 0)
                self._socket.send(message, copy=False)
                self._socket.setsockopt(zmq.XPUB_NODROP, 1)
            self.dropped += 1
            self._rejects.add("messages are being dropped: check the server and the link, or send less")
        else:
            unheard = self._publishes and self._subscribers <= 0
            self.sent_bytes, self.dropped = self.sent_bytes + len(message) * (not unheard), self.dropped + unheard

    def close(self, flush: bool) -> None:
        """With `flush`, it waits until what is queued has gone."""
        self._socket.close(linger=(-1 if self._patient else _LAST_WAIT_MS) if flush else 0)
        self._authenticator.close()
        self._context.term()
