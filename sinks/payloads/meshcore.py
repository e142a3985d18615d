"""MeshCore's packets: the route of each, and what adverts and group texts say."""

import hashlib
import hmac
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from .ciphers import aes_blocks, is_signed
from .keys import MeshChannel
from .meaning import Content, Meaning, place

SYNC_WORD = 0x12
_PUBLIC = MeshChannel("Public", bytes.fromhex("8b3387e9c5cdea6ac9e5edbaa115cd72"))
DIRECT_TEXT = 2
_ACK = 3
_ADVERT = 4
_GROUP_TEXT = 5
_TRACE = 9
_MULTIPART = 10
_CONTROL = 11
_TYPES = (
    "request", "response", "direct_text", "ack", "advert", "text", "group_data", "anonymous_request", "path", "trace",
    "multipart", "control",
)  # fmt: skip
_CONTROL_BYTES = {8: (6, 10), 9: (14, 38)}  # of a request to discover nodes, and of its answer
#: By type, the bytes before its AES blocks.
_SEALED = {0: 4, 1: 4, 2: 4, _GROUP_TEXT: 3, 6: 3, 7: 35, 8: 4}
_ROLES = {1: "chat", 2: "repeater", 3: "room", 4: "sensor"}
_SIGNED_BYTES = 100  # of an advert: its key, its time and its signature


class Packet(NamedTuple):
    kind: int
    floods: bool  # or it follows a route that its sender chose
    path: list[bytes]  # the relays so far if it floods, or else those to come. In a trace, their SNRs
    body: bytes

    @property
    def digest(self) -> str:
        """Return MeshCore's own hash of the packet. That of a trace changes at each hop."""
        hops = len(self.path).to_bytes(2, "little") * (self.kind == _TRACE)
        return hashlib.sha256(bytes([self.kind]) + hops + self.body).hexdigest()[:16]


def _has_its_shape(packet: Packet) -> bool:
    kind, floods, path, body = packet
    if kind == _TRACE:
        entry_bytes = 1 << (body[8] & 3) if len(body) > 9 else 0
        whole = entry_bytes and (len(body) - 9) % entry_bytes == 0 and body[8] < 4
        return bool(whole and not floods and len(b"".join(path)) == len(path) <= (len(body) - 9) // entry_bytes)
    if kind == _CONTROL:
        return bool(body and not floods and not path and len(body) in _CONTROL_BYTES.get(body[0] >> 4, ()))
    if kind == _MULTIPART:
        return len(body) in (5, 7) and body[0] & 15 == _ACK
    if kind in _SEALED:
        return len(body) > _SEALED[kind] and (len(body) - _SEALED[kind]) % 16 == 0
    return len(body) > _SIGNED_BYTES if kind == _ADVERT else kind == _ACK and len(body) in (4, 6)


def parse(payload: bytes) -> Packet | None:
    """Parse a MeshCore packet.

    Other networks share its sync word, so a frame must have the shape of one of its kinds.
    """
    route = payload[0] & 3
    kind = payload[0] >> 2 & 15
    version = payload[0] >> 6
    routed = payload[5 if route in (0, 3) else 1 :]
    if version or not routed:
        return None
    count = routed[0] & 63
    size = (routed[0] >> 6) + 1
    path = [routed[1 + size * k : 1 + size * (k + 1)] for k in range(count)]
    packet = Packet(kind, route < 2, path, routed[1 + count * size :])
    return packet if _has_its_shape(packet) else None


def header_fields(payload: bytes) -> dict[str, Any]:
    """Return the fields of the clear header.

    A packet that follows a route names neither its transmitter nor its hops so far, unless it is a trace.
    """
    if not (packet := parse(payload)):
        return {}
    kind, floods, path, body = packet
    found: dict[str, Any] = {
        "protocol": "meshcore",
        "address": body[:4].hex() if kind == _ADVERT else None,
        "packet_id": packet._replace(path=[]).digest,
    }
    if kind == _TRACE:
        size = 1 << (body[8] & 3)
        return found | {"hops": len(path), "relay": body[9 + size * (len(path) - 1) :][:size].hex() if path else None}
    return found | ({"hops": len(path), "relay": path[-1].hex() if path else None} if floods else {})


def hashtag_key(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:16]


def _advert(body: bytes) -> Meaning:
    key = body[:32]
    stamp = body[32:36]
    signature = body[36:100]
    flags = body[100]
    rest = body[101:]
    name_at = 8 * bool(flags & 0x10) + 2 * (flags & 0x60).bit_count()
    if len(rest) < name_at or not is_signed(key, signature, key + stamp + body[100:]):
        return Meaning("meshcore", mic_ok=False)
    content = {"type": "advert", "role": _ROLES.get(flags & 15)}
    if name := rest[name_at:].rstrip(b"\0").decode(errors="replace") * (flags >> 7):
        content["name"] = name
    position = place(*(value / 1e6 for value in struct.unpack_from("<ii", rest))) if flags & 0x10 else {}
    more = {"public_key": key.hex(), "time": int.from_bytes(stamp, "little")}
    return Meaning("meshcore", name or key[:4].hex(), None, content | position | more, True)


def _group_text(body: bytes, channel: MeshChannel) -> Meaning | None:
    tag = body[:3]
    sealed = body[3:]
    if tag != hashlib.sha256(channel.key).digest()[:1] + hmac.digest(channel.key, sealed, "sha256")[:2]:
        return None
    plain = aes_blocks(channel.key, sealed, decrypt=True)
    line = plain[5:].rstrip(b"\0").decode(errors="replace")
    if "\0" in line or "\ufffd" in line[:-1]:  # a tag of two bytes is soon forged; a long text may be cut in a letter
        return None
    sender, colon, text = line.partition(": ")
    content = {"type": "text", "channel": channel.name, "time": int.from_bytes(plain[:4], "little")}
    return Meaning("meshcore", sender if colon else None, text if colon else line, content, True)


def _route(packet: Packet) -> Content:
    """A trace's path is the one that it is to take, and it gathers the SNR of each hop on the way."""
    path = packet.path
    body = packet.body
    more = dict[str, Any]()
    if packet.kind == _TRACE:
        size = 1 << (body[8] & 3)
        more = {"snrs_db": [int.from_bytes(one, signed=True) / 4 for one in path]}
        path = [body[at : at + size] for at in range(9, len(body), size)]
    route = "flood" if packet.floods else "direct"
    return {"type": _TYPES[packet.kind], "route": route, "path": [one.hex() for one in path]} | more


def read(payload: bytes, channels: Iterable[MeshChannel]) -> Meaning | None:
    if not (packet := parse(payload)):
        return None
    texts = (_group_text(packet.body, channel) for channel in (*channels, _PUBLIC) if packet.kind == _GROUP_TEXT)
    meaning = _advert(packet.body) if packet.kind == _ADVERT else next(filter(None, texts), Meaning("meshcore"))
    hashed = {"channel_hash": packet.body[0]} if packet.kind == _GROUP_TEXT and not meaning.content else {}
    return meaning._replace(content=(meaning.content or {}) | _route(packet) | hashed)
