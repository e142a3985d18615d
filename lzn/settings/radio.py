"""The radio settings that flags, config files and `lzn.decode` share, checked and turned into a ChannelPlan."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from lzn.ingest.recordings.open import CONTAINERS
from lzn.ingest.sample_formats import get_format
from lzn.ingest.source import Source
from lzn.pipeline.records import (
    MAX_ANTENNAS,
    MAX_CHANNELS,
    MAX_RATE_HZ,
    SHORTEST_PREAMBLE,
    Channel,
    ChannelPlan,
    InputError,
    Site,
)
from lzn.sinks.payloads.meshtastic import MODEMS

from . import values
from .meshtastic_slots import REGIONS, region, slots
from .presets import Preset, presets
from .setting import Setting, Settings, SettingTable, check, defaults

_FREQUENCY = values.number(1e3, 1e12)
_OFFSET = values.number(-MAX_RATE_HZ, MAX_RATE_HZ)


def _preamble(value: Any) -> int:
    return SHORTEST_PREAMBLE if value == "any" else values.whole(SHORTEST_PREAMBLE, 65535)(value)


#: What each channel may have of its own.
_OF_CHANNEL: SettingTable = {
    "bw": Setting(values.bandwidth, "bandwidth", "125k"),
    "sf": Setting(values.spreading_factors, "spreading factors: 8, 7,9 or 7-12", "7-12", repeats=True),
    "sync_word": Setting(values.sync_words, "0x34, 0x12,0x34 or any", "any", repeats=True),
    "preamble": Setting(_preamble, "the shortest preamble expected, from 6 symbols up", "any"),
    "max_cfo": Setting(values.number(0, 1e7), "largest carrier offset (default: a quarter of the bandwidth)"),
    "ldro": Setting(values.choice(auto=None, on=True, off=False), "low-data-rate mode: auto, on or off", "auto"),
    "iq": Setting(
        values.choice(normal=(False,), inverted=(True,), both=(False, True)), "normal, inverted or both", "normal"
    ),
    "implicit": Setting(values.implicit_header, "header-less frames: auto, or LEN:CR[:nocrc][:li], CR from 1 to 4"),
    "rssi_offset": Setting(values.number(-300, 300), "dBm at full scale"),
    "receiver": Setting(values.choice(best="best", paper="paper"), "best, or paper for LZn as published", "best"),
    "keep_bad": Setting(values.flag, "also report frames whose CRC fails"),
}
_DEFAULTS = defaults(_OF_CHANNEL)
#: Where Channel's name for one differs.
_FIELDS = {
    "bw": "bandwidth_hz", "sf": "sfs", "sync_word": "sync_words", "preamble": "preamble_symbols",
    "max_cfo": "max_cfo_hz", "iq": "polarities", "rssi_offset": "rssi_offset_db",
}  # fmt: skip


def _channels(default_key: str) -> Callable[[Any], list[Settings]]:
    def parse(value: Any) -> list[Settings]:
        table = {**_OF_CHANNEL, "frequency": Setting(_FREQUENCY), "offset": Setting(_OFFSET)}
        found = []
        for item in values.items(value):
            if isinstance(item, dict):
                found.append(check(item, table, "a channel table"))
            else:
                parts = zip((default_key, "bw"), item.split(":", 1) if isinstance(item, str) else [item], strict=False)
                found.append({key: table[key].parse(part) for key, part in parts})
            if len(found[-1].keys() & {"frequency", "offset"}) != 1:
                raise ValueError("a channel table needs either a frequency or an offset")
        return found

    return parse


def _format(value: Any) -> str:
    name = values.text(value).lower()
    if name not in ("sigmf", *CONTAINERS):
        get_format(name)
    return name


def _ppm(value: Any) -> float | None:
    try:
        return None if value == "auto" else values.number(-1000, 1000)(value)
    except ValueError:
        raise ValueError("write auto, or a number from -1000 to 1000") from None


#: What a stream is.
STREAM: SettingTable = {
    "format": Setting(_format, "cf32, cs16, cs8, cu8, wav, sigmf, npy, sdriq, mat (default: from metadata or name)"),
    "rate": Setting(values.number(1e3, MAX_RATE_HZ), "sample rate, such as 2M (default: from metadata or name)"),
    "center": Setting(_FREQUENCY, "tuned frequency, such as 868.3M (default: from metadata or name)"),
    "start": Setting(values.moment_ns, "UTC time of the first sample (default: from metadata, name or arrival)"),
    "antennas": Setting(
        values.whole(1, MAX_ANTENNAS), "on one clock, interleaved in bare samples (default: from metadata, or 1)"
    ),
    "swap_iq": Setting(values.flag, "I and Q are exchanged, so that the spectrum is mirrored"),
}
#: Which channels to take from it.
TUNING: SettingTable = {
    "preset": Setting(
        presets, "a LoRaWAN region (eu868, …), meshtastic-longfast, …, meshtastic-all, meshcore or aprs", repeats=True
    ),
    "region": Setting(region, "with a Meshtastic preset: listen on this region's default slot (us, eu_868, …)"),
    "slots": Setting(values.choice(default=False, all=True), "with a Meshtastic preset: all, for each in the stream"),
    "channel": Setting(
        _channels("frequency"), "channel frequency, or FREQUENCY:BANDWIDTH (default: the centre)", repeats=True
    ),
    "offset": Setting(_channels("offset"), "channel frequency relative to the centre", repeats=True),
    "bw": _OF_CHANNEL["bw"],
    "gain": Setting(
        values.number(-100, 200), "a live SDR's gain in dB, with its AGC off (default: as the radio has it)"
    ),
}
RADIO: SettingTable = {
    **STREAM,
    **TUNING,
    **_OF_CHANNEL,
    "ppm": Setting(_ppm, "the SDR's clock error, or auto to find it from the frames"),
    "position": Setting(
        values.position, "where the antenna stands, as LATITUDE,LONGITUDE,METRES (default: from metadata)"
    ),
    "clock": Setting(values.choice(free=False, gps=True), "gps if the stream's times are exact, or free", "free"),
}


def overlay(base: Settings, own: Settings) -> Settings:
    """Lay a gateway's own settings over the shared ones.

    A gateway that names channels, in either way, replaces all of the shared ones.
    """
    named = own.keys() & {"channel", "offset", "region", "slots"} or any(one.channels for one in own.get("preset", ()))
    dropped = ["channel", "offset"] * bool(named)
    if own.keys() & {"channel", "offset"} or ("preset" in own and not any(one.modems for one in own["preset"])):
        dropped += ["region", "slots"]
    return {key: value for key, value in base.items() if key not in dropped} | own


#: What the service may tell a gateway that dials in. None of it names a file or a program.
PLANNED: SettingTable = {name: one for name, one in RADIO.items() if name not in ("format", "start", "position")}


def stacked(layers: Iterable[dict[str, Any]]) -> Settings:
    """Check tables of PLANNED settings that have come over a link, and overlay each on those before it."""
    try:
        return functools.reduce(overlay, (check(layer, PLANNED, "a plan") for layer in layers), {})
    except (TypeError, KeyError, AttributeError, OverflowError):
        raise InputError("a plan is not made of radio settings: use one version of lzn at both ends") from None


def _merged(tables: Iterable[Settings]) -> list[Settings]:
    """Return one table for each place and bandwidth, with all their spreading factors."""
    found: dict[tuple[Any, float], Settings] = {}
    for table in tables:
        earlier = found.get(place := (table.get("frequency"), table["bw"]), table)
        found[place] = table | {"sf": tuple(sorted({*earlier["sf"], *table["sf"]}))}
    return list(found.values())


def _with_slots(chosen: Preset, radio: Settings) -> Preset:
    """Return a Meshtastic preset with its channels, going by the region and the slots."""
    every = radio.get("slots", False)
    regions = [radio["region"]] if "region" in radio else REGIONS
    placed = every or "region" in radio
    if not chosen.modems:
        return chosen
    if placed and radio.keys() & {"channel", "offset"}:
        raise InputError("--region and --slots choose the channels themselves: leave out --channel and --offset")
    tables = _merged(slots(chosen.modems, regions, every))
    if placed and not tables:
        raise InputError(f"the region {radio['region']} has no room for this preset: check both")
    return replace(chosen, channels=tables) if placed else replace(chosen, usual=[*chosen.usual, *tables])


def _channel(settings: Settings, chosen: Preset, detect_only: bool) -> Channel:
    wider = {"sf": tuple(range(6, 13))} if "implicit" in settings else {}  # SF6 is the SX127x's use for it
    given: Settings = {key: value for key, value in (_DEFAULTS | wider | settings).items() if key in _OF_CHANNEL}
    if given.get("implicit") == "auto":
        given |= {"implicit": None, "any_implicit": True}
    return Channel(
        offset_hz=settings.get("offset", 0.0),
        frequency_hz=settings.get("frequency"),
        sdr_ppm=settings.get("ppm", 0.0),
        beacon_sf=chosen.beacon_sfs.get(settings.get("frequency", 0.0)),
        detect_only=detect_only,
        **{_FIELDS.get(key, key): value for key, value in given.items()},
    )


def make_plan(radio: Settings, detect_only: bool = False) -> ChannelPlan:
    """`radio` has been through `check`. A channel's own table outranks it, and it outranks a preset."""
    chosen = radio.get("preset", [Preset({})])
    if (radio.get("slots") or "region" in radio) and not any(one.modems for one in chosen):
        raise InputError("--region and --slots are for Meshtastic: add a preset, such as --preset meshtastic-longfast")
    return functools.reduce(ChannelPlan.joined, (_plan(_with_slots(one, radio), radio, detect_only) for one in chosen))


