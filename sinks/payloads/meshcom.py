"""MeshCom, an amateur network that shares Meshtastic's sync word and some of its channels."""

import re
from typing import Any

from .meaning import Meaning

_KINDS = {ord(":"): "text", ord("!"): "position", ord("@"): "hello"}
_ROUTED = re.compile(r"([^,>]+)((?:,[^,>]+)*)>([^:!@]*)[:!@](.*)", re.DOTALL)
_HEADER_BYTES = 6


def _end_of_text(payload: bytes) -> int | None:
    """Only its checksum, the sum of all the bytes before it, tells it from a Meshtastic packet."""
    end = payload.find(b"\0", _HEADER_BYTES)
    holds = end > 0 and payload[0] in _KINDS and payload[end + 3 : end + 5] == sum(payload[: end + 3]).to_bytes(2)
    return end if holds else None


def is_meshcom(payload: bytes) -> bool:
    return _end_of_text(payload) is not None


def _parse(payload: bytes) -> re.Match[str] | None:
    end = _end_of_text(payload)
    return _ROUTED.fullmatch(payload[_HEADER_BYTES:end].decode(errors="replace")) if end else None


def header_fields(payload: bytes) -> dict[str, Any]:
    if not (match := _parse(payload)):
        return {}
    packet_id = payload[1:5][::-1].hex()
    return {"protocol": "meshcom", "address": match[1], "packet_id": packet_id, "hops": match[2].count(",")}


def read(payload: bytes) -> Meaning | None:
    if not (match := _parse(payload)):
        return None
    content = {"type": _KINDS[payload[0]], "to": match[3], "path": match[2].split(",")[1:]}
    return Meaning("meshcom", match[1], match[4] or None, content)
