"""The uplink half of Semtech's UDP packet-forwarder protocol, with one identity for each gateway."""

import base64
import contextlib
import hashlib
import json
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from lzn.pipeline.records import InputError, Reception, to_ns
from lzn.sinks.rows import iso

from .address import split_address

_VERSION, _PUSH_DATA = b"\x02", b"\x00"
_STATUS_S = 30.0
_CRC_STATES = {"ok": 1, "bad": -1, "none": 0}
_THERMAL_DBM = -117.0  # in 125 kHz, with a noise figure of 6 dB
log = logging.getLogger("lzn")


def _rxpk(heard: Reception) -> dict[str, Any]:
    payload, end = heard.payload or b"", heard.time and heard.time + timedelta(seconds=heard.airtime_s or 0)
    return ({"time": iso(end)} if end else {}) | {
        "tmst": (to_ns(end) if end else time.time_ns()) // 1000 % (1 << 32),
        "chan": 0,
        "rfch": 0,
        "freq": round((heard.frequency_hz or 0) / 1e6, 6),
        "stat": _CRC_STATES[heard.crc or "none"],
        "modu": "LORA",
        "datr": f"SF{heard.sf}BW{int(heard.bandwidth_hz / 1e3)}",
        "codr": f"4/{4 + (heard.cr or 1)}",
        # Servers demand an RSSI. Without a calibration, it is estimated from the SNR.
        "rssi": round(_THERMAL_DBM + heard.snr_db if heard.rssi_dbm is None else heard.rssi_dbm),
        "lsnr": round(heard.snr_db, 1),
        "foff": round(heard.cfo_hz),
        "size": len(payload),
        "data": base64.b64encode(payload).decode(),
    }


class Forwarder:
    """Sends no PULL_DATA, so that no downlink is routed here. Inverted frames are downlinks, and stay out."""

    def __init__(self, address: str, euis: Mapping[str, str]) -> None:
        host, port = split_address(address, 1700)
        try:
            family, _, _, _, target = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        except OSError as error:
            raise InputError(f"cannot find {host} ({error.strerror}): check the network server's address") from None
        self._socket, self._euis = socket.socket(family, socket.SOCK_DGRAM), euis
        self._socket.setblocking(False)
        self._target = target
        self._counts: Counter[str] = Counter()
        self._status_s: dict[str, float] = {}

    def write(self, heard: Reception) -> None:
        if heard.inverted:
            return
        name = heard.gateway
        if name not in self._status_s:
            log.info(f"{name} forwards as gateway EUI {self._eui(name)}")
        self._counts[name] += 1
        self._push(name, {"rxpk": [_rxpk(heard)]})
        if time.monotonic() >= self._status_s.get(name, 0):  # servers show a gateway as online by these
            self._status_s[name], count = time.monotonic() + _STATUS_S, self._counts.pop(name)
            stamp = time.strftime("%Y-%m-%d %H:%M:%S GMT", time.gmtime())
            self._push(
                name,
                {"stat": {"time": stamp, "rxnb": count, "rxok": count, "rxfw": count, "dwnb": 0, "txnb": 0}},
            )

    def _eui(self, gateway: str) -> str:
        """One that is not configured is locally administered, and the same on every run."""
        return self._euis.get(gateway) or "02" + hashlib.sha256(gateway.encode()).hexdigest()[:14]

    def _push(self, gateway: str, body: dict[str, Any]) -> None:
        eui = bytes.fromhex(self._eui(gateway))
        with contextlib.suppress(OSError):  # the protocol retries nothing, and a dead server may return
            self._socket.sendto(
                _VERSION + secrets.token_bytes(2) + _PUSH_DATA + eui + json.dumps(body).encode(), self._target
            )

    def close(self) -> None:
        self._socket.close()
