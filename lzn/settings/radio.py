"""The radio settings that flags, config files and `lzn.decode` share, checked and turned into a ChannelPlan."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lzn.ingest.sample_formats import get_format
from lzn.ingest.source import Source
from lzn.pipeline.records import MAX_CHANNELS, MAX_RATE_HZ, SHORTEST_PREAMBLE, Channel, ChannelPlan, InputError

from . import values
from .presets import preset

Parsers = Mapping[str, Callable[[Any], Any]]
Settings = dict[str, Any]

_FREQUENCY, _OFFSET = values.number(1e3, 1e12), values.number(-MAX_RATE_HZ, MAX_RATE_HZ)
#: The setting's name, the field of Channel that it sets, and how it is read.
_OF_CHANNEL: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "bw": ("bandwidth_hz", values.bandwidth),
    "sf": ("sfs", values.spreading_factors),
    "sync_word": ("sync_words", values.sync_words),
    "preamble": (
        "preamble_symbols",
        lambda v: SHORTEST_PREAMBLE if v == "any" else values.whole(SHORTEST_PREAMBLE, 65535)(v),
    ),
    "max_cfo": ("max_cfo_hz", values.number(0, 1e7)),
    "ldro": ("ldro", values.choice(auto=None, on=True, off=False)),
    "iq": ("polarities", values.choice(normal=(False,), inverted=(True,), both=(False, True))),
    "implicit": ("implicit", values.implicit_header),
    "rssi_offset": ("rssi_offset_db", values.number(-300, 300)),
    "receiver": ("receiver", values.choice(best="best", paper="paper")),
    "keep_bad": ("keep_bad", values.flag),
}
_CHANNEL_PARSERS = {key: parse for key, (_, parse) in _OF_CHANNEL.items()}


def check(given: Mapping[str, Any], parsers: Parsers, where: str = "") -> Settings:
    """Parsed values, without those that are None. `where` names a config table; without it, keys are flags."""
    parsed = {}
    for key, value in given.items():
        if key not in parsers:
            close = difflib.get_close_matches(key, parsers, 1)
            cure = f"did you mean {close[0]!r}?" if close else f"the known ones are {', '.join(parsers)}"
            raise InputError(f"unknown key {key!r}{f' in {where}' if where else ''}: {cure}")
        try:
            if value is not None:
                parsed[key] = parsers[key](value)
        except ValueError as error:
            label = f"{key} in {where}" if where else f"--{key.replace('_', '-')}"
            raise (
                error if isinstance(error, InputError) else InputError(f"{label} cannot be {value!r}: {error}")
            ) from None
    return parsed


def _channels(default_key: str) -> Callable[[Any], list[Settings]]:
    def parse(value: Any) -> list[Settings]:
        parsers, found = _CHANNEL_PARSERS | {"frequency": _FREQUENCY, "offset": _OFFSET}, []
        for item in values.items(value):
            found.append(
                check(item, parsers, "a channel table")
                if isinstance(item, dict)
                else {default_key: parsers[default_key](item)}
            )
            if len(found[-1].keys() & {"frequency", "offset"}) != 1:
                raise ValueError("a channel table needs either a frequency or an offset")
        return found

    return parse


def _format(value: Any) -> str:
    name = values.text(value).lower()
    if name not in ("sigmf", "wav", "npy"):
        get_format(name)
    return name


RADIO: Parsers = _CHANNEL_PARSERS | {
    "format": _format,
    "rate": values.number(1e3, MAX_RATE_HZ),
    "center": _FREQUENCY,
    "start": values.moment,
    "channel": _channels("frequency"),
    "offset": _channels("offset"),
    "ppm": values.number(-1000, 1000),
    "gain": values.number(-100, 200),
    "preset": lambda name: check(preset(name), RADIO),
}


def overlay(base: Settings, own: Settings) -> Settings:
    """A gateway that names channels, in either way, replaces all of the shared ones."""
    named = own.keys() & {"channel", "offset"} or own.get("preset", {}).get("channel")
    return {key: value for key, value in base.items() if not (named and key in ("channel", "offset"))} | own


def make_plan(radio: Settings, detect_only: bool = False) -> ChannelPlan:
    """`radio` has been through `check`. A channel's own table outranks it, and it outranks a preset."""
    base = radio.get("preset", {})
    asked = radio.get("channel", []) + radio.get("offset", [])
    layers = [base | radio | table for table in asked] or [base | table | radio for table in base.get("channel", [])]
    if not asked and "bw" in radio:  # --bw picks among a region's channels; it does not widen them
        layers = [s for s, t in zip(layers, base.get("channel", []), strict=True) if t.get("bw", 125e3) == radio["bw"]]
    channels = []
    for settings in layers or [{key: value for key, value in (base | radio).items() if key != "offset"}]:
        fields = {field: settings[key] for key, (field, _) in _OF_CHANNEL.items() if key in settings}
        channel = Channel(sdr_ppm=radio.get("ppm", 0.0), detect_only=detect_only, **fields)
        offset = settings.get("offset")
        channels.append(
            replace(
                channel,
                frequency_hz=settings.get("frequency"),
                offset_hz=offset if isinstance(offset, float) else 0.0,
            )
        )
    if len(channels) > MAX_CHANNELS:
        raise InputError(
            f"{len(channels)} channels are over the limit of {MAX_CHANNELS}: split them over several gateways"
        )
    return ChannelPlan(tuple(dict.fromkeys(channels)), at_centre=not layers, lenient=not asked)


def make_source(address: str, radio: Settings, **more: Any) -> Source:
    source = Source(
        address,
        radio.get("format"),
        radio.get("rate"),
        radio.get("center"),
        radio.get("start"),
        radio.get("gain"),
        **more,
    )
    if source.kind == "file" and "://" in address:
        raise InputError(f"{address} is no source that lzn knows: use a file, tcp://, ipc://, rtl_tcp:// or soapy:")
    if source.kind == "zmq" and bool(source.format and get_format(source.format)) != bool(source.rate_hz):
        raise InputError(f"bare samples from {address} need a format and a rate: set format, rate and center")
    return source
