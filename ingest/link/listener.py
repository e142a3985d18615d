"""The service's one listening socket. A thread talks to every gateway, and keeps what they send until it is taken."""

import contextlib
import resource
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator

import zmq
from zmq.utils.monitor import recv_monitor_message

from lzn.ingest.live.reader import Rejects, log
from lzn.ingest.zeromq.curve import Authenticator
from lzn.ingest.zeromq.sockets import attach
from lzn.ingest.zeromq.wire_format import check_name
from lzn.pipeline.records import InputError

from . import messages as m
from .caller import Caller, Planner
from .codec import decode, encode, kind_of
from .listening import Listening

_POLL_MS = 20
_MAINTAIN_S = 0.5
_PAUSE_S = 0.005
_MORE_AT_ONCE = int(zmq.SNDMORE | zmq.DONTWAIT)
_MESSAGES_AT_A_TIME = 200
_MOST_HELLO_BYTES = 1000
_OTHER_FILES = 1024  # that the process may have open, beside a connection or two for each gateway
# In any second, a caller may send so many messages beside items, and so many that are rubbish.
_MOST_CHATTER, _MOST_RUBBISH, _BARRED_S = 400, 20, 30.0
_OLD_GATEWAY = (
    "a caller does not speak this link: upgrade any gateway from before the two-way link, and check that keys are used "
    "at both ends or at neither"
)


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(count, hard) if hard > 0 else count), hard))


