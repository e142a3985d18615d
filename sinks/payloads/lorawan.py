"""LoRaWAN's clear header, and its beacons."""

from typing import Any

from lzn.pipeline.lora.beacon import beacon_parts

from .meaning import Content, place

_TYPES = (
    "join_request", "join_accept", "unconfirmed_up", "unconfirmed_down", "confirmed_up", "confirmed_down",
    "rejoin_request", "proprietary",
)  # fmt: skip
_MIC_BYTES = 4
SYNC_WORD = 0x34


def header_fields(payload: bytes) -> dict[str, Any]:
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


def beacon_content(payload: bytes, sf: int) -> Content | None:
    if not (parts := beacon_parts(payload, sf)):
        return None
    stamp, gateway = parts
    north, east = (int.from_bytes(part, "little", signed=True) / (1 << 23) for part in (gateway[1:4], gateway[4:]))
    position = place(90 * north, 180 * east) if gateway[0] < 3 else {}  # of one of its three antennas
    return {"type": "beacon", "gps_time_s": int.from_bytes(stamp, "little")} | position
