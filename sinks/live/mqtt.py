"""Each reception as JSON on an MQTT topic."""

import contextlib
import logging
import os
import ssl
import sys
import time
from urllib.parse import SplitResult, quote, unquote, urlsplit

from lzn.pipeline.records import InputError, Reception
from lzn.sinks.rows import as_row, to_json

from .output import Output

_QUEUED_MESSAGES = 10_000
_CLOSING_S = 3.0
_PASSWORD = "LZN_MQTT_PASSWORD"  # other users of a machine can read a command line
log = logging.getLogger("lzn")


def read_broker(url: str, ca_file: str | None) -> tuple[SplitResult, int, ssl.SSLContext | None]:
    """The parts of its address, its port, and how to use TLS with it."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        usual_port = {"mqtt": 1883, "mqtts": 8883}[parts.scheme]
        port = parts.port or usual_port
        if not parts.hostname or "+" in parts.path or parts.fragment:
            raise ValueError
    except (KeyError, ValueError):
        raise InputError("the MQTT address is not understood: write mqtt://HOST:PORT/PREFIX") from None
    if ca_file and parts.scheme != "mqtts":
        raise InputError("a CA file is given for MQTT without TLS: write the address as mqtts://")
    try:
        return parts, port, ssl.create_default_context(cafile=ca_file) if parts.scheme == "mqtts" else None
    except OSError:
        raise InputError(f"{ca_file} is not a readable certificate: give the CA's certificate, in PEM") from None


class Publisher(Output):
    """`mqtt://user:password@host:port/prefix` publishes on `prefix/GATEWAY`; `mqtts://` uses TLS."""

    def __init__(self, url: str, ca_file: str | None = None) -> None:
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError("MQTT needs the `mqtt` extra: pip install paho-mqtt") from None
        parts, port, tls = read_broker(url, ca_file)
        self._prefix, self._broker = parts.path.strip("/") or "lzn", f"{parts.hostname}:{port}"
        self._queued = self._acknowledged = 0
        self._warned = False
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        if parts.username:
            client.username_pw_set(
                unquote(parts.username), unquote(parts.password or "") or os.environ.get(_PASSWORD, "")
            )
        if tls:
            client.tls_set_context(tls)
        client.reconnect_delay_set(1, 10)
        client.on_connect_fail = lambda *_: self._failed(sys.exception())  # paho calls this while it handles the error
        client.on_connect = lambda _c, _u, _f, reason, _p: self._failed(str(reason) if reason.is_failure else None)
        client.on_publish = lambda *_: setattr(self, "_acknowledged", self._acknowledged + 1)
        client.connect_async(parts.hostname or "", port)
        client.loop_start()

    def _failed(self, cause: object) -> None:
        """Said once for each outage. None ends one."""
        if isinstance(cause, ssl.SSLCertVerificationError):
            cause = f"its certificate is refused: {cause.verify_message}; check its name, or give mqtt_ca"
        if cause and not self._warned:
            log.warning(f"no connection to the MQTT broker at {self._broker} ({cause}); trying again")
        self._warned = bool(cause)

    def write(self, heard: Reception) -> None:
        if self._queued - self._acknowledged >= _QUEUED_MESSAGES:
            if not self.dropped:
                log.warning(f"the queue for the MQTT broker at {self._broker} is full; what it misses is counted")
            self.dropped += 1
            return
        self._queued += 1
        self._client.publish(f"{self._prefix}/{quote(heard.gateway, safe='')}", to_json(as_row(heard)), qos=1)

    def close(self) -> None:
        deadline_s = time.monotonic() + _CLOSING_S
        while self._acknowledged < self._queued and time.monotonic() < deadline_s:
            time.sleep(0.02)
        self.dropped += self._queued - self._acknowledged
        with contextlib.suppress(OSError):
            self._client.disconnect()
        self._client.loop_stop()
