"""What the demo's three gateways hear: a few seconds of a crowded band, and one frame too faint for any of them."""

import struct
from dataclasses import replace

import numpy as np

from lzn.pipeline.locate.earth import from_metres
from lzn.pipeline.records import Site
from lzn.pipeline.simulate.fleet import ring
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.sinks.payloads.ciphers import aes_ctr
from lzn.sinks.payloads.meshtastic import DEFAULT_KEY

FRAMES = 24
DURATION_S = 4.0
MIDDLE = Site(48.137, 11.575)
FAINT_PLACE_M = (450.0, -300.0)
STATIONS = dict(zip(("roof", "mast", "shed"), ring(3, 3000), strict=True))
SITES = {name: from_metres(one.east_m, one.north_m, MIDDLE) for name, one in STATIONS.items()}
OFFSETS_HZ = (-100e3, 100e3)
_CROWD_S = 2.6
_FAINT_AT_S = 3.5
_FAINT_DB = -18.3
_CHAT = ("anyone on the ridge?", "rain in ten minutes", "back at the hut", "loud and clear", "battery swapped")


def _meshtastic(node: int, number: int, text: str) -> bytes:
    """Return a Meshtastic text packet on the default channel."""
    data = b"\x08\x01\x12" + bytes([len(text)]) + text.encode()
    counter = struct.pack("<I4xI4x", number, node)
    return struct.pack("<IIIBBxx", 0xFFFFFFFF, node, number, 0x63, 0x08) + aes_ctr(DEFAULT_KEY, counter, data)


def _aprs(call: str, site: Site) -> bytes:
    north, east = divmod(60 * site.latitude, 60), divmod(60 * site.longitude, 60)
    return b"<\xff\x01" + f"{call}>APZLZN:!{north[0]:02.0f}{north[1]:05.2f}N/{east[0]:03.0f}{east[1]:05.2f}E>".encode()


def _sent(sender: int, turn: int, place_m: list[float], random: np.random.Generator) -> Transmission:
    """Senders take turns at four kinds of frame."""
    if sender % 4 == 0:
        text = _CHAT[(sender + turn) % len(_CHAT)]
        return Transmission(_meshtastic(0x0A0B0C00 + sender, 100 * turn + sender + 1, text), sync_word=0x2B)
    if sender % 4 == 1:
        site = from_metres(place_m[0], place_m[1], MIDDLE)
        return Transmission(_aprs(f"N0CALL-{sender // 4 + 1}", site), sync_word=0x12)
    if sender % 4 == 2:
        return Transmission(struct.pack("<BIxHB", 0x40, 0x26010000 + sender, turn % 65536, 1) + random.bytes(8))
    return Transmission(f"sensor {sender:02}: {random.uniform(15, 25):.1f} C".encode(), sync_word=0x12)


def heard_in(turn: int) -> dict[str, list[Transmission]]:
    """Return the frames that each gateway hears in one turn of DURATION_S.

    Each gateway hears most frames, each at a level of its own.
    """
    places_m = np.random.default_rng(0).uniform(-900, 900, (FRAMES - 1, 2)).tolist()
    random = np.random.default_rng([7, turn])
    heard = {name: list[Transmission]() for name in STATIONS}
    for sender, start_s in enumerate(random.uniform(0.1, _CROWD_S, FRAMES - 1).tolist()):
        frame = replace(
            _sent(sender, turn, places_m[sender], random), start_s=start_s, sf=int(random.integers(7, 10)),
            offset_hz=float(random.choice(OFFSETS_HZ)), cfo_hz=random.uniform(-4e3, 4e3),
        )  # fmt: skip
        for name in random.choice(list(heard), min(int(random.integers(1, 5)), 3), replace=False):
            own = replace(frame, snr_db=random.uniform(3, 21) - 2.5 * (frame.sf - 4), phase_turns=random.random())
            heard[name].append(STATIONS[name].hears(own, *places_m[sender]))
    faint = Transmission(b"far away %03d" % (turn % 1000), _FAINT_AT_S, 8, cr=4, sync_word=0x12, snr_db=_FAINT_DB)
    for name, station in STATIONS.items():
        own = replace(faint, offset_hz=OFFSETS_HZ[0], cfo_hz=1500.0, phase_turns=random.random())
        heard[name].append(station.hears(own, *FAINT_PLACE_M))
    return heard
