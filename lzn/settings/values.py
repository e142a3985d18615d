"""Single settings, as they come from a flag, a config file or Python. Each raises ValueError with the cure."""

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any, Literal, cast

from lzn.pipeline.records import EPOCH, YEARS, Header, Site, finer_ns, to_ns

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([kmg]?)(?:hz|sps|s/s)?", re.IGNORECASE)
_HUGE = 1e300  # a whole number can be too large for a float
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_DATASHEET_BANDWIDTHS = {
    7.8e3: 500e3 / 64, 7.81e3: 500e3 / 64, 10.4e3: 500e3 / 48, 10.42e3: 500e3 / 48, 15.6e3: 500e3 / 32,
    15.63e3: 500e3 / 32, 20.8e3: 500e3 / 24, 20.83e3: 500e3 / 24, 31.2e3: 500e3 / 16, 41.7e3: 500e3 / 12,
    41.67e3: 500e3 / 12, 203e3: 203_125.0, 406e3: 406_250.0, 812e3: 812_500.0,
    200e3: 203_125.0, 400e3: 406_250.0, 800e3: 812_500.0, 1600e3: 1_625_000.0,
}  # fmt: skip
_AGO = re.compile(r"(\d+(?:\.\d+)?)([smhd])")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def number(low: float = -math.inf, high: float = math.inf) -> Callable[[Any], float]:
    """Make a parser of numbers such as 125000, 125e3, 125k, 868.1MHz and 2Msps."""

    def parse(value: Any) -> float:
        if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip())):
            value = round(float(match[1]) * _PREFIXES[match[2].lower()], 6)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(cast(float, value)) < _HUGE:
            raise ValueError("write a number, such as 125000, 125k or 868.1M")
        if not low <= float(value) <= high:
            raise ValueError(f"it must lie from {low:g} to {high:g}")
        return float(value)

    return parse


def whole(low: int, high: int) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        if not re.fullmatch(r"-?\d{1,18}", str(value).strip()) or not low <= int(value) <= high:
            raise ValueError(f"write a whole number from {low} to {high}")
        return int(value)

    return parse


def choice(**meanings: Any) -> Callable[[Any], Any]:
    def parse(value: Any) -> Any:
        word = {True: "on", False: "off"}[value] if isinstance(value, bool) else str(value).lower()
        if word not in meanings:
            raise ValueError(f"choose one of {', '.join(meanings)}")
        return meanings[word]

    return parse


def text(value: Any) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("write some text, in quotes")
    return value


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("write true or false")
    return value


def items(value: Any) -> list[Any]:
    """Return the items of a list, the parts of a text between commas, or a single value as a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    if isinstance(value, Iterable) and not isinstance(value, dict):
        return [part for one in value for part in items(one)]
    return [value]


def between_colons(value: Any) -> list[Any]:
    """Return the parts of a text such as 10:3. From Python, they may also be a tuple or one number."""
    return value.split(":") if isinstance(value, str) else items(value)


def bandwidth(value: Any) -> float:
    stated_hz = number(1e3, 2e6)(value)
    return _DATASHEET_BANDWIDTHS.get(stated_hz, stated_hz)


def spreading_factors(value: Any) -> tuple[int, ...]:
    found: set[int] = set()
    for item in items(value):
        match = re.fullmatch(r"(?:sf)?(\d\d?)(?:-(\d\d?))?", str(item).lower())
        if not match or not 5 <= int(match[1]) <= int(match[2] or match[1]) <= 12:
            raise ValueError("write spreading factors from 5 to 12, as 8, 7,9 or 7-12")
        found.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    if not found:
        raise ValueError("name at least one spreading factor")
    return tuple(sorted(found))


def sync_words(value: Any) -> tuple[int, ...]:
    words = [str(item).lower() for item in items(value)]
    if words == ["any"]:
        return ()
    if not all(re.fullmatch(r"0x[0-9a-f]{1,4}|\d{1,5}", word) for word in words):
        raise ValueError("write sync words as 0x34 or 0x12,0x34, or any")
    found = [int(word, 16 if word.startswith("0x") else 10) for word in words]
    if any(word > 0xFF and word & 0xF0F0F != 0x0404 for word in found):
        raise ValueError("a sync word is one byte, or the SX126x's 0xY4Z4")
    return tuple(sorted({word if word <= 0xFF else word >> 8 & 0xF0 | word >> 4 & 15 for word in found}))


def implicit_header(value: Any) -> Header | Literal["auto"]:
    if str(value).lower() == "auto":
        return "auto"
    match = re.fullmatch(r"(\d{1,3}):([1-4])(|:nocrc|:li|:nocrc:li|:li:nocrc)", str(value).lower())
    if not match or int(match[1]) > 255:
        raise ValueError("write auto, or LEN:CR[:nocrc][:li] with LEN up to 255 and CR from 1 to 4")
    header = Header(int(match[1]), int(match[2]), "nocrc" not in match[3])
    if "li" in match[3] and (header.cr == 3 or not header.length):
        raise ValueError("long interleaving needs a LEN from 1 up, and a CR of 1, 2 or 4")
    return header.with_long_interleaving() if "li" in match[3] else header


def moment(value: Any) -> datetime:
    """UTC unless a zone is given. "2h" is two hours ago."""
    if isinstance(value, str) and (match := _AGO.fullmatch(value)):
        value = datetime.now(UTC) - timedelta(seconds=min(float(match[1]) * _SECONDS[match[2]], 1e9))
    try:
        time = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError("write a time as 2026-01-01T12:00:00Z") from None
    if time.year not in YEARS:
        raise ValueError(f"the year must lie from {YEARS[0]} to {YEARS[-1]}")
    return max(time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC), EPOCH)


def hex_digits(count: int) -> Callable[[Any], str]:
    """Make a parser of hex digits, as consoles show them: 26011BDA, 26:01:1b:da or { 0x26, 0x01, 0x1B, 0xDA }."""

    def parse(value: Any) -> str:
        digits = re.sub(r"0x|[-:,{}\s]", "", text(value).lower())
        if not re.fullmatch(f"[0-9a-f]{{{count}}}", digits):
            raise ValueError(f"write {count} hex digits")
        return digits

    return parse


def path(value: Any) -> str:
    """Make a path absolute, since an actor may not share the working folder. An address, or -, stays as it is."""
    return value if "://" in text(value) or value == "-" else os.path.abspath(os.path.expanduser(value))


def moment_ns(value: Any) -> int:
    return to_ns(moment(value)) + (finer_ns(value) if isinstance(value, str) else 0)


def position(value: Any) -> Site:
    parts = items(value)
    if len(parts) not in (2, 3):
        raise ValueError("write the latitude, the longitude and the height in metres, such as [48.137, 11.575, 530]")
    latitude, longitude, height_m = (
        number(-most, most)(part) for most, part in zip((90, 180, 1e5), [*parts, 0], strict=False)
    )
    return Site(latitude, longitude, height_m)
