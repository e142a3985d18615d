"""Where Meshtastic's modem presets lie in each of its regions."""

import functools
import re
from collections.abc import Iterable
from typing import Any

from lzn.sinks.payloads.meshtastic import MODEMS

#: From and to, in MHz.
REGIONS = {
    "us": (902, 928), "eu_868": (869.4, 869.65), "eu_433": (433, 434), "cn": (470, 510), "anz": (915, 928),
    "anz_433": (433.05, 434.79), "nz_865": (864, 868), "jp": (920.5, 923.5), "kr": (920, 923), "tw": (920, 925),
    "th": (920, 925), "in": (865, 867), "ru": (868.7, 869.2), "sg_923": (917, 925), "my_919": (919, 924),
    "my_433": (433, 435), "ua_433": (433, 434.7), "ph_433": (433, 434.7), "ph_868": (868, 869.4), "ph_915": (915, 918),
    "kz_433": (433.075, 434.775), "kz_863": (863, 868), "np_865": (865, 868), "br_902": (902, 907.5),
    "lora_24": (2400, 2483.5),
}  # fmt: skip
_WIDE, _LEAST_HZ = 3.25, 125e3  # at 2.4 GHz, so many times as wide; narrower presets are not used there


def region(name: Any) -> str:
    for known in REGIONS:
        if known.replace("_", "") == re.sub(r"[-_ ]", "", str(name).lower()):
            return known
    raise ValueError(f"choose one of {', '.join(REGIONS)}")


def _hashed(name: str) -> int:
    return functools.reduce(lambda total, octet: (33 * total + octet) % (1 << 32), name.encode(), 5381)


def slots(modems: Iterable[str], regions: Iterable[str], every: bool) -> list[dict[str, Any]]:
    """As channel tables: the default slot of each modem preset, or every one.

    Among several presets, those under 125 kHz keep to their default slot, since they would have over a thousand.
    """
    modems, found = list(modems), []
    for name in regions:
        first_hz, stop_hz = (round(mhz * 1e6) for mhz in REGIONS[name])
        for modem in modems:
            bandwidth_hz, sf = MODEMS[modem]
            narrow, bandwidth_hz = bandwidth_hz < _LEAST_HZ, bandwidth_hz * (_WIDE if name == "lora_24" else 1)
            count = 0 if narrow and name == "lora_24" else round((stop_hz - first_hz) / bandwidth_hz)
            only_default = count and (not every or (narrow and len(modems) > 1))
            for slot in [_hashed(modem) % count] if only_default else range(count):
                found.append({"frequency": first_hz + (slot + 0.5) * bandwidth_hz, "bw": bandwidth_hz, "sf": (sf,)})
    return found
