"""Publish receptions to an MQTT broker, in one of the observers' formats."""

import contextlib
import logging
import os
import ssl
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import SplitResult, unquote, urlsplit

from lzn.pipeline.records import InputError, Reception

from .observers import OBSERVERS, Message
from .output import Output

_QUEUED_MESSAGES = 10_000
_CLOSING_S = 3.0
_CONNECTING_S = 5.0
_STALE_S = 60.0  # after which a mesh's node should not be given a live source's packet
_PASSWORD = "LZN_MQTT_PASSWORD"  # other users of a machine can read a command line
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
log = logging.getLogger("lzn")


class Broker(NamedTuple):
    parts: SplitResult
    port: int
    tls: ssl.SSLContext | None
    root: str  # of the topics


def read_broker(url: str, ca_file: str | None, format_name: str = "lzn") -> Broker:
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        usual_port = _PORTS[parts.scheme]
        port = parts.port or usual_port
        if not parts.hostname or "+" in parts.path or parts.fragment:
            raise ValueError
    except (KeyError, ValueError):
        raise InputError("the MQTT address is not understood: write mqtt://HOST:PORT/PREFIX") from None
    if not (root := parts.path.strip("/") or OBSERVERS[format_name].usual_root):
        raise InputError("a mesh's MQTT address needs its topics' root: end it as /msh/EU_868 or /meshcore/MUC")
    try:
        tls = ssl.create_default_context(cafile=ca_file) if parts.scheme in ("mqtts", "wss") else None
    except OSError:
        raise InputError(f"{ca_file} is not a readable certificate: give the CA's certificate, in PEM") from None
    return Broker(parts, port, tls, root)


class _Connection:
    """It dials again whenever it must. `login` is asked each time, since a token runs out."""

    def __init__(self, broker: Broker, login: Callable[[], tuple[str, str] | None], states: list[Message]) -> None:
        """`states` are what to publish when it comes online and when it goes offline, or else nothing."""
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError("MQTT needs the `mqtt` extra: pip install paho-mqtt") from None
        self._label = f"{broker.parts.hostname}:{broker.port}"
        self._states = states
        self._n_queued = self._n_sent = 0
        self._warned = False
        self._answered = threading.Event()
        by_websocket = broker.parts.scheme.startswith("ws")
        self._client = client = Client(CallbackAPIVersion.VERSION2, transport="websockets" if by_websocket else "tcp")
        client.ws_set_options("/")
        if broker.tls:
            client.tls_set_context(broker.tls)
        if states:
            client.will_set(*states[1])
        client.reconnect_delay_set(1, 10)
        client.on_pre_connect = lambda *_: client.username_pw_set(*login() or (None,))
        client.on_connect_fail = lambda *_: self._note(sys.exception())  # paho calls this while it handles the error
        client.on_connect = lambda _c, _u, _f, reason, _p: self._note(str(reason) if reason.is_failure else None)
        client.on_publish = lambda *_: setattr(self, "_n_sent", self._n_sent + 1)
        client.connect_async(broker.parts.hostname or "", broker.port)
        client.loop_start()

    def _note(self, failure: object) -> None:
        """Say a failure once for each outage. None ends one."""
        if isinstance(failure, ssl.SSLCertVerificationError):
            failure = f"its certificate is refused: {failure.verify_message}; check its name, or give mqtt_ca"
        if failure and not self._warned:
            log.warning(f"no connection to the MQTT broker at {self._label} ({failure}); trying again")
        if self._states and not failure:
            self._n_queued += 1
            self._client.publish(*self._states[0])
        self._warned = bool(failure)
        self._answered.set()

    def queue(self, message: Message) -> bool:
        """Keep it until the broker has it. Return False if there is no room."""
        if has_room := self._n_queued - self._n_sent < _QUEUED_MESSAGES:
            self._n_queued += 1
            self._client.publish(*message, qos=1)
        return has_room

    def send_now(self, message: Message) -> bool:
        """Return False if the broker is away. Nothing is kept for later."""
        self._answered.wait(_CONNECTING_S)
        self._answered.set()
        is_sent = self._client.is_connected() and not self._client.publish(*message).rc
        self._n_queued += is_sent
        return is_sent

    def close(self, deadline_s: float) -> int:
        """Return how many messages did not leave."""
        if self._states:
            self.send_now(self._states[1])
        while self._n_sent < self._n_queued and time.monotonic() < deadline_s:
            time.sleep(0.02)
        with contextlib.suppress(OSError):
            self._client.disconnect()
        self._client.loop_stop()
        return max(self._n_queued - self._n_sent, 0)


class Publisher(Output):
    """It takes `mqtt://user:password@host:port/root`, or `mqtts://`, `ws://` or `wss://`."""

    def __init__(self, url: str, ca_file: str | None = None, format_name: str = "lzn", live: bool = False) -> None:
        self._broker = read_broker(url, ca_file, format_name)
        self._live = live
        self._observer = OBSERVERS[format_name](self._broker.root)
        self.takes_stale = not self._observer.is_for_a_mesh
        self._connections: dict[str, _Connection] = {}  # by gateway, or one for all
        if not self._observer.logs_in_each_gateway:
            self._connections[""] = _Connection(self._broker, lambda: self._login(""), [])

    def _login(self, gateway: str) -> tuple[str, str] | None:
        parts = self._broker.parts
        if parts.username:
            return unquote(parts.username), unquote(parts.password or "") or os.environ.get(_PASSWORD, "")
        return self._observer.login(gateway, parts.hostname or "")

    def write(self, heard: Reception) -> None:
        observer = self._observer
        is_old = self._live and heard.time and heard.time.timestamp() < time.time() - _STALE_S
        if (is_old and observer.is_for_a_mesh) or not (message := observer.message(heard)):
            return
        if (key := heard.gateway * observer.logs_in_each_gateway) not in self._connections:
            states = [one for is_online in (True, False) if (one := observer.status(heard, is_online))]
            self._connections[key] = _Connection(self._broker, lambda: self._login(key), states)
        connection = self._connections[key]
        if not (connection.send_now if observer.is_for_a_mesh else connection.queue)(message):
            if not self.dropped:
                log.warning(f"the MQTT broker at {self._broker.parts.hostname} is away; what it misses is counted")
            self.dropped += 1

    def close(self) -> None:
        deadline_s = time.monotonic() + _CLOSING_S
        self.dropped += sum(connection.close(deadline_s) for connection in self._connections.values())
