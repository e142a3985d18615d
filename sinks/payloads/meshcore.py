"""MeshCore's adverts and group texts."""

import hashlib
import hmac
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

from .ciphers import aes_blocks, is_signed
from .keys import MeshChannel
from .meaning import Meaning, place

SYNC_WORD = 0x12
_PUBLIC = MeshChannel("Public", bytes.fromhex("8b3387e9c5cdea6ac9e5edbaa115cd72"))
_ACK, _ADVERT, _GROUP_TEXT, _TRACE = 3, 4, 5, 9
#: By type, the bytes before its AES blocks.
_SEALED = {0: 4, 1: 4, 2: 4, _GROUP_TEXT: 3, 6: 3, 7: 35, 8: 4}
_ROLES = {1: "chat", 2: "repeater", 3: "room", 4: "sensor"}
_SIGNED_BYTES = 100  # of an advert: its key, its time and its signature


class _Packet(NamedTuple):
    kind: int
    floods: bool  # or it follows a route that its sender chose
    path: list[bytes]  # the relays so far if it floods, or else those to come. In a trace, their SNRs
    body: bytes


def _has_its_shape(packet: _Packet) -> bool:
    kind, floods, path, body = packet
    if kind == _TRACE:
        entry_bytes = 1 << (body[8] & 3) if len(body) > 9 else 0
        whole = entry_bytes and (len(body) - 9) % entry_bytes == 0 and body[8] < 4
        return bool(whole and not floods and len(b"".join(path)) == len(path) <= (len(body) - 9) // entry_bytes)
    if kind in _SEALED:
        return len(body) > _SEALED[kind] and (len(body) - _SEALED[kind]) % 16 == 0
    return len(body) > _SIGNED_BYTES if kind == _ADVERT else kind == _ACK and len(body) in (4, 6)


def _parse(payload: bytes) -> _Packet | None:
    """Other networks share its sync word, so a frame must have the shape of one of its kinds."""
    route, kind, version = payload[0] & 3, payload[0] >> 2 & 15, payload[0] >> 6
    routed = payload[5 if route in (0, 3) else 1 :]
    if version or not routed:
        return None
    count, size = routed[0] & 63, (routed[0] >> 6) + 1
    path = [routed[1 + size * k : 1 + size * (k + 1)] for k in range(count)]
    packet = _Packet(kind, route < 2, path, routed[1 + count * size :])
    return packet if _has_its_shape(packet) else None


def header_fields(payload: bytes) -> dict[str, Any]:
    """A packet that follows a route names neither its transmitter nor its hops so far, unless it is a trace."""
    if not (packet := _parse(payload)):
        return {}
    kind, floods, path, body = packet
    hashed = bytes([kind]) + bytes(2 * (kind == _TRACE)) + body  # a trace's hash counts its hops, here as none
    found: dict[str, Any] = {
        "protocol": "meshcore",
        "address": body[:4].hex() if kind == _ADVERT else None,
        "packet_id": hashlib.sha256(hashed).hexdigest()[:16],
    }
    if kind == _TRACE:
        size = 1 << (body[8] & 3)
        return found | {"hops": len(path), "relay": body[9 + size * (len(path) - 1) :][:size].hex() if path else None}
    return found | ({"hops": len(path), "relay": path[-1].hex() if path else None} if floods else {})


def hashtag_key(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:16]


def _advert(body: bytes) -> Meaning:
    key, stamp, signature, flags, rest = body[:32], body[32:36], body[36:100], body[100], body[101:]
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
    tag, sealed = body[:3], body[3:]
    if tag != hashlib.sha256(channel.key).digest()[:1] + hmac.digest(channel.key, sealed, "sha256")[:2]:
        return None
    plain = aes_blocks(channel.key, sealed, decrypt=True)
    line = plain[5:].rstrip(b"\0").decode(errors="replace")
    if "\0" in line or "\ufffd" in line[:-1]:  # a tag of two bytes is soon forged; a long text may be cut in a letter
        return None
    sender, colon, text = line.partition(": ")
    content = {"type": "text", "channel": channel.name, "time": int.from_bytes(plain[:4], "little")}
    return Meaning("meshcore", sender if colon else None, text if colon else line, content, True)


def read(payload: bytes, channels: Iterable[MeshChannel]) -> Meaning | None:
    if not (packet := _parse(payload)):
        return None
    if packet.kind == _ADVERT:
        return _advert(packet.body)
    texts = (_group_text(packet.body, channel) for channel in (*channels, _PUBLIC) if packet.kind == _GROUP_TEXT)
    return next(filter(None, texts), Meaning("meshcore"))