class Listener:
    """Hold its `lock` to use the `callers`. It lets nobody in until it is given `plan_for`.

    With keys, a gateway is named after its key file, so that none can pose as another.
    """

    def __init__(self, listening: Listening, taken_names: set[str], planner: Planner) -> None:
        self._listening = listening
        self._taken_names = taken_names
        self._planner = planner
        self.lock = threading.Lock()
        self.rejects = Rejects(listening.address)
        self.callers = dict[str, Caller]()
        #: Gives a caller's plan, and how far the service has its signal.
        self.plan_for: Callable[[str], tuple[m.Plan, int | None]] | None = None
        self.error: Exception | None = None
        self._context = zmq.Context()
        self._closing = False
        #: The callers that have sent something to take, and those that have something to be sent.
        self.with_news = set[str]()
        self.to_flush = set[str]()
        _allow_open_files(2 * listening.max_gateways + _OTHER_FILES)
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.linger = 0
        socket.rcvhwm = 16
        socket.sndhwm = 1000
        socket.maxmsgsize = m.MOST_MESSAGE_BYTES
        socket.router_mandatory = True
        socket.backlog = 1024
        socket.handshake_ivl = 10_000
        socket.heartbeat_ivl, socket.heartbeat_timeout = 20_000, 40_000  # to close connections that have died
        self.authenticator = Authenticator(socket, listening.secret_key, listening.allowed_keys)
        self.authenticator.reload()
        failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._monitor = socket.get_monitor_socket(failures)
        try:
            attach(socket, listening.address, bind=True)
        except InputError:
            self._close_sockets()
            raise
        self._routes: dict[str, bytes] = {}  # ZeroMQ's name for each caller's connection
        self._names: dict[bytes, str] = {}
        self._keys: dict[str, str] = {}  # with which each has called
        self._barred_s: dict[str, float] = {}
        self._chatter = Counter[bytes]()
        self._rubbish = Counter[bytes]()
        self._counted_s = 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def refused(self) -> int:
        """Count unusable messages, and callers that were turned away."""
        return self.rejects.count + self.authenticator.refused

    def reload(self, taken_names: set[str]) -> None:
        """Read the allowed keys again. Callers whose keys or names are no longer allowed are cut off."""
        self._taken_names = taken_names
        self.authenticator.reload()

    def start_again(self, name: str) -> None:
        """Have a caller send again all that is not acknowledged. Hold the lock for this."""
        self.callers[name].hang_up()
        self.callers[name].to_send.append(encode(m.Again()))
        self.to_flush.add(name)

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._close_sockets()

    def _close_sockets(self) -> None:
        self._socket.disable_monitor()
        self._socket.close(linger=500)
        self.authenticator.close()
        self._context.destroy(linger=0)

    def _run(self) -> None:
        try:
            maintained_s = 0.0
            closing = False
            while not closing:
                closing = self._closing
                self._socket.poll(_POLL_MS)
                with self.lock:
                    for route, message in self._messages():
                        self._take(route, message)
                    while self.to_flush:
                        if caller := self.callers.get(self.to_flush.pop()):
                            self._flush(caller)
                    if closing or time.monotonic() > maintained_s + _MAINTAIN_S:
                        maintained_s = time.monotonic()
                        self._maintain()
                time.sleep(_PAUSE_S)  # or a flood would keep the lock from the service
        except Exception as error:  # raised again by the service
            self.error = error

    def _messages(self) -> Iterator[tuple[bytes, zmq.Frame]]:
        with contextlib.suppress(zmq.Again):
            for _ in range(_MESSAGES_AT_A_TIME):
                route = self._socket.recv(zmq.DONTWAIT)
                message = self._socket.recv(copy=False)
                while message.more:
                    message = self._socket.recv(copy=False)
                yield route, message

    def _take(self, route: bytes, message: zmq.Frame) -> None:
        if self._chatter[route] > _MOST_CHATTER or self._rubbish[route] > _MOST_RUBBISH:
            self._bar(route, "floods the service or sends rubbish")
            return
        try:
            kind = kind_of(message.buffer)
            caller = self.callers.get(self._names.get(route, ""))
            self._chatter[route] += kind is not m.Item or not caller
            if kind is m.Hello and len(message) < _MOST_HELLO_BYTES:
                self._greet(route, decode(message.buffer)[0], message)
            elif caller and caller.is_up:
                caller.heard_s = time.monotonic()
                if kind is not m.Beat:
                    self.with_news.add(caller.name)
                caller.receive(message.buffer, time.time_ns())
                if caller.to_send or kind is m.Excerpted:
                    self._flush(caller)
            else:
                self._send(route, encode(m.Again()))
        except InputError as error:
            self._rubbish[route] += 1
            self.rejects.add(error)
        except OverflowError as error:
            self._bar(route, str(error))

    def _greet(self, route: bytes, hello: m.Hello, message: zmq.Frame) -> None:
        if self.plan_for is None:
            return
        key = str(message.get("User-Id")) if self._listening.secret_key else ""
        name = self.authenticator.names.get(key, "") if self._listening.secret_key else check_name(hello.name)
        if reason := self._objection(name, hello, route):
            self._send(route, encode(m.Refusal(reason)))
            self.rejects.add(f"a caller is turned away: {reason}")
            return
        caller = self.callers.setdefault(name, Caller(name, self._planner))
        plan, known_until_ns = self.plan_for(name)
        if not caller.hello or caller.hello.boot != hello.boot:
            caller.known_until_ns = known_until_ns
        if self._routes.get(name) != route:
            log.info(f"{name} has dialled in, and sends {'frames' if hello.sends == 'frames' else 'samples'}")
        self._names.pop(self._routes.get(name, b""), None)
        self._routes[name], self._names[route], self._keys[name], caller.heard_s = route, name, key, time.monotonic()
        caller.welcome(hello, plan, time.time_ns())
        self.with_news.add(name)
        self._flush(caller)

    def _objection(self, name: str, hello: m.Hello, route: bytes) -> str | None:
        holder = self.callers.get(name)
        if not name:
            return "its key is no longer allowed"
        if name in self._taken_names:
            return f"the name {name!r} is taken by a gateway that the service dials: rename one of them"
        if time.monotonic() < self._barred_s.get(name, 0):
            return f"{name} has flooded the service or sent rubbish: check its version"
        if self._names.get(route, name) != name:
            return "one connection cannot be two gateways: check what dials this address"
        if name not in self._routes and len(self._routes) >= self._listening.max_gateways:
            return f"{len(self._routes)} gateways have dialled in: raise max_gateways"
        is_other = holder and holder.hello and holder.hello.boot != hello.boot and name in self._routes
        if is_other and holder and self._send(self._routes[name], encode(m.Welcome(0))):  # it is still connected
            return f"the name {name!r} is taken by another gateway: give each its own --name or key"
        return None

    def _send(self, route: bytes, data: bytes) -> bool:
        """It fails if the connection has closed, or if its gateway reads nothing."""
        try:
            self._socket.send(route, _MORE_AT_ONCE)
            self._socket.send(data, zmq.DONTWAIT)
        except zmq.ZMQError:
            return False
        return True

    def _flush(self, caller: Caller) -> None:
        caller.send_receipt()
        while caller.to_send and caller.name in self._routes:
            if not self._send(self._routes[caller.name], caller.to_send.popleft()):
                self._hang_up(caller.name, "its link has dropped")

    def _maintain(self) -> None:
        now_s = time.monotonic()
        if now_s > self._counted_s + 1:
            self._chatter = Counter()
            self._rubbish = Counter()
            self._counted_s = now_s
            self._barred_s = {name: until_s for name, until_s in self._barred_s.items() if until_s > now_s}
        while self._monitor.poll(0):
            recv_monitor_message(self._monitor)
            self.rejects.add(_OLD_GATEWAY)
        for name in list(self._routes):
            caller = self.callers[name]
            has_key = self.authenticator.names.get(self._keys[name], "") == name
            if name in self._taken_names or (self._listening.secret_key and not has_key):
                self._send(self._routes[name], encode(m.Again()))
                self._hang_up(name, "it is no longer allowed")
            elif caller.bye or now_s > caller.heard_s + m.DEAD_S:
                self._hang_up(name, "it has said goodbye" if caller.bye else "its link has fallen silent")
            elif caller.to_send:
                self._flush(caller)

    def _bar(self, route: bytes, cause: str) -> None:
        self.rejects.count += 1
        if name := self._names.get(route):
            self._barred_s[name] = time.monotonic() + _BARRED_S
            self._hang_up(name, f"it {cause}, and is ignored for {_BARRED_S:.0f} s")

    def _hang_up(self, name: str, cause: str) -> None:
        log.info(f"{name} has left: {cause}")
        del self._names[self._routes.pop(name)], self._keys[name]
        self.callers[name].hang_up()
