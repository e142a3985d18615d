"""Each reception as JSON on an MQTT topic."""

import contextlib
import logging
import time
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from lzn.pipeline.records import InputError, Reception
from lzn.sinks.rows import as_row, to_json

_QUEUED_MESSAGES = 10_000
_CLOSING_S = 3.0
log = logging.getLogger("lzn")


class Publisher:
    """`mqtt://user:password@host:port/prefix` publishes on `prefix/GATEWAY`; `mqtts://` uses TLS."""

    def __init__(self, url: str) -> None:
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError("MQTT needs the `mqtt` extra: pip install paho-mqtt") from None
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port or {"mqtt": 1883, "mqtts": 8883}[parts.scheme]
            if not parts.hostname or "+" in parts.path or parts.fragment:
                raise ValueError
        except (KeyError, ValueError):
            raise InputError("the MQTT address is not understood: write mqtt://HOST:PORT/PREFIX") from None
        self._prefix, self._broker, self._warned = (
            parts.path.strip("/") or "lzn",
            f"{parts.hostname}:{port}",
            False,
        )
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        self._last: Any = None
        if parts.username:
            client.username_pw_set(unquote(parts.username), unquote(parts.password or ""))
        if parts.scheme == "mqtts":
            client.tls_set()
        client.max_queued_messages_set(_QUEUED_MESSAGES)
        client.reconnect_delay_set(1, 10)
        client.on_connect_fail = lambda *_: self._warn("it does not answer")
        client.on_connect = lambda _c, _u, _f, reason, _p: self._warn(reason) if reason.is_failure else None
        client.connect_async(parts.hostname, port)
        client.loop_start()

    def _warn(self, cause: object) -> None:
        if not self._warned:
            self._warned = True
            log.warning(f"no connection to the MQTT broker at {self._broker} ({cause}); trying again")

    def write(self, heard: Reception) -> None:
        self._last = self._client.publish(
            f"{self._prefix}/{quote(heard.gateway, safe='')}", to_json(as_row(heard)), qos=1
        )

    def close(self) -> None:
        deadline_s = time.monotonic() + _CLOSING_S
        while self._last and not self._client.is_connected() and time.monotonic() < deadline_s:
            time.sleep(0.05)
        while self._client._out_messages and time.monotonic() < deadline_s:  # paho has no public count of these
            time.sleep(0.05)
        with contextlib.suppress(OSError):
            self._client.disconnect()
        self._client.loop_stop()
