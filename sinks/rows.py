"""Receptions as rows, and values as text."""

import json
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any

from lzn.pipeline.records import Reception
from lzn.sinks.payloads.interpreter import clear_header
from lzn.sinks.payloads.meaning import Meaning, is_read

_JOINER = "\u200d"  # of emoji
_NAMES = [field.name for field in fields(Reception) if field.name != "detail"]
_NEED_PAYLOAD = {"cr", "crc", "payload", "ldro", "implicit", "length", "airtime_s", "recovered", "combined"}
_NEED_PAYLOAD |= set(_NAMES[_NAMES.index("long_interleaving") :]) - {"receiver"}
_UNSAID = ("ok_to_mqtt", "public", "type", "channel", "time", "public_key", "data", "fcnt")  # in a line for people
_SHORTEST_SURE_TEXT = 4  # bytes. Fewer are often text by chance


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == _JOINER else c.encode("unicode_escape").decode() for c in text)


def iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def as_row(heard: Reception) -> dict[str, Any]:
    row = {name: getattr(heard, name) for name in _NAMES}
    if heard.payload is None:
        return {name: value for name, value in row.items() if name not in _NEED_PAYLOAD}
    return row | clear_header(heard)


def message(meaning: Meaning | Reception, payload: bytes) -> str:
    """Return what people should see: the text, or else the content, or else the payload in hex."""
    if meaning.text:
        return meaning.text if len(payload) >= _SHORTEST_SURE_TEXT else f'{payload.hex()} "{meaning.text}"'
    content = meaning.content or {}
    said = {key: value for key, value in content.items() if key not in _UNSAID and value not in ("ffffffff", [])}
    if "channel" in content:
        said.pop("channel_hash", None)
    parts = [content.get("type"), *(f"{key}={value}" for key, value in said.items())]
    is_bare = ("route" in content or "to" in content) and not is_read(content)
    return " ".join(filter(None, [*parts, payload.hex() * is_bare])) or payload.hex()


def to_json(value: Any, compact: bool = False) -> str:
    def plain(other: Any) -> str:
        return other.hex() if isinstance(other, bytes) else iso(other) if isinstance(other, datetime) else str(other)

    return json.dumps(value, default=plain, separators=(",", ":") if compact else None)
