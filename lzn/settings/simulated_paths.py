"""The flags of `lzn simulate` that describe the path and the band."""

from collections.abc import Callable
from typing import Any

from lzn.pipeline.simulate.interference import Band, Interferer, pulses
from lzn.pipeline.simulate.path import Echo, RadioPath

from . import values
from .setting import Setting, Settings, SettingTable

_DB = values.number(-100, 100)
_HZ = values.number(-1e8, 1e8)
_RATE = values.number(1e-3, 1e7)
_SECONDS = values.number(1e-9, 1e4)


def _parts(form: str, meaning: str, *parsers: Callable[[Any], float], repeats: bool = False) -> Setting:
    """Declare a setting whose value is numbers between colons. Those that `form` has in brackets may be left out."""

    def parse_one(value: Any) -> list[float]:
        parts = values.between_colons(value)
        if not form.partition("[")[0].count(":") < len(parts) <= len(parsers):
            raise ValueError(f"write {form}")
        return [parse(part) for parse, part in zip(parsers, parts, strict=False)]

    def parse_several(value: Any) -> list[list[float]]:
        given = value if isinstance(value, list) else [value]
        return [parse_one(one) for item in given for one in (values.items(item) if isinstance(item, str) else [item])]

    return Setting(parse_several if repeats else parse_one, f"{form}: {meaning}", repeats=repeats)


PATHS: SettingTable = {
    "fading": _parts(
        "HZ[:K_DB]", "Rayleigh fading with this Doppler, or Rician with this K", values.number(0, 1e4), _DB
    ),
    "echo": _parts("MICROSECONDS:DB", "a later arrival", values.number(0, 1e4), _DB, repeats=True),
    "phase_noise": Setting(values.number(0, 1e5), "the oscillator's line width, in Hz"),
    "settle": _parts("HZ[:SECONDS]", "a crystal that warms up in each frame, and its time constant", _HZ, _SECONDS),
    "drift": _parts("HZ_PER_S[:SECONDS]", "a Doppler ramp, and how often a tracker takes it out", _HZ, _SECONDS),
    "gain_step": _parts("DB[:SHARE]", "a step in each frame's level, by default half way", _DB, values.number(0, 1)),
    "carrier": _parts("OFFSET:DB", "a steady carrier, over a channel's noise", _HZ, _DB, repeats=True),
    "pulses": _parts("DB:MICROSECONDS:PER_S", "wideband pulses", _DB, values.number(1e-3, 1e6), _RATE),
    "fsk": _parts("OFFSET:DB[:BAUD[:DUTY]]", "an FSK neighbour", _HZ, _DB, _RATE, values.number(1e-3, 1), repeats=True),
    "ook": _parts("OFFSET:DB[:BAUD[:DUTY]]", "an OOK neighbour", _HZ, _DB, _RATE, values.number(1e-3, 1), repeats=True),
    "clip": Setting(_DB, "limit I and Q at this many dB over a channel's noise"),
}
_PATH_FIELDS = {
    "fading": ("doppler_hz", "rician_k_db"),
    "settle": ("settle_hz", "settle_s"),
    "drift": ("ramp_hz_per_s", "retune_s"),
    "gain_step": ("gain_step_db", "gain_step_share"),
}
_BURSTS_PER_S = 10.0


def make_path(flags: Settings) -> RadioPath | None:
    """Return the path that the flags describe, or None if it stands still."""
    fields: dict[str, Any] = {}
    for flag, names in _PATH_FIELDS.items():
        fields.update(zip(names, flags.get(flag, ()), strict=False))
    echoes = tuple(Echo(delay_us * 1e-6, gain_db) for delay_us, gain_db in flags.get("echo", ()))
    path = RadioPath(echoes=echoes, linewidth_hz=flags.get("phase_noise", 0.0), **fields)
    return None if path == RadioPath() else path


def _keyed(keying: str, offset_hz: float, level_db: float, baud: float = 10e3, duty: float = 1.0) -> Interferer:
    return Interferer(level_db, offset_hz, keying, baud, baud / 2, duty / _BURSTS_PER_S, _BURSTS_PER_S)


def make_band(flags: Settings) -> Band:
    interferers = [Interferer(level_db, offset_hz) for offset_hz, level_db in flags.get("carrier", ())]
    interferers += [_keyed(keying, *numbers) for keying in ("fsk", "ook") for numbers in flags.get(keying, ())]
    if "pulses" in flags:
        level_db, length_us, per_s = flags["pulses"]
        interferers.append(pulses(level_db, length_us * 1e-6, per_s))
    return Band(tuple(interferers), flags.get("clip"), flags["bw"])
