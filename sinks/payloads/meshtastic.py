"""Meshtastic's header, its channels and their keys."""

import base64
import contextlib
import functools
import operator
import struct
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .ciphers import aes_blocks, aes_ctr
from .keys import MeshChannel
from .meaning import Content, Meaning
from .meshcom import is_meshcom
from .meshtastic_ports import is_beyond_doubt, read_data
from .protobuf import BYTES, TEXT, fields, nested

SYNC_WORD = 0x2B
#: The bandwidth and the spreading factor of each modem preset, by the name that a channel takes from it.
MODEMS = {
    "ShortTurbo": (500e3, 7), "ShortFast": (250e3, 7), "ShortSlow": (250e3, 8), "MediumTurbo": (500e3, 9),
    "MediumFast": (250e3, 9), "MediumSlow": (250e3, 10), "LongFast": (250e3, 11), "LongTurbo": (500e3, 11),
    "LongMod": (125e3, 11), "LongSlow": (125e3, 12), "LiteFast": (125e3, 9), "LiteSlow": (125e3, 10),
    "NarrowFast": (62.5e3, 7), "NarrowSlow": (62.5e3, 8), "TinyFast": (15_625.0, 7), "TinySlow": (15_625.0, 8),
    "EdgeFastLow": (62.5e3, 8),
}  # fmt: skip
DEFAULT_KEY = bytes.fromhex("d4f1bb3a20290759f0bcffabcf4e6901")
HEADER_BYTES = 16
_NAMES_KEPT = 10_000
_EVERYONE = 0xFFFFFFFF
POSITION_PORT, NODE_PORT, _PORT_TAG = 3, 4, 0x08


class Header(NamedTuple):
    to: int
    sender: int
    number: int
    channel_hash: int
    next_hop: int
    relay: int  # the last byte of the transmitter's address
    hop_limit: int
    hop_start: int
    wants_ack: bool
    came_by_mqtt: bool


def read_header(payload: bytes) -> Header:
    to, sender, number, flags, channel_hash, next_hop, relay = struct.unpack_from("<3I4B", payload)
    return Header(
        to, sender, number, channel_hash, next_hop, relay, flags & 7, flags >> 5, flags & 8 > 0, flags & 16 > 0
    )


def header_fields(payload: bytes) -> dict[str, Any]:
    """Return the fields of the clear header.

    The count of hops, and the relay's byte, mean nothing where the sender's firmware is too old to set them.
    """
    if len(payload) < HEADER_BYTES or is_meshcom(payload):
        return {}
    header = read_header(payload)
    return {
        "protocol": "meshtastic",
        "mesh_from": f"{header.sender:08x}",
        "mesh_to": f"{header.to:08x}",
        "mesh_id": header.number,
        "address": f"{header.sender:08x}",
        "packet_id": f"{header.sender:08x}{header.number:08x}",
        "hops": header.hop_start - header.hop_limit if header.hop_start >= max(header.hop_limit, 1) else None,
        "relay": f"{header.relay:02x}" if header.hop_start and header.relay else None,
    }


def _hash_of(name: str, key: bytes) -> int:
    return functools.reduce(operator.xor, name.encode() + key)


def may_go_to_mqtt(payload: bytes, content: Content | None) -> bool:
    """Tell whether its sender agrees, and it is a broadcast on a public channel that did not come by MQTT."""
    header = read_header(payload)
    is_agreed = all((content or {}).get(key) for key in ("channel", "public", "ok_to_mqtt"))
    return is_agreed and header.to == _EVERYONE and not header.came_by_mqtt


def channels_of_link(url: str) -> list[MeshChannel]:
    """Return the channels in a channel link, or raise ValueError if the URL is no such link."""
    settings = nested({2: ("key", BYTES), 3: ("name", TEXT)})
    packed = base64.b64decode(url.partition("#")[2].partition("?")[0].rstrip("=") + "==", b"-_")
    found = [MeshChannel(one.get("name", ""), one.get("key", b"")) for _, one in fields(packed, {1: ("", settings)})]
    if not found or any(len(channel.key) > 32 for channel in found):
        raise ValueError("it holds no channel")
    return [MeshChannel(channel.name, channel.key or found[0].key) for channel in found]  # as the firmware does


def _full_key(key: bytes) -> bytes:
    """Return the full key that a short one stands for. It is empty for no encryption."""
    if len(key) > 1:
        return key.ljust(16 if len(key) <= 16 else 32, b"\0")
    return DEFAULT_KEY[:-1] + key if any(key) else b""


class PacketParser:
    """It knows the default channels, and learns each node's name when the node says it."""

    def __init__(self, channels: Iterable[MeshChannel]) -> None:
        self._by_hash: dict[int, list[MeshChannel]] = defaultdict(list)
        self._names: dict[str, str] = {}
        for channel in (*channels, MeshChannel("", b"\1"), MeshChannel("", b"")):
            for name in [channel.name] if channel.name else [*MODEMS, "Custom"]:
                key = _full_key(channel.key)
                self._by_hash[_hash_of(name, key)].append(MeshChannel(name, key))

    def read(self, payload: bytes) -> Meaning | None:
        if not (sender := header_fields(payload).get("mesh_from")):
            return None
        counter = payload[8:12] + bytes(4) + payload[4:8] + bytes(4)
        sealed = payload[HEADER_BYTES:]
        about: Content = {"to": f"{read_header(payload).to:08x}", "channel_hash": payload[13]}
        # A channel with a name of its own often keeps the published key, or has none.
        for channel in (*self._by_hash.get(payload[13], ()), MeshChannel("", DEFAULT_KEY), MeshChannel("", b"")):
            plain = aes_ctr(channel.key, counter, sealed) if channel.key else sealed
            with contextlib.suppress(ValueError):
                if channel.name or is_beyond_doubt(plain):
                    text, content = read_data(plain)
                    if content.get("long_name") and (sender in self._names or len(self._names) < _NAMES_KEPT):
                        self._names[sender] = content["long_name"]
                    content |= about | {"channel": channel.name or None, "public": channel.key in (DEFAULT_KEY, b"")}
                    return Meaning("meshtastic", self._names.get(sender, sender), text, content)
        return Meaning("meshtastic", self._names.get(sender, sender), None, about)

    def ports(self, heads: np.ndarray) -> np.ndarray:
        """Return the port that each packet would have under each key, or 0, as (key, packet).

        `heads` holds each packet's header and its next two bytes. This sifts many packets at once, and proves nothing.
        """
        counters = np.zeros((len(heads), 16), np.uint8)
        counters[:, :4], counters[:, 8:12] = heads[:, 8:12], heads[:, 4:8]
        found = []
        for key in {channel.key for channels in self._by_hash.values() for channel in channels}:
            stream = np.frombuffer(aes_blocks(key, counters.tobytes()) if key else bytes(counters.size), np.uint8)
            plain = heads[:, HEADER_BYTES:] ^ stream.reshape(-1, 16)[:, :2]
            found.append(plain[:, 1] * (plain[:, 0] == _PORT_TAG))
        return np.array(found)
