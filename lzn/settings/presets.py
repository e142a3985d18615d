"""Radio settings by name: LoRaWAN regions and Meshtastic's modem presets."""

import re
from typing import Any

_Settings = dict[str, Any]


def _grid(first_mhz: float, count: int, step_mhz: float = 0.2, **fields: Any) -> list[_Settings]:
    return [{"frequency": round((first_mhz + k * step_mhz) * 1e6)} | fields for k in range(count)]


def _at(*megahertz: float, **fields: Any) -> list[_Settings]:
    return [channel for frequency in megahertz for channel in _grid(frequency, 1, **fields)]


_DOWNLINKS_500K = _grid(923.3, 8, 0.6, bw="500k")
_LORAWAN = {
    "eu868": _grid(867.1, 8) + _at(868.3, bw="250k", sf=7) + _at(869.525),
    "us915": _grid(902.3, 64, sf="7-10") + _grid(903.0, 8, 1.6, bw="500k", sf=8) + _DOWNLINKS_500K,
    "au915": _grid(915.2, 64) + _grid(915.9, 8, 1.6, bw="500k", sf=8) + _DOWNLINKS_500K,
    "as923": _grid(922.0, 14) + _at(922.1, 924.5, bw="250k", sf=7),
    "as923-2": _grid(921.4, 8),
    "as923-3": _grid(916.6, 8),
    "as923-4": _grid(917.3, 8),
    "kr920": _grid(920.9, 13),
    "in865": _at(865.0625, 865.4025, 865.985, 866.55),
    "ru864": _grid(864.1, 5) + _at(868.9, 869.1),
    "eu433": _grid(433.175, 8) + _at(434.665),
    "cn470": _grid(470.3, 96) + _grid(500.3, 48),
}
_MESHTASTIC = {
    "shortturbo": ("500k", 7), "shortfast": ("250k", 7), "shortslow": ("250k", 8), "mediumfast": ("250k", 9),
    "mediumslow": ("250k", 10), "longfast": ("250k", 11), "longturbo": ("500k", 11), "longmoderate": ("125k", 11),
    "longslow": ("125k", 12), "litefast": ("125k", 9), "liteslow": ("125k", 10), "narrowfast": ("62.5k", 7),
    "narrowslow": ("62.5k", 8),
}  # fmt: skip
PRESETS: dict[str, _Settings] = {
    name: {"sync_word": 0x34, "iq": "both", "preamble": 8, "channel": channels} for name, channels in _LORAWAN.items()
} | {
    f"meshtastic-{name}": {"sync_word": 0x2B, "bw": bw, "sf": sf, "preamble": 8}
    for name, (bw, sf) in _MESHTASTIC.items()
}


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower()).removeprefix("lorawan").removeprefix("meshtastic")


def preset(name: Any) -> _Settings:
    """Case, dashes and the family's name do not matter: LONG_FAST is meshtastic-longfast."""
    for known, settings in PRESETS.items():
        if _bare(known) == (_bare(str(name)) or ("longfast" if str(name).lower() == "meshtastic" else "")):
            return settings
    raise ValueError(f"choose one of {', '.join(PRESETS)}")
