"""Choose a payload's protocol, and read what it says."""

import functools
import logging
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lzn.pipeline.records import Reception

from . import aprs, lorawan, meshcom, meshcore, meshtastic
from .keys import Keys
from .lorawan_sessions import Sessions
from .meaning import Meaning, is_read

_HEADERS = {protocol.SYNC_WORD: protocol.header_fields for protocol in (lorawan, meshtastic, meshcore)}
#: What protocols send in the clear. These are stored, since they need no key.
CLEAR_FIELDS = (
    "message_type", "dev_addr", "fcnt", "fport", "dev_eui", "mesh_from", "mesh_to", "mesh_id",
    "protocol", "address", "packet_id", "hops", "relay",
)  # fmt: skip
#: The stored columns that a meaning rests on.
READ_FROM = ("payload", "sync_word", "crc", "implicit", "sf")
_FRAMES_KEPT = 4096  # so that each is read once, however many gateways hear it
_LEAST_LETTERS = 4  # before a long run of zeros
_NO_TEXT = ("Cc", "Co", "Cn")  # control, private and unassigned characters
log = logging.getLogger("lzn")


def clear_header(heard: Reception) -> dict[str, Any]:
    """Read the CLEAR_FIELDS, with None for what this frame lacks. Nothing vouches for them."""
    return clear_fields(heard.payload, heard.sync_word, heard.crc, heard.implicit, heard.sf)


@functools.lru_cache(_FRAMES_KEPT)
def clear_fields(
    payload: bytes | None, sync_word: int, crc: str | None, implicit: bool | None, sf: int
) -> dict[str, Any]:
    found = dict.fromkeys(CLEAR_FIELDS)
    if not payload or crc == "bad":
        return found
    if fields := aprs.header_fields(payload) or meshcom.header_fields(payload):
        return found | fields
    if implicit:
        is_beacon = sync_word == lorawan.SYNC_WORD and lorawan.beacon_content(payload, sf)
        return found | ({"message_type": "beacon", "protocol": "lorawan"} if is_beacon else {})
    if not (fields := _HEADERS[sync_word](payload) if sync_word in _HEADERS else {}):
        return found
    if sync_word == lorawan.SYNC_WORD:
        fields |= {"protocol": "lorawan", "address": fields.get("dev_addr") or fields.get("dev_eui")}
    if _plain_text(payload):  # it only happens to fit a header
        fields |= dict.fromkeys(("protocol", "address", "packet_id", "hops", "relay"))
    return found | fields


def _plain_text(payload: bytes) -> Meaning | None:
    """Read a payload as text, if it is text. C programs often send the zeros that end their text."""
    text = payload.rstrip(b"\0").decode(errors="replace")
    unlike = "\ufffd" in text or any(unicodedata.category(c) in _NO_TEXT and c not in "\t\r\n" for c in text)
    return None if unlike or len(text.strip()) < min(_LEAST_LETTERS, len(payload) / 4) else Meaning(text=text)


@functools.cache
def _say_missing(package: str) -> None:
    log.warning(f"some messages cannot be read without {package}: pip install cryptography protobuf")


class Interpreter:
    """Give it frames in about their order, since joins and names bear on later ones."""

    def __init__(self, keys: Keys | None = None) -> None:
        self.keys = keys = keys or Keys()
        self._sessions = Sessions(keys.lorawan)
        self._meshtastic = meshtastic.PacketParser(keys.meshtastic)
        self._remembered = functools.lru_cache(_FRAMES_KEPT)(self._read)

    def __call__(self, heard: Reception) -> Reception:
        meaning = self.read(heard.payload, heard.sync_word, heard.crc, heard.implicit, heard.sf)
        return replace(heard, **meaning._asdict() | clear_header(heard))

    def read(self, payload: bytes | None, sync_word: int, crc: str | None, implicit: bool | None, sf: int) -> Meaning:
        if not payload or crc == "bad":
            return Meaning()
        return self._remembered(payload, sync_word, sf if implicit else None)

    @property
    def lorawan_addresses(self) -> list[str]:
        """Return the addresses for which it has session keys."""
        return self._sessions.addresses

    def read_row(self, row: Mapping[str, Any]) -> Meaning:
        return self.read(*(row[name] for name in READ_FROM))

    def _read(self, payload: bytes, sync_word: int, implicit_sf: int | None) -> Meaning:
        try:
            meaning = self._by_protocol(payload, sync_word, implicit_sf) or Meaning()
        except ImportError as error:
            _say_missing(error.name or "a package")
            meaning = Meaning()
        return meaning if meaning.text or is_read(meaning.content) else _plain_text(payload) or meaning

    def _by_protocol(self, payload: bytes, sync_word: int, implicit_sf: int | None) -> Meaning | None:
        if packet := aprs.read(payload) or meshcom.read(payload):
            return packet
        if implicit_sf:
            content = lorawan.beacon_content(payload, implicit_sf) if sync_word == lorawan.SYNC_WORD else None
            return Meaning("lorawan", content=content) if content else None
        if sync_word == lorawan.SYNC_WORD:
            return self._sessions.read(payload, header) if (header := lorawan.header_fields(payload)) else None
        if sync_word == meshtastic.SYNC_WORD:
            return self._meshtastic.read(payload)
        return meshcore.read(payload, self.keys.meshcore) if sync_word == meshcore.SYNC_WORD else None
