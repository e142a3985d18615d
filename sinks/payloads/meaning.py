"""What each protocol's decoder gives."""

from typing import Any, NamedTuple

Content = dict[str, Any]


class Meaning(NamedTuple):
    """This is what a payload says. docs/messages.md defines the fields."""

    protocol: str | None = None
    device: str | None = None
    text: str | None = None
    content: Content | None = None
    mic_ok: bool | None = None


def place(latitude: float, longitude: float) -> Content:
    """Return a place as content.

    One that is off the globe is left out, and so is 0, 0, which a device without a fix sends.
    """
    known = abs(latitude) <= 90 and abs(longitude) <= 180 and bool(latitude or longitude)
    return {"latitude": round(latitude, 7), "longitude": round(longitude, 7)} if known else {}


def is_read(content: Content | None) -> bool:
    """Tell whether it has more than what anyone can see of a mesh's packet without its key."""
    return bool((content or {}).keys() - {"type", "route", "path", "to", "channel_hash"})
