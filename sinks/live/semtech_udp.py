"""The uplink half of Semtech's UDP packet-forwarder protocol, with one identity for each gateway."""

import base64
import contextlib
import hashlib
import heapq
import itertools
import json
import logging
import math
import secrets
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

from lzn.pipeline.records import ChannelPlan, InputError, Reception, to_ns
from lzn.sinks.payloads.interpreter import clear_header
from lzn.sinks.rows import iso

from .address import split_address
from .output import Output, rssi_dbm

_VERSION = b"\x02"
_PUSH_DATA = b"\x00"
_PUSH_ACK = b"\x01"
_STATUS_S = 30.0
_ANSWER_S = 2.0
_LAST_ANSWER_S = 0.5
#: How long a live uplink waits, by its type. lzn cannot transmit, so no server may choose it for an answer.
#: Servers merge the copies that come within 0.2 s of the first, and answer through one of those gateways. A confirmed
#: uplink also waits out its acknowledgement and first retries, since a server takes a late copy for a retry, or a retry
#: for a late copy. Join requests are never sent: a server accepts each only once, and lzn could not answer.
_HELD_S = {"unconfirmed_up": 0.9, "confirmed_up": 20.0}
_APART_S = 0.0015  # a server may drop what comes faster than ten datagrams in 10 ms
log = logging.getLogger("lzn")


class _Sent(NamedTuple):
    at_s: float
    gateway: str
    is_uplink: bool


class _Held(NamedTuple):
    due_s: float
    written_s: float
    order: int
    heard: Reception


def _rxpk(heard: Reception, channel_number: int) -> dict[str, Any]:
    payload = heard.payload or b""
    end = heard.time and heard.time + timedelta(seconds=heard.airtime_s or 0)
    return ({"time": iso(end)} if end else {}) | {
        "tmst": (to_ns(end) if end else time.time_ns()) // 1000 % (1 << 32),
        "chan": channel_number,
        "rfch": 0,
        "freq": round((heard.frequency_hz or 0) / 1e6, 6),
        "stat": 1,
        "modu": "LORA",
        "datr": f"SF{heard.sf}BW{int(heard.bandwidth_hz / 1e3)}",
        "codr": f"4/{4 + (heard.cr or 1)}",
        # Servers demand an RSSI. Without a calibration, it is estimated from the SNR.
        "rssi": rssi_dbm(heard),
        "lsnr": round(heard.snr_db, 1),
        "foff": round(heard.cfo_hz),
        "size": len(payload),
        "data": base64.b64encode(payload).decode(),
    }


def find_server(address: str) -> tuple[socket.AddressFamily, Any]:
    host, port = split_address(address, 1700)
    try:
        family, _, _, _, target = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    except (OSError, UnicodeError):
        raise InputError(f"cannot find {host}: check the network server's address") from None
    return family, target


def _held_s(heard: Reception) -> float | None:
    """Return how long to hold a frame back, or None if it is not forwarded."""
    return _HELD_S.get(clear_header(heard)["message_type"]) if heard.crc == "ok" and not heard.inverted else None


