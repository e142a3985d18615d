"""The gateway's side: send chunks, whole or as single channels, to whoever decodes them."""

import secrets
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import zmq
from zmq.utils.monitor import recv_monitor_message

from lzn.ingest.live.reader import Rejects
from lzn.ingest.sample_formats import Format
from lzn.pipeline.records import OVERSAMPLING, ChannelPlan, Chunk, InputError

from . import wire_format as wire
from .curve import Authenticator, act_as_client
from .sockets import attach

MESSAGE_S = 0.05
_MESSAGE_SAMPLES = 1 << 20
_QUEUED_MESSAGES, _LAST_WAIT_MS = 200, 5000
_BRIEF_S = 3.0


@dataclass(frozen=True, slots=True)
class Link:
    address: str
    socket: str = "pub"  # or "push"
    bind: bool = True
    secret_key: str | None = None
    server_key: str | None = None  # when dialling out
    allowed_keys: str | None = None  # when listening


def in_messages(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for chunk in (chunk for chunk in chunks if len(chunk.samples)):
        step = min(max(round(MESSAGE_S * chunk.run.rate_hz), 1), _MESSAGE_SAMPLES // chunk.run.antennas)
        step = -(-len(chunk.samples) // max(round(len(chunk.samples) / step), 1))
        for first in range(0, len(chunk.samples), step):
            time_ns = (chunk.time_ns or 0) + round(first / chunk.run.rate_hz * 1e9)
            yield replace(
                chunk,
                position=chunk.position + first,
                samples=chunk.samples[first : first + step],
                time_ns=time_ns,
            )


def paced(chunks: Iterable[Chunk], speed: float) -> Iterator[Chunk]:
    """Each when its last sample is due, at `speed` times real time."""
    due_s = time.monotonic()
    for chunk in chunks:
        due_s += chunk.duration_s / speed
        time.sleep(max(due_s - time.monotonic(), 0))
        yield chunk


class _Cutter:
    """Cuts the channels out of one unbroken run, which starts with this chunk."""

    def __init__(self, first: Chunk, plan: ChannelPlan) -> None:
        from lzn.pipeline.channelise.channeliser import Channeliser  # a plain gateway needs no Numba

        run, self.last = first.run, first
        channels = list({(c.offset_hz, c.bandwidth_hz): c for c in plan.place(run)}.values())
        self._channeliser = Channeliser(run.rate_hz, channels, first.position)
        self._runs = [
            replace(
                run, rate_hz=OVERSAMPLING * channel.bandwidth_hz, shift_hz=channel.offset_hz,
                bandwidth_hz=channel.bandwidth_hz, sdr_rate_hz=run.rate_hz,
            )
            for channel in channels
        ]  # fmt: skip

    def cut(self, chunk: Chunk | None) -> Iterator[Chunk]:
        """None ends the run."""
        channeliser, positions = self._channeliser, self._channeliser.positions
        streams = channeliser.push(chunk.samples) if chunk else channeliser.flush()
        last = self.last = chunk or self.last
        for run, ratio, position, samples in zip(self._runs, channeliser.ratios, positions, streams, strict=True):
            ahead_ns = round((position / ratio - last.position) / last.run.rate_hz * 1e9)
            if len(samples):
                yield Chunk(run, position, samples, max((last.time_ns or 0) + ahead_ns, 0), last.clipped)


def in_channels(chunks: Iterable[Chunk], plan: ChannelPlan) -> Iterator[Chunk]:
    """Each channel as a stream of its own, at two samples a chip."""
    cutter = None
    for chunk in chunks:
        if cutter is None or (cutter.last.run, cutter.last.stop) != (chunk.run, chunk.position):
            yield from cutter.cut(None) if cutter else ()
            cutter = _Cutter(chunk, plan)
        yield from cutter.cut(chunk)
    yield from cutter.cut(None) if cutter else ()


class Sender:
    """With `patient`, sending waits for the receiver. Otherwise what cannot be queued is dropped and counted."""

    def __init__(self, name: str, link: Link, patient: bool) -> None:
        self._name, self._patient, self._session = wire.check_name(name), patient, secrets.randbits(62)
        self.sent_bytes = self.dropped = 0
        self._subscribers, self._hung_up_at_once = 0, False
        self._connected_s, self._address, self._publishes = 0.0, link.address, link.socket == "pub"
        self._context, self._rejects = zmq.Context(), Rejects(name)
        self._socket = socket = self._context.socket(zmq.XPUB if self._publishes else zmq.PUSH)
        socket.sndhwm, socket.linger, socket.maxmsgsize = _QUEUED_MESSAGES, 0, 4096
        if self._publishes:
            socket.setsockopt(zmq.XPUB_NODROP, 1)
            socket.setsockopt(zmq.XPUB_VERBOSER, 1)
        self._authenticator = Authenticator(socket, link.secret_key, link.allowed_keys) if link.bind else None
        self._monitor = None
        try:
            if not link.bind:
                act_as_client(socket, link.secret_key, link.server_key)
                socket.immediate = patient
                self._monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
            attach(socket, link.address, link.bind)
        except BaseException:
            self.close(flush=False)
            raise

    def wait_for_receiver(self) -> None:
        while not self._socket.poll(200, zmq.POLLIN if self._publishes else zmq.POLLOUT):
            pass

    def send(self, chunk: Chunk, sample_format: Format, rescale: bool) -> None:
        chunk = replace(chunk, run=replace(chunk.run, session=self._session + chunk.run.session))
        message = wire.pack(self._name, chunk, sample_format, rescale)
        self._heed_hang_ups()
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

    def _heed_hang_ups(self) -> None:
        """A server that answers, hangs up at once and answers again is turning this gateway away."""
        while self._monitor and self._monitor.poll(0):
            if recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED:
                self._hung_up_at_once = time.monotonic() < self._connected_s + _BRIEF_S
                continue
            self._connected_s = time.monotonic()
            if self._hung_up_at_once:
                message = (
                    f"{self._address} hangs up, as it does when the name {self._name!r} is taken or it has no room: "
                    "give another --name or key, and see the server's log"
                )
                if self._patient:
                    raise InputError(message)
                self._rejects.add(message)

    def close(self, flush: bool) -> None:
        if self._monitor:
            self._socket.disable_monitor()
            self._monitor.close(linger=0)
        self._socket.close(linger=(-1 if self._patient else _LAST_WAIT_MS) if flush else 0)
        if self._authenticator:
            self._authenticator.close()
        self._context.term()
