"""The gateway's socket: a thread that dials the service, and dials again whenever the link fails or falls silent."""

import contextlib
import random
import threading
import time
from collections.abc import Iterator

import zmq
from zmq.utils.monitor import recv_monitor_message

from lzn.ingest.live.reader import log
from lzn.ingest.live.wall_clock import now_ns
from lzn.ingest.zeromq.curve import ClientKeys
from lzn.ingest.zeromq.sockets import attach
from lzn.pipeline.records import InputError

from .messages import MOST_MESSAGE_BYTES
from .uplink import Uplink

_POLL_MS = 20
_REDIAL_S = 1.0
_LAST_WORDS_MS = 1000
_FAREWELL_S = 3.0  # for which a gateway that stops waits for the answer to its goodbye
_FAILURES = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
_NOT_ALLOWED = "the service does not allow this gateway's key: run `lzn invite` there, or add its .key file"
_UNANSWERED = "no answer from the service: check that it runs, and the address and the keys"


class Dialler:
    """Hold its `lock` to use the uplink."""

    def __init__(self, name: str, address: str, keys: ClientKeys | None, uplink: Uplink) -> None:
        self._name = name
        self._address = address
        self._keys = keys
        self._uplink = uplink
        self.lock = threading.Lock()
        self._context = zmq.Context()
        self._closing = threading.Event()
        self.error: Exception | None = None
        self._said = ""
        self._away_until_s = 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def hang_up(self, duration_s: float) -> None:
        """Cut the link, and leave it down for so long."""
        self._away_until_s = time.monotonic() + duration_s

    def close(self) -> None:
        """Send what is due, and put what has not been acknowledged on the disk."""
        deadline_s = time.monotonic() + _FAREWELL_S
        while self._uplink.is_leaving and self._thread.is_alive() and time.monotonic() < deadline_s:
            time.sleep(_POLL_MS / 1000)
        self._closing.set()
        self._thread.join()
        self._context.term()
        self._uplink.maintain_spool(now_ns(), last=True)

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                if time.monotonic() > self._away_until_s:
                    self._say(self._call())
                    with self.lock:
                        self._uplink.begin(now_ns())
                with self.lock:
                    self._uplink.maintain_spool(now_ns())
                self._closing.wait(random.uniform(0.3, 1) * _REDIAL_S)  # so that a fleet does not dial all at once
        except Exception as error:  # raised again by whoever uses the uplink
            self.error = error

    @contextlib.contextmanager
    def _connection(self) -> Iterator[tuple[zmq.Socket, zmq.Socket]]:
        with self._context.socket(zmq.DEALER) as socket, socket.get_monitor_socket(_FAILURES) as monitor:
            socket.linger = 0
            socket.sndhwm = 0
            socket.rcvhwm = 64
            socket.maxmsgsize = MOST_MESSAGE_BYTES // 8
            socket.immediate = True
            socket.reconnect_ivl = 500
            if self._keys:
                self._keys.fit(socket)
            try:
                attach(socket, self._address, bind=False)
                yield socket, monitor
            finally:
                socket.disable_monitor()

    def _call(self) -> str:
        """Talk for as long as one connection lasts, and return why it ended. Nothing is said of a planned end."""
        uplink = self._uplink
        was_up = False
        with self._connection() as (socket, monitor):
            with self.lock:
                uplink.begin(now_ns())
            while time.monotonic() > self._away_until_s:
                closing = self._closing.is_set()
                socket.poll(_POLL_MS)
                with self.lock:
                    self._exchange(socket)
                    uplink.maintain_spool(now_ns())
                    if uplink.is_up and not was_up:
                        log.info(f"{self._name}: connected to {self._address}")
                        self._said = ""
                    was_up = uplink.is_up
                    if uplink.refusal:
                        self._say(f"the service turns this gateway away: {uplink.refusal}")
                    if uplink.is_dead(now_ns()):
                        return "the link has fallen silent" if was_up else _UNANSWERED
                if closing:
                    socket.linger = _LAST_WORDS_MS
                    break
                if monitor.poll(0):
                    if recv_monitor_message(monitor)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                        return _NOT_ALLOWED
                    return "the link has dropped" if was_up else _UNANSWERED
        return ""

    def _exchange(self, socket: zmq.Socket) -> None:
        for _ in range(100):
            if not socket.poll(0):
                break
            try:
                self._uplink.receive(socket.recv(), now_ns())
            except InputError as error:
                self._say(str(error))
        if socket.poll(0, zmq.POLLOUT):
            with contextlib.suppress(zmq.Again):  # the connection has gone, and the monitor will say so
                for data in self._uplink.due(now_ns()):
                    socket.send(data, zmq.DONTWAIT, copy=False)

    def _say(self, trouble: str) -> None:
        if trouble and trouble != self._said:
            self._said = trouble
            log.warning(f"{self._name}: {trouble}; it keeps trying")
