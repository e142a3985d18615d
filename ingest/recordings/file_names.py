"""What SDR programs say about a recording in its file name."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

_SCALES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_GQRX = re.compile(r"gqrx_(\d{8}_\d{6})_(\d+)_(\d+)_fc", re.IGNORECASE)
_SDRSHARP_TIME = re.compile(r"(\d{8}_\d{6})Z", re.IGNORECASE)
_URH = re.compile(r"-(\d+(?:[_.]\d+)?)([kmg]?)Hz-(\d+(?:[_.]\d+)?)([kmg]?)Sps", re.IGNORECASE)
_SATDUMP = re.compile(r"_(\d+)SPS_(\d+)Hz")
_CENTER = re.compile(r"(?:^|_)(\d+(?:\.\d+)?)([kmg]?)Hz(?=_|$)", re.IGNORECASE)
_RTL_433 = re.compile(r"(?:_(\d+(?:\.\d+)?)M)?_(\d+(?:\.\d+)?)k$", re.IGNORECASE)
_LOWEST_CENTER_HZ = 2e6  # a smaller number in a name is a bandwidth or a rate


@dataclass(frozen=True, slots=True)
class Named:
    format: str | None = None
    rate_hz: float | None = None
    center_hz: float | None = None
    start: datetime | None = None  # only where the name is known to be in UTC


def _hertz(number: str, prefix: str) -> float:
    return float(number.replace("_", ".")) * _SCALES[prefix.lower()]


def _utc(stamp: str) -> datetime | None:
    try:
        return datetime.strptime(stamp, "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
    except ValueError:
        return None


def read_name(stem: str) -> Named:
    """Read what gqrx, SDR#, SDR++, SatDump, URH or rtl_433 has put in a file's name. `stem` has no extension."""
    if match := _GQRX.search(stem):
        return Named("cf32", float(match[3]), float(match[2]), _utc(match[1]))
    if match := _SATDUMP.search(stem):
        return Named(None, float(match[1]), float(match[2]) or None)
    if match := _URH.search(stem):
        return Named(None, _hertz(match[3], match[4]), _hertz(match[1], match[2]))
    centers = [_hertz(*found) for found in _CENTER.findall(stem) if _hertz(*found) > _LOWEST_CENTER_HZ]
    if len(centers) == 1:
        stamp = _SDRSHARP_TIME.search(stem)
        return Named(center_hz=centers[0], start=_utc(stamp[1]) if stamp else None)
    if match := _RTL_433.search(stem):
        return Named(None, _hertz(match[2], "k"), _hertz(match[1], "M") if match[1] else None)
    return Named()
