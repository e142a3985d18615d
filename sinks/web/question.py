"""What a browser asks about the store. Its values are checked here, and never become the text of SQL."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from lzn.pipeline.records import InputError

#: The lengths of time that can be chosen, in seconds.
SPANS_S = {"1h": 3600.0, "24h": 86_400.0, "7d": 7 * 86_400.0, "30d": 30 * 86_400.0, "all": math.inf}
VIEW_NAMES = ("overview", "frames", "frame", "devices", "device", "channels", "gateways", "links", "map")
_LONGEST_TEXT = 300
_LATEST_S = 9e9
_LAST_PAGE = 100_000


@dataclass(frozen=True, slots=True)
class Question:
    """Times are in seconds since 1970, or since its recording's start for a frame that has no time."""

    view: str
    span_s: float | None = None  # each view has a default
    until_s: float | None = None  # by default, the end of what the store has
    gateway: str | None = None
    device: str | None = None
    words: tuple[str, ...] = ()  # in lower case. Each must occur
    only_gained: bool = False
    page: int = 0
    #: A frame's time and id. It is the frame to open, or the one after which a list goes on.
    frame: tuple[float, str] | None = None


def _number(text: str, name: str, most: float) -> float:
    try:
        if 0 <= (value := float(text)) <= most:
            return value
    except ValueError:
        pass
    raise InputError(f"the address has a bad value for {name}: leave that out")


def read_question(view: str, given: Mapping[str, str]) -> Question:
    if any(len(value) > _LONGEST_TEXT or "\0" in value for value in given.values()):
        raise InputError(f"a value in the address is not plain text of up to {_LONGEST_TEXT} letters: shorten it")
    if given.get("span", "all") not in SPANS_S:
        raise InputError(f"the span must be one of {', '.join(SPANS_S)}")
    at_s, _, frame_id = given.get("frame", "").partition("_")
    return Question(
        view,
        SPANS_S.get(given.get("span", "")),
        _number(given["until"], "until", _LATEST_S) if given.get("until") else None,
        given.get("gateway") or None,
        given.get("device") or None,
        tuple(given.get("q", "").lower().split()),
        bool(given.get("gained")),
        int(_number(given.get("page") or "0", "page", _LAST_PAGE)),
        (_number(at_s, "frame", _LATEST_S), frame_id) if at_s else None,
    )
