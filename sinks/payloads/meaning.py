"""What each protocol's decoder gives."""

from typing import Any, NamedTuple

Content = dict[str, Any]


class Meaning(NamedTuple):
    """docs/messages.md defines the fields."""

    protocol: str | None = None
    device: str | None = None
    text: str | None = None
    content: Content | None = None
    mic_ok: bool | None = None


def place(latitude: float, longitude: float) -> Content:
    """Nothing for one that is off the globe, or at 0, 0, which is what a device without a fix sends."""
    known = abs(latitude) <= 90 and abs(longitude) <= 180 and bool(latitude or longitude)
    return {"latitude": round(latitude, 7), "longitude": round(longitude, 7)} if known else {}


def is_read(content: Content | None) -> bool:
    """Tell whether it has more than what anyone can see of a mesh's packet without its key."""
    return bool((content or {}).keys() - {"type", "route", "path", "to", "channel_hash"})
