"""Radio settings by name: LoRaWAN's regions, Meshtastic's modem presets, MeshCore and LoRa-APRS."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lzn.sinks.payloads import aprs, lorawan, meshcore, meshtastic

from . import values
from .setting import Settings


@dataclass(frozen=True, slots=True)
class Preset:
    """Its settings and channel tables are as `check` would give them."""

    settings: Settings
    channels: Sequence[Settings] = ()  # of which those in the stream are used. Without any, the centre is
    usual: Sequence[Settings] = ()  # beside the centre
    modems: Sequence[str] = ()  # Meshtastic's
    beacon_sfs: Mapping[float, int] = field(default_factory=dict)  # by frequency


def _grid(first_mhz: float, count: int, step_mhz: float = 0.2, **fields: Any) -> list[Settings]:
    return [{"frequency": float(round((first_mhz + k * step_mhz) * 1e6))} | fields for k in range(count)]


def _at(*megahertz: float, **fields: Any) -> list[Settings]:
    return [channel for frequency in megahertz for channel in _grid(frequency, 1, **fields)]


def _lorawan(channels: list[Settings], beacons: list[Settings], beacon_sf: int = 9) -> Preset:
    settings = {"sync_word": (lorawan.SYNC_WORD,), "iq": (False, True), "preamble": 8, "sf": tuple(range(5, 13))}
    return Preset(settings, channels, beacon_sfs={table["frequency"]: beacon_sf for table in beacons})


def _other(sync_word: int, usual: list[Settings], bandwidth_hz: float, *sfs: int) -> Preset:
    return Preset({"sync_word": (sync_word,), "preamble": 8, "bw": bandwidth_hz, "sf": sfs}, usual=usual)


def _meshtastic(*modems: str) -> Preset:
    return Preset({"sync_word": (meshtastic.SYNC_WORD,), "preamble": 8}, modems=modems)


_DOWNLINKS = _grid(923.3, 8, 0.6, bw=500e3)
_FAST = {"bw": 250e3, "sf": (7,)}
_WIDE = {"bw": 500e3, "sf": (8,)}
# From third parties' copies of the MeshCore app's presets: zjs81/meshcore-open issue 72, MeshCore issues 1798 and 2331.
_MESHCORE = [
    *_at(869.618, sf=(7, 8)),
    *_at(869.432, 910.525, 916.575, 917.375, 927.875, sf=(7,)),
    *_at(433.65, 923.125, sf=(8,)),
    *_at(433.375, sf=(9,)),
    *_at(869.525, 915.8, bw=250e3, sf=(10, 11)),
    *_at(433.65, 917.375, 920.25, bw=250e3, sf=(11,)),
    *_at(915.075, bw=125e3, sf=(9,)),
]
# From LoRa_APRS_Tracker's data/tracker_conf.json: most of the world, the UK, the 915 MHz band, and Poland.
_APRS = _at(433.775, 439.9125, 915.0) + _at(434.855, sf=(9,))
_IN865_OF_TTN = _at(865.2325, 866.185, 866.385, 866.585, 866.785)  # from The Things Network's frequency plan
# LoRaWAN's channels and rates are those of its regional parameters, RP002-1.0.5, as in ChirpStack's lrwn/src/region.
PRESETS = {
    "eu868": _lorawan(_grid(867.1, 8) + _at(868.3, **_FAST) + _at(869.525), _at(869.525)),
    "us915": _lorawan(
        _grid(902.3, 64, sf=(5, 6, 7, 8, 9, 10)) + _grid(903.0, 8, 1.6, **_WIDE) + _DOWNLINKS, _DOWNLINKS, 12
    ),
    "au915": _lorawan(_grid(915.2, 64) + _grid(915.9, 8, 1.6, **_WIDE) + _DOWNLINKS, _DOWNLINKS, 12),
    "as923": _lorawan(_grid(922.0, 14) + _at(922.1, 924.5, **_FAST), _at(923.4)),
    "as923-2": _lorawan(_grid(921.4, 8), _at(921.6)),
    "as923-3": _lorawan(_grid(916.6, 8), _at(916.8)),
    "as923-4": _lorawan(_grid(917.3, 8), _at(917.5)),
    "kr920": _lorawan(_grid(920.9, 13), _at(923.1)),
    "in865": _lorawan(_at(865.0625, 865.4025, 865.985, 866.55) + _IN865_OF_TTN, _at(866.55), 8),
    "ru864": _lorawan(_grid(864.1, 5) + _at(868.9, 869.1), _at(869.1)),
    "eu433": _lorawan(_grid(433.175, 8) + _at(434.665), _at(434.665)),
    "cn470": _lorawan(_grid(470.3, 96) + _grid(500.3, 48), _grid(508.3, 8), 10),
    **{
        f"meshtastic-{name.lower().replace('longmod', 'longmoderate')}": _meshtastic(name) for name in meshtastic.MODEMS
    },
    "meshtastic-all": _meshtastic(*meshtastic.MODEMS),
    "meshcore": _other(meshcore.SYNC_WORD, _MESHCORE, 62.5e3, 7, 8),
    "aprs": _other(aprs.SYNC_WORD, _APRS, 125e3, 12),
}


def _bare(name: str) -> str:
    return re.sub(r"^(lorawan|lora|meshtastic)", "", re.sub(r"[^a-z0-9]", "", name.lower()))


def preset(name: Any) -> Preset:
    """Case, dashes and the family's name do not matter: LONG_FAST is meshtastic-longfast."""
    for known, found in PRESETS.items():
        if _bare(known) == (_bare(str(name)) or ("longfast" if str(name).lower() == "meshtastic" else "")):
            return found
    raise ValueError(f"choose one of {', '.join(PRESETS)}")


def presets(names: Any) -> tuple[Preset, ...]:
    if not (found := tuple(map(preset, values.items(names)))):
        raise ValueError("name at least one preset")
    return found
