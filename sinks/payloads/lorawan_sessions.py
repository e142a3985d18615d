"""LoRaWAN 1.0 for the owner of the keys: check the MIC, follow counters and joins, and decrypt."""

import hmac
import itertools
import struct
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .cayenne import sensor_values
from .ciphers import aes_blocks, aes_cmac, aes_ctr
from .keys import LorawanDevice
from .meaning import Content, Meaning

# Only a counter's low half is sent. So many high halves are tried: after a join, with given session keys, and for
# the first few frames with those.
_JOINED_HIGHS, _GIVEN_HIGHS, _ALL_HIGHS, _FULL_SEARCHES = 16, 256, 1 << 16, 3
_NONCES_KEPT, _SESSIONS_KEPT = 4, 256  # of requests that await an accept, and for each address


@dataclass(slots=True)
class _Session:
    device: LorawanDevice
    nwk_s_key: bytes = field(repr=False)
    app_s_key: bytes | None = field(repr=False)
    reach: int = _JOINED_HIGHS
    searches: int = 0  # full ones that it may still make
    highs: dict[bool, int] = field(default_factory=dict)  # by whether it is a downlink


@dataclass(slots=True)
class _Joining:
    """A request and its accept may be heard in either order."""

    nonces: deque[bytes] = field(default_factory=lambda: deque(maxlen=_NONCES_KEPT))
    accept: bytes = field(default=b"", repr=False)  # that no request has explained


def _holds(key: bytes, signed: bytes) -> bool:
    return hmac.compare_digest(aes_cmac(key, signed[:-4])[:4], signed[-4:])


def _block(kind: int, frame: bytes, down: bool, counter: int, last: int) -> bytes:
    return struct.pack("<B4xB4sIxB", kind, down, frame[1:5], counter, last)


def _counter(session: _Session, frame: bytes, down: bool, low: int) -> int | None:
    """Return the frame counter with which the MIC holds."""
    known = session.highs.get(down, 0)
    thorough = session.searches > 0 and down not in session.highs
    for high in itertools.chain([known, known + 1, known - 1], range(_ALL_HIGHS if thorough else session.reach)):
        counter = high % _ALL_HIGHS << 16 | low
        if _holds(session.nwk_s_key, _block(0x49, frame, down, counter, len(frame) - 4) + frame):
            session.highs[down] = counter >> 16
            return counter
    session.searches -= thorough
    return None


def _decoded(data: bytes, codec: str) -> tuple[str | None, Content]:
    if codec == "cayenne" and (values := sensor_values(data)):
        return None, values
    return data.decode(errors="replace") if codec == "text" else data.hex(), {}


class Sessions:
    def __init__(self, devices: Iterable[LorawanDevice]) -> None:
        self._by_address: dict[str, deque[_Session]] = defaultdict(lambda: deque(maxlen=_SESSIONS_KEPT))
        self._joining: dict[LorawanDevice, _Joining] = {}
        for device in devices:
            if device.dev_addr and device.nwk_s_key:
                self._by_address[device.dev_addr].append(
                    _Session(device, device.nwk_s_key, device.app_s_key, _GIVEN_HIGHS, _FULL_SEARCHES)
                )
            if device.app_key:
                self._joining[device] = _Joining()

    @property
    def addresses(self) -> list[str]:
        return list(self._by_address)

    def read(self, frame: bytes, header: dict[str, Any]) -> Meaning:
        """A device gets its name only on a frame whose MIC holds."""
        kind = header["message_type"]
        address = header.get("dev_addr") or header.get("dev_eui")
        if kind == "join_accept":
            return self._accept(frame)
        if kind == "join_request" and (devices := [one for one in self._joining if one.dev_eui == address]):
            return self._request(frame, devices[0])
        if not address or address not in self._by_address:
            return Meaning("lorawan", address)
        down = kind.endswith("down")
        for session in reversed(self._by_address[address]):
            if (counter := _counter(session, frame, down, header["fcnt"])) is not None:
                return self._data(frame, header, session, counter)
        return Meaning("lorawan", address, mic_ok=False)

    @staticmethod
    def _data(frame: bytes, header: dict[str, Any], session: _Session, counter: int) -> Meaning:
        device = session.device
        port = header["fport"]
        text = None
        content = Content()
        if port is not None and (key := session.app_s_key if port else session.nwk_s_key):
            first = _block(0x01, frame, header["message_type"].endswith("down"), counter, 1)
            data = aes_ctr(key, first, frame[9 + (frame[5] & 15) : -4])
            text, content = _decoded(data, device.codec) if port else (None, {"type": "mac_commands"})
            content["data"] = data.hex()
        return Meaning("lorawan", device.name or header["dev_addr"], text, content | {"fcnt": counter}, True)

    def _request(self, frame: bytes, device: LorawanDevice) -> Meaning:
        if not _holds(device.app_key or b"", frame):
            return Meaning("lorawan", device.dev_eui, mic_ok=False)
        joining = self._joining[device]
        joining.nonces.append(frame[17:19])
        if joining.accept:
            self._join(device, joining.accept, frame[17:19])
        joining.accept = b""
        return Meaning("lorawan", device.name or device.dev_eui, None, {"type": "join_request"}, True)

    def _accept(self, frame: bytes) -> Meaning:
        for device, joining in self._joining.items():
            plain = frame[:1] + aes_blocks(device.app_key or b"", frame[1:])
            if _holds(device.app_key or b"", plain):
                joining.accept = b"" if joining.nonces else plain
                while joining.nonces:
                    self._join(device, plain, joining.nonces.popleft())
                content = {"type": "join_accept", "dev_addr": plain[7:11][::-1].hex()}
                return Meaning("lorawan", device.name or device.dev_eui, None, content, True)
        return Meaning("lorawan")

    def _join(self, device: LorawanDevice, accept: bytes, nonce: bytes) -> None:
        nwk_s_key, app_s_key = (
            aes_blocks(device.app_key or b"", (bytes([kind]) + accept[1:7] + nonce).ljust(16, b"\0")) for kind in (1, 2)
        )
        sessions = self._by_address[accept[7:11][::-1].hex()]
        if not any(session.nwk_s_key == nwk_s_key for session in sessions):  # a join may be read more than once
            sessions.append(_Session(device, nwk_s_key, app_s_key))
