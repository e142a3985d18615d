"""Where Meshtastic's modem presets lie in each of its regions. The source is its firmware's RadioInterface.cpp."""

import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from lzn.sinks.payloads.meshtastic import MODEMS

_LITE = ("LiteFast", "LiteSlow")
_NARROW = ("NarrowFast", "NarrowSlow")
_TINY = ("TinyFast", "TinySlow")
_STANDARD = tuple(name for name in MODEMS if name not in (*_LITE, *_NARROW, *_TINY, "EdgeFastLow"))


class _Band(NamedTuple):
    first_mhz: float
    stop_mhz: float
    modems: tuple[str, ...] = _STANDARD
    slot_hz: float | None = None  # the width of a slot, where that is more than the bandwidth
    spacing_hz: float = 0.0  # between slots
    default_slot: int | None = None  # counted from 1. Without one, the channel's name chooses it
    widening: float = 1.0  # of each modem's bandwidth


_EU_866, _EU_N_868 = _Band(865.6, 867.6, _LITE, 200e3, 400e3), _Band(869.4, 869.65, _NARROW, 83.3e3, 0, 1)
_EDGE_FAST_LOW = _Band(869.4, 869.4625, ("EdgeFastLow",))  # a community's own setting, from the firmware's PR 8855
_PLAIN_REGIONS = {
    "us": (902, 928), "eu_433": (433, 434), "cn": (470, 510), "anz": (915, 928), "anz_433": (433.05, 434.79),
    "nz_865": (864, 868), "jp": (920.5, 923.5), "kr": (920, 923), "tw": (920, 925), "th": (920, 925), "in": (865, 867),
    "ru": (868.7, 869.2), "sg_923": (917, 925), "my_919": (919, 924), "my_433": (433, 435), "ua_433": (433, 434.7),
    "ph_433": (433, 434.7), "ph_868": (868, 869.4), "ph_915": (915, 918), "kz_433": (433.075, 434.775),
    "kz_863": (863, 868), "np_865": (865, 868), "br_902": (902, 907.5),
}  # fmt: skip
REGIONS = {name: [_Band(*edges_mhz)] for name, edges_mhz in _PLAIN_REGIONS.items()} | {
    # A radio that is set to EU_868 moves to one of the next two regions when it is given their presets.
    "eu_868": [_Band(869.4, 869.65), _EU_866, _EU_N_868, _EDGE_FAST_LOW],
    "eu_866": [_EU_866],
    "eu_n_868": [_EU_N_868],
    "lora_24": [_Band(2400, 2483.5, widening=3.25)],
    "itu1_2m": [_Band(144, 146, _TINY, 20e3, 0, 26)],
    "itu2_2m": [_Band(144, 148, _TINY, 20e3, 0, 51)],
    "itu3_2m": [_Band(144, 148, _TINY, 20e3, 0, 33)],
    "itu2_125cm": [_Band(220, 225, _NARROW, 100e3, 0, 37)],
    "itu1_70cm": [_Band(430, 440, _NARROW, 100e3, 0, 37)],
    "itu2_70cm": [_Band(420, 450, _NARROW, 100e3, 0, 137)],
    "itu3_70cm": [_Band(430, 450, _NARROW, 100e3, 0, 37)],
}


def region(name: Any) -> str:
    for known in REGIONS:
        if known.replace("_", "") == re.sub(r"[-_ ]", "", str(name).lower()):
            return known
    raise ValueError(f"choose one of {', '.join(REGIONS)}")


def _hashed(name: str) -> int:
    return functools.reduce(lambda total, octet: (33 * total + octet) % (1 << 32), name.encode(), 5381)


def _in_band(modem: str, band: _Band, every: bool) -> Iterator[dict[str, Any]]:
    """Yield the channels that a modem preset has in one band.

    Firmware up to 2.7 rounds the number of slots down, and 2.8 to the nearest. Radios of both kinds are heard.
    """
    bandwidth_hz = MODEMS[modem][0] * band.widening
    sf = MODEMS[modem][1]
    first_hz = round(band.first_mhz * 1e6)
    stop_hz = round(band.stop_mhz * 1e6)
    slot_hz = band.slot_hz or bandwidth_hz
    fitting = (stop_hz - first_hz + band.spacing_hz) / (slot_hz + band.spacing_hz)
    if fitting < 1:
        return
    counts = math.floor(fitting), math.floor(fitting + 0.5)
    defaults = {band.default_slot - 1} if band.default_slot else {_hashed(modem) % count for count in counts}
    for slot in range(max(counts)) if every else sorted(defaults):
        frequency_hz = first_hz + slot_hz / 2 + slot * (slot_hz + band.spacing_hz)
        yield {"frequency": frequency_hz, "bw": bandwidth_hz, "sf": (sf,)}


def slots(modems: Iterable[str], regions: Iterable[str], every: bool) -> list[dict[str, Any]]:
    """Return channel tables for the default slot of each modem preset, or for every slot."""
    bands = dict.fromkeys(band for name in regions for band in REGIONS[name])
    return [
        table for modem in modems for band in bands if modem in band.modems for table in _in_band(modem, band, every)
    ]
