"""The header fields that LoRaWAN and Meshtastic send in the clear. Nothing is decrypted or authenticated."""

from typing import Any

from lzn.pipeline.records import Reception

_LORAWAN_SYNC, _MESHTASTIC_SYNC = 0x34, 0x2B
_TYPES = (
    "join_request", "join_accept", "unconfirmed_up", "unconfirmed_down", "confirmed_up", "confirmed_down",
    "rejoin_request", "proprietary",
)  # fmt: skip
_MIC_BYTES = 4
FIELDS = ("message_type", "dev_addr", "fcnt", "fport", "dev_eui", "mesh_from", "mesh_to", "mesh_id")


def _lorawan(payload: bytes) -> dict[str, Any]:
    kind = _TYPES[payload[0] >> 5]
    if payload[0] & 0x1F:  # reserved bits, and a major version that is still 0
        return {}
    if kind == "join_request":
        return {"message_type": kind, "dev_eui": payload[9:17][::-1].hex()} if len(payload) == 23 else {}
    if kind == "join_accept":
        return {"message_type": kind} if len(payload) in (17, 33) else {}
    if not kind.endswith(("_up", "_down")):
        return {"message_type": kind}
    port_at = 8 + (payload[5] & 15) if len(payload) > 5 else 8
    if len(payload) < port_at + _MIC_BYTES:
        return {}
    return {
        "message_type": kind,
        "dev_addr": payload[1:5][::-1].hex(),
        "fcnt": int.from_bytes(payload[6:8], "little"),
        "fport": payload[port_at] if len(payload) > port_at + _MIC_BYTES else None,
    }


def clear_header(heard: Reception) -> dict[str, Any]:
    """All of FIELDS; None where the frame has no such field. The sync word tells the protocol."""
    found, payload = dict.fromkeys(FIELDS), heard.payload
    if not payload or heard.crc == "bad" or heard.implicit:
        return found
    if heard.sync_word == _LORAWAN_SYNC:
        return found | _lorawan(payload)
    if heard.sync_word == _MESHTASTIC_SYNC and len(payload) >= 16:
        to, sender = payload[0:4][::-1].hex(), payload[4:8][::-1].hex()
        return found | {
            "mesh_from": sender,
            "mesh_to": to,
            "mesh_id": int.from_bytes(payload[8:12], "little"),
        }
    return found
