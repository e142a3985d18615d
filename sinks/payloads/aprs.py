"""LoRa-APRS: three marker bytes and a packet as text, or a binary AX.25 frame."""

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
_REPLY = re.compile(r":(.{9}):(ack|rej)([A-Za-z0-9]{1,5})(?:}\w*)?\s*$")
_DAO = re.compile(r"!(?:[A-Z]([\d ]{2})|[a-z]([ -{]{2}))!")
_AX25 = re.compile(rb"((?:.{7}){2,10}?)\x03\xf0(.*)", re.DOTALL)  # addresses, and a UI frame's control and protocol
#: By the number of digits that the sender hides: the size in minutes of the square that it is in.
_SQUARE_MINUTES = (0.0, 0.1, 1.0, 10.0, 60.0)
_MIC_E_DESTINATION = re.compile(r"[0-9A-LP-Z]{3}[0-9LP-Z]{3}")
_MIC_E = re.compile(r"[`'][&-\x7f]{2}[\x1c-\x7f].{5}(.*)")


def _degrees(whole: int, minutes: float, negative: bool, n_hidden: int, finer_minutes: float) -> float:
    """Return a latitude or a longitude in degrees.

    A position whose last digits are hidden is taken to be in the middle of its square.
    """
    square = _SQUARE_MINUTES[min(n_hidden, 4)]
    minutes = ((minutes + 1e-6) // square + 0.5) * square if square else minutes + finer_minutes
    return (whole + minutes / 60) * (-1 if negative else 1)


def _finer_minutes(comment: str) -> tuple[float, float]:
    """Return what a `!DAO!` in the comment adds to the latitude and to the longitude."""
    if not (match := _DAO.search(comment)):
        return 0.0, 0.0
    first, second = (
        0 if c == " " else int(c) / 1000 if match[1] else (ord(c) - 33) / 9100 for c in match[1] or match[2]
    )
    return first, second


def _base_91(digits: str) -> int:
    return functools.reduce(lambda total, digit: 91 * total + ord(digit) - 33, digits, 0)


def _mic_e(destination: str, info: str) -> Content:
    """The latitude and three flags are in the destination's letters."""
    digits = "".join("0" if c in "KLZ" else str((ord(c) - (65 if "A" <= c <= "J" else 48)) % 32) for c in destination)
    north, far, west = (c >= "P" for c in destination[3:])
    degrees, minutes, hundredths = (ord(c) - 28 for c in info[1:4])
    degrees += 100 * far
    degrees -= 190 if degrees >= 190 else 80 if degrees >= 180 else 0
    n_hidden = sum(c in "KLZ" for c in destination)
    finer = _finer_minutes(info[9:])
    return place(
        _degrees(int(digits[:2]), int(digits[2:]) / 100, not north, n_hidden, finer[0]),
        _degrees(degrees, minutes % 60 + hundredths / 100, west, n_hidden, finer[1]),
    )


def _plain(match: re.Match[str]) -> Content:
    n_hidden = match[2].count(" ")
    finer = _finer_minutes(match[7])
    return place(
        _degrees(int(match[1]), float(match[2].replace(" ", "0")), match[3] == "S", n_hidden, finer[0]),
        _degrees(int(match[4]), float(match[5].replace(" ", "0")), match[6] == "W", n_hidden, finer[1]),
    )


def _details(destination: str, info: str) -> Content:
    if match := _PLAIN.match(info):
        found = _plain(match)
    elif match := _COMPRESSED.match(info):
        found = place(90 - _base_91(match[1]) / 380_926, _base_91(match[2]) / 190_463 - 180)
    elif _MIC_E_DESTINATION.fullmatch(destination) and (match := _MIC_E.match(info)):
        found = _mic_e(destination, info)
    elif match := _REPLY.match(info):
        return {"type": match[2], "addressee": match[1].strip(), "message_id": match[3]}
    else:
        return {"addressee": match[1].strip(), "message": match[2]} if (match := _MESSAGE.match(info)) else {}
    return found | ({"comment": comment} if (comment := _DAO.sub("", match.groups()[-1]).strip()) else {})


def _ax25_as_text(frame: bytes) -> str:
    """Each address is six letters shifted up by a bit, and a byte with its number. The last has its lowest bit set."""
    if not (match := _AX25.fullmatch(frame)) or [octet & 1 for octet in match[1]] != [0] * (len(match[1]) - 1) + [1]:
        return ""
    names = []
    for at in range(0, len(match[1]), 7):
        letters = bytes(octet >> 1 for octet in frame[at : at + 6]).decode().rstrip()
        last = frame[at + 6]
        names.append(f"{letters}-{last >> 1 & 15}".removesuffix("-0") + "*" * (at > 7 and last >> 7))
    return f"{names[1]}>{','.join([names[0], *names[2:]])}:" + match[2].rstrip(b"\0\r\n").decode(errors="replace")


def _parse(payload: bytes) -> tuple[re.Match[str], re.Match[str]] | None:
    """Return the packet as it was sent, and its originator's, which is inside it if a third party sent it on."""
    body = payload.removeprefix(_MARKER)
    is_text = payload.startswith(_MARKER) and body[:1].isalnum()
    outer = inner = _PACKET.fullmatch(
        body.rstrip(b"\0\r\n").decode(errors="replace") if is_text else _ax25_as_text(body)
    )
    while inner and inner[4].startswith("}") and (carried := _PACKET.fullmatch(inner[4][1:])):
        inner = carried
    return (outer, inner) if outer and inner else None


def header_fields(payload: bytes) -> dict[str, Any]:
    """Return the fields of the clear header.

    Each digipeater marks its entry in the path with a star. An alias that is used up is no further hop.
    """
    if not (parsed := _parse(payload)):
        return {}
    source, destination, _, info = parsed[1].groups()
    used = parsed[0][3].rpartition("*")[0].split(",")[1:]
    named = [entry for entry in used if not re.match(r"(WIDE|TRACE|RELAY)\d?(-\d)?\*?$", entry)]
    packet_id = hashlib.sha256(f"{source}>{destination}:{info}".encode()).hexdigest()[:16]
    return {"protocol": "aprs", "address": source, "packet_id": packet_id, "hops": len(named or used)}


def read(payload: bytes) -> Meaning | None:
    if not (parsed := _parse(payload)):
        return None
    outer = parsed[0]
    source, destination, path, info = parsed[1].groups()
    content = _details(destination.partition("-")[0], info) | {"destination": destination, "path": path.split(",")[1:]}
    return Meaning("aprs", source, info, content | ({} if outer is parsed[1] else {"sent_on_by": outer[1]}))