class Forwarder(Output):
    """This sends LoRaWAN uplinks and each gateway's status. An uplink that is not acknowledged counts as dropped.

    If the uplinks are `live`, each waits until a real gateway's copy has been dealt with.
    """

    def __init__(self, address: str, euis: Mapping[str, str], plans: Mapping[str, ChannelPlan], live: bool) -> None:
        family, self._target = find_server(address)
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._address = address
        self._socket.setblocking(False)
        self.euis = euis
        self.plans = plans
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)  # since each gateway's last status
        self._status_s: dict[str, float] = {}
        self._unplanned: dict[str, list[tuple[float, float]]] = defaultdict(list)  # channels, as they were first heard
        self._awaited: dict[bytes, _Sent] = {}
        self._tokens = itertools.count(secrets.randbits(16))
        self._sent_s = 0.0
        self._warned = False
        self._live = live
        self._told_of_frequency = False
        self._held: list[_Held] = []  # a heap
        self._order = itertools.count()

    def write(self, heard: Reception) -> None:
        held_s = _held_s(heard)
        if held_s is not None and heard.frequency_hz is None:
            if not self._told_of_frequency:
                log.warning(f"{heard.gateway}: its uplinks are not forwarded without a frequency: give its center")
            held_s, self._told_of_frequency, self.dropped = None, True, self.dropped + 1
        self._counts[heard.gateway].update(rxnb=1, rxok=heard.crc == "ok", rxfw=held_s is not None)
        if held_s is not None:
            now_s = time.monotonic()
            heapq.heappush(self._held, _Held(now_s + held_s * self._live, now_s, next(self._order), heard))
        self.maintain([heard.gateway])

    def _release(self, until_s: float) -> None:
        while self._held and self._held[0].due_s <= until_s:
            heard = heapq.heappop(self._held).heard
            self._push(heard.gateway, {"rxpk": [_rxpk(heard, self._channel_number(heard))]})

    def maintain(self, gateways: Collection[str]) -> None:
        self._release(time.monotonic())
        for name in gateways:
            if name not in self._status_s:
                log.info(f"{name} forwards as gateway EUI {self._eui(name)}")
            if time.monotonic() >= self._status_s.get(name, 0):  # servers show a gateway as online by these
                self._status_s[name], counts = time.monotonic() + _STATUS_S, self._counts.pop(name, Counter())
                status = {
                    "time": time.strftime("%Y-%m-%d %H:%M:%S GMT", time.gmtime()),
                    "ackr": round(100 * counts["answered"] / max(counts["answered"] + counts["unanswered"], 1), 1),
                } | {key: int(counts[key]) for key in ("rxnb", "rxok", "rxfw", "dwnb", "txnb")}
                self._push(name, {"stat": status})
        self._take_answers(time.monotonic() - _ANSWER_S)

    def close(self) -> None:
        """Send what is held, and close. What is still held waits for the servers' merge windows, but no longer."""
        if self._held:
            time.sleep(max(max(one.written_s for one in self._held) + min(_HELD_S.values()) - time.monotonic(), 0))
            self._release(math.inf)
        deadline_s = time.monotonic() + _LAST_ANSWER_S
        while self._awaited and time.monotonic() < deadline_s:
            time.sleep(0.01)
            self._take_answers(0.0)
        self._take_answers(math.inf)
        self._socket.close()

    def _channel_number(self, heard: Reception) -> int:
        """Return the channel's place in the gateway's list of channels."""
        plan = self.plans.get(heard.gateway) or self.plans.get("")
        unplanned = self._unplanned[heard.gateway]
        channels = plan.channels if plan and not plan.at_centre else ()
        planned = [(channel.frequency_hz or channel.offset_hz, channel.bandwidth_hz) for channel in channels]
        own = [(place_hz, heard.bandwidth_hz) for place_hz in (heard.frequency_hz or heard.offset_hz, heard.offset_hz)]
        if not set(own) & {*planned, *unplanned}:
            unplanned.append(own[0])
        return next(number for number, channel in enumerate(planned + unplanned) if channel in own)

    def _eui(self, gateway: str) -> str:
        """Return a gateway's EUI. One that is not configured is locally administered, and the same on every run."""
        return self.euis.get(gateway) or "02" + hashlib.sha256(gateway.encode()).hexdigest()[:14]

    def _push(self, gateway: str, body: dict[str, Any]) -> None:
        time.sleep(max(self._sent_s + _APART_S - time.monotonic(), 0))
        token = (next(self._tokens) % 65536).to_bytes(2)
        eui = bytes.fromhex(self._eui(gateway))
        with contextlib.suppress(OSError):  # the protocol retries nothing, and a dead server may return
            self._socket.sendto(_VERSION + token + _PUSH_DATA + eui + json.dumps(body).encode(), self._target)
        self._sent_s = time.monotonic()
        self._awaited[token] = _Sent(self._sent_s, gateway, "rxpk" in body)

    def _take_answers(self, overdue_s: float) -> None:
        """Take the server's acknowledgements, and give up on what was sent before this time."""
        with contextlib.suppress(OSError):
            while True:
                answer = self._socket.recv(64)
                if answer[3:4] == _PUSH_ACK and (sent := self._awaited.pop(answer[1:3], None)):
                    self._counts[sent.gateway]["answered"] += 1
                    self._warned = False
        while self._awaited and self._awaited[oldest := next(iter(self._awaited))].at_s < overdue_s:
            sent = self._awaited.pop(oldest)
            self._counts[sent.gateway]["unanswered"] += 1
            self.dropped += sent.is_uplink
            if not self._warned:
                log.warning(f"the network server at {self._address} does not acknowledge: check the address and EUIs")
            self._warned = True
