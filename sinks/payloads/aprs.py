"""LoRa-APRS: three marker bytes, and then a packet as text."""

import functools
import hashlib
import re
from typing import Any

from .meaning import Content, Meaning, place

SYNC_WORD = 0x12
_PACKET = re.compile(r"([A-Za-z0-9-]{1,9})>([A-Za-z0-9-]{1,9})((?:,[A-Za-z0-9-]{1,9}\*?)*):(.*)", re.DOTALL)
_MARKER = b"<\xff\x01"
_OPENING = r"(?:[!=]|[/@]\d{6}[zh/]|;.{9}[*_]\d{6}[zh/]|\)[^!_]{3,9}[!_])"  # of a position, an object or an item
_PLAIN = re.compile(
    _OPENING + r"(\d\d)([0-5 ][\d ]\.[\d ]{2})([NS]).(\d{3})([0-5 ][\d ]\.[\d ]{2})([EW]).(.*)", re.ASCII
)
_COMPRESSED = re.compile(_OPENING + r"[/\\A-Za-j]([!-{]{4})([!-{]{4}).{4}(.*)", re.ASCII)
_MESSAGE = re.compile(r":(.{9}):([^{]*)")
_MIC_E_DESTINATION, _MIC_E = (
    re.compile(r"[0-9A-LP-Z]{3}[0-9LP-Z]{3}"),
    re.compile(r"[`'][&-\x7f]{2}[\x1c-\x7f].{5}(.*)"),
)


def _degrees(whole: str, minutes: str, negative: bool) -> float:
    """Digits that the sender hides are spaces."""
    return (int(whole) + float(minutes.replace(" ", "0")) / 60) * (-1 if negative else 1)


def _base_91(digits: str) -> int:
    return functools.reduce(lambda total, digit: 91 * total + ord(digit) - 33, digits, 0)


def _mic_e(destination: str, info: str) -> Content:
    """The latitude and three flags are in the destination's letters."""
    digits = "".join("0" if c in "KLZ" else str((ord(c) - (65 if "A" <= c <= "J" else 48)) % 32) for c in destination)
    north, far, west = (c >= "P" for c in destination[3:])
    degrees, minutes, hundredths = (ord(c) - 28 for c in info[1:4])
    degrees += 100 * far
    degrees -= 190 if degrees >= 190 else 80 if degrees >= 180 else 0
    longitude = (degrees + (minutes % 60 + hundredths / 100) / 60) * (-1 if west else 1)
    return place(_degrees(digits[:2], f"{digits[2:4]}.{digits[4:]}", not north), longitude)


def _details(destination: str, info: str) -> Content:
    if match := _PLAIN.match(info):
        found = place(_degrees(match[1], match[2], match[3] == "S"), _degrees(match[4], match[5], match[6] == "W"))
    elif match := _COMPRESSED.match(info):
        found = place(90 - _base_91(match[1]) / 380_926, _base_91(match[2]) / 190_463 - 180)
    elif _MIC_E_DESTINATION.fullmatch(destination) and (match := _MIC_E.match(info)):
        found = _mic_e(destination, info)
    else:
        return {"addressee": match[1].strip(), "message": match[2]} if (match := _MESSAGE.match(info)) else {}
    return found | ({"comment": comment} if (comment := match.groups()[-1].strip()) else {})


def _parse(payload: bytes) -> re.Match[str] | None:
    if not payload.startswith(_MARKER):
        return None
    return _PACKET.fullmatch(payload[3:].rstrip(b"\0\r\n").decode(errors="replace"))


def header_fields(payload: bytes) -> dict[str, Any]:
    """Each digipeater marks its entry in the path with a star. An alias that is used up is no further hop."""
    if not (match := _parse(payload)):
        return {}
    source, destination, path, info = match.groups()
    used = path.rpartition("*")[0].split(",")[1:]
    named = [entry for entry in used if not re.match(r"(WIDE|TRACE|RELAY)\d?(-\d)?\*?$", entry)]
    packet_id = hashlib.sha256(f"{source}>{destination}:{info}".encode()).hexdigest()[:16]
    return {"protocol": "aprs", "address": source, "packet_id": packet_id, "hops": len(named or used)}


def read(payload: bytes) -> Meaning | None:
    if not (match := _parse(payload)):
        return None
    source, destination, path, info = match.groups()
    content = _details(destination.partition("-")[0], info) | {"destination": destination, "path": path.split(",")[1:]}
    return Meaning("aprs", source, info, content)
