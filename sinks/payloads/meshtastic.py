"""Meshtastic's header, and its texts, positions, nodes and telemetry."""

import base64
import contextlib
import functools
import operator
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from .ciphers import aes_ctr
from .keys import MeshChannel
from .meaning import Content, Meaning, place
from .protobuf import BYTES, FIXED, FLOAT, SIGNED, SIGNED_FIXED, TEXT, WHOLE, Kind, fields

SYNC_WORD = 0x2B
#: The bandwidth and the spreading factor of each modem preset, by the name that a channel takes from it.
MODEMS = {
    "ShortTurbo": (500e3, 7), "ShortFast": (250e3, 7), "ShortSlow": (250e3, 8), "MediumTurbo": (500e3, 9),
    "MediumFast": (250e3, 9), "MediumSlow": (250e3, 10), "LongFast": (250e3, 11), "LongTurbo": (500e3, 11),
    "LongMod": (125e3, 11), "LongSlow": (125e3, 12), "LiteFast": (125e3, 9), "LiteSlow": (125e3, 10),
    "NarrowFast": (62.5e3, 7), "NarrowSlow": (62.5e3, 8), "TinyFast": (15_625.0, 7), "TinySlow": (15_625.0, 8),
}  # fmt: skip
DEFAULT_KEY = bytes.fromhex("d4f1bb3a20290759f0bcffabcf4e6901")
_HEADER_BYTES, _NAMES_KEPT = 16, 10_000
_Table = dict[int, tuple[str, Kind]]


def _nested(table: _Table) -> Kind:
    return 2, lambda data: dict(fields(data, table))


_DATA: _Table = {1: ("port", WHOLE), 2: ("payload", BYTES), 3: ("", WHOLE), 9: ("", WHOLE)}
_DATA |= dict.fromkeys(range(4, 9), ("", FIXED))
_POSITION: _Table = {
    1: ("latitude", SIGNED_FIXED), 2: ("longitude", SIGNED_FIXED), 3: ("altitude_m", SIGNED), 4: ("time", FIXED),
}  # fmt: skip
_NODE: _Table = {
    1: ("id", TEXT), 2: ("long_name", TEXT), 3: ("short_name", TEXT), 5: ("hardware", WHOLE), 7: ("role", WHOLE),
    8: ("public_key", (2, bytes.hex)),
}  # fmt: skip
_DEVICE: _Table = {
    1: ("battery_percent", WHOLE), 2: ("voltage_v", FLOAT), 3: ("channel_use_percent", FLOAT),
    4: ("airtime_percent", FLOAT), 5: ("uptime_s", WHOLE),
}  # fmt: skip
_ENVIRONMENT: _Table = {1: ("temperature_c", FLOAT), 2: ("humidity_percent", FLOAT), 3: ("pressure_hpa", FLOAT)}
_TELEMETRY: _Table = {1: ("time", FIXED), 2: ("device", _nested(_DEVICE)), 3: ("environment", _nested(_ENVIRONMENT))}
_PORTS = {
    1: "text", 3: "position", 4: "node", 5: "routing", 6: "admin", 8: "waypoint", 67: "telemetry", 70: "traceroute",
    71: "neighbours",
}  # fmt: skip
_LAST_PORT = 511


def is_meshcom(payload: bytes) -> bool:
    """MeshCom shares the sync word. Only its checksum, the sum of all the bytes before it, tells it apart."""
    end = payload.find(b"\0", 6) + 3  # after its text, its hardware and its modulation
    return payload[:1] in (b":", b"!", b"@") and end > 2 and payload[end : end + 2] == sum(payload[:end]).to_bytes(2)


def header_fields(payload: bytes) -> dict[str, Any]:
    """The count of hops, and the relay's byte, mean nothing where the sender's firmware is too old to set them."""
    if len(payload) < _HEADER_BYTES or is_meshcom(payload):
        return {}
    to, sender, number = payload[0:4][::-1].hex(), payload[4:8][::-1].hex(), int.from_bytes(payload[8:12], "little")
    hop_start, hop_limit = payload[12] >> 5, payload[12] & 7
    return {
        "protocol": "meshtastic",
        "mesh_from": sender,
        "mesh_to": to,
        "mesh_id": number,
        "address": sender,
        "packet_id": f"{sender}{number:08x}",
        "hops": hop_start - hop_limit if hop_start and hop_start >= hop_limit else None,
        "relay": payload[15:16].hex() if hop_start and payload[15] else None,
    }


def channels_of_link(url: str) -> list[MeshChannel]:
    """Raises ValueError if it is none."""
    settings = _nested({2: ("key", BYTES), 3: ("name", TEXT)})
    packed = base64.b64decode(url.partition("#")[2].partition("?")[0].rstrip("=") + "==", b"-_")
    found = [MeshChannel(one.get("name", ""), one.get("key", b"")) for _, one in fields(packed, {1: ("", settings)})]
    if not found or any(len(channel.key) > 32 for channel in found):
        raise ValueError("it holds no channel")
    return [MeshChannel(channel.name, channel.key or found[0].key) for channel in found]  # as the firmware does


def _full_key(key: bytes) -> bytes:
    """Empty for no encryption."""
    if len(key) > 1:
        return key.ljust(16 if len(key) <= 16 else 32, b"\0")
    return DEFAULT_KEY[:-1] + key if any(key) else b""


def _opened(plain: bytes) -> tuple[str | None, Content]:
    """There is no MAC, so this raises ValueError unless all of it parses."""
    data = dict(fields(plain, _DATA))
    if plain[:1] != b"\x08" or not 0 < data["port"] <= _LAST_PORT:  # a radio writes the port first
        raise ValueError("it has no port")
    kind, body = _PORTS.get(data["port"]), data.get("payload", b"")
    content: Content = {"type": kind or f"port {data['port']}"}
    if kind == "position":
        found = dict(fields(body, _POSITION))
        content |= place(found.pop("latitude", 0) / 1e7, found.pop("longitude", 0) / 1e7) | found
    elif kind == "node":
        content |= fields(body, _NODE)
    elif kind == "telemetry":
        found = dict(fields(body, _TELEMETRY))
        content |= found.pop("device", {}) | found.pop("environment", {}) | found
    return body.decode() if kind == "text" else None, content


class Reader:
    """It knows the default channels, and learns each node's name when the node says it."""

    def __init__(self, channels: Iterable[MeshChannel]) -> None:
        self._by_hash: dict[int, list[MeshChannel]] = defaultdict(list)
        self._names: dict[str, str] = {}
        for channel in (*channels, MeshChannel("", b"\1"), MeshChannel("", b"")):
            for name in [channel.name] if channel.name else [*MODEMS, "Custom"]:
                key = _full_key(channel.key)
                self._by_hash[functools.reduce(operator.xor, name.encode() + key)].append(MeshChannel(name, key))

    def read(self, payload: bytes) -> Meaning | None:
        if not (sender := header_fields(payload).get("mesh_from")):
            return None
        counter, sealed = payload[8:12] + bytes(4) + payload[4:8] + bytes(4), payload[_HEADER_BYTES:]
        for channel in self._by_hash.get(payload[13], ()):
            with contextlib.suppress(ValueError):
                text, content = _opened(aes_ctr(channel.key, counter, sealed) if channel.key else sealed)
                if content.get("long_name") and (sender in self._names or len(self._names) < _NAMES_KEPT):
                    self._names[sender] = content["long_name"]
                return Meaning("meshtastic", self._names.get(sender, sender), text, content | {"channel": channel.name})
        return Meaning("meshtastic", self._names.get(sender, sender))