def _plan(chosen: Preset, radio: Settings, detect_only: bool) -> ChannelPlan:
    asked = radio.get("channel", []) + radio.get("offset", [])
    flags = {key: value for key, value in radio.items() if key != "offset"}
    if len(asked) > MAX_CHANNELS:
        raise InputError(
            f"{len(asked)} channels are over the limit of {MAX_CHANNELS}: split them over several gateways"
        )

    def channels(tables: Iterable[Settings]) -> tuple[Channel, ...]:
        return tuple(dict.fromkeys(_channel(chosen.settings | table, chosen, detect_only) for table in tables))

    def picked(tables: Iterable[Settings]) -> list[Settings]:
        """Keep the channels that have the bandwidth of --bw, which picks among a preset's channels and does not widen
        them.
        """
        own = [({"bw": 125e3} | chosen.settings | table) for table in tables]
        return [table | flags for table in own if table["bw"] == radio.get("bw", table["bw"])]

    kinds = _merged({"bw": MODEMS[name][0], "sf": MODEMS[name][1:]} for name in chosen.modems) or [{}]
    kinds = picked(kinds) or [kinds[0] | flags]
    if asked:
        return ChannelPlan(channels(kind | table for table in asked for kind in kinds))
    if listed := picked(chosen.channels):
        return ChannelPlan(channels(listed), lenient=True)
    if chosen.channels and chosen.modems:
        raise InputError("the preset has no slot of that bandwidth: leave out --bw, or name a --channel")
    return ChannelPlan(channels(kinds), at_centre=True, lenient=True, usual=channels(picked(chosen.usual)))


def make_source(address: str, radio: Settings, **more: Any) -> Source:
    source = Source(
        address,
        radio.get("format"),
        radio.get("rate"),
        radio.get("center"),
        radio.get("start"),
        radio.get("gain"),
        radio.get("antennas"),
        radio.get("swap_iq", False),
        **more,
    )
    if source.kind == "file" and "://" in address:
        raise InputError(
            f"{address} is no source that lzn knows: use a file, tcp://, ipc://, rtl_tcp://, kraken:// or soapy:"
        )
    if source.kind == "zmq" and bool(source.format and get_format(source.format)) != bool(source.rate_hz):
        raise InputError(f"bare samples from {address} need a format and a rate: set format, rate and center")
    return source


def make_site(radio: Settings, recorded: Site | None) -> Site | None:
    site = radio.get("position", recorded)
    if site is None and radio.get("clock"):
        raise InputError(
            "a GPS clock serves to locate transmitters, which needs the gateway's place too: give its position"
        )
    return site and site._replace(timed=radio.get("clock", False))
