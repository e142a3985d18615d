"""Meshtastic's clear header."""

from typing import Any

SYNC_WORD = 0x2B
_HEADER_BYTES = 16


def header_fields(payload: bytes) -> dict[str, Any]:
    if len(payload) < _HEADER_BYTES:
        return {}
    to, sender = payload[0:4][::-1].hex(), payload[4:8][::-1].hex()
    return {"mesh_from": sender, "mesh_to": to, "mesh_id": int.from_bytes(payload[8:12], "little")}
