"""The file of `--keys`. No message about it shows a key."""

import base64
import importlib
import os
from collections import Counter
from collections.abc import Callable
from typing import Any

from lzn.pipeline.records import InputError
from lzn.sinks.payloads.keys import Keys, LorawanDevice, MeshChannel
from lzn.sinks.payloads.meshcore import hashtag_key
from lzn.sinks.payloads.meshtastic import channels_of_link

from . import values
from .setting import Setting, Settings, SettingTable, check
from .toml_file import read_toml


def _aes_key(value: Any) -> bytes:
    return bytes.fromhex(values.hex_digits(32)(value))


def _base64(value: Any, sizes: range, cure: str) -> bytes:
    try:
        key = base64.b64decode(value + "=" * (-len(value) % 4), b"-_", validate=True)
    except (TypeError, ValueError):
        raise ValueError(cure) from None
    if len(key) not in sizes:
        raise ValueError(cure)
    return key


def _meshcore_key(value: Any) -> bytes:
    in_base64 = len(values.text(value)) < 32
    return _base64(value, range(16, 17), "write 16 bytes, in hex or base64") if in_base64 else _aes_key(value)


def _link(value: Any) -> list[MeshChannel]:
    try:
        return channels_of_link(values.text(value))
    except ValueError:
        raise ValueError("copy the whole channel link, with all that follows its #") from None


def _secret(parse: Callable[[Any], Any]) -> Setting:
    return Setting(parse, secret=True)


_NAME = Setting(values.text)
_LORAWAN: SettingTable = {
    "name": _NAME,
    "codec": Setting(values.choice(hex="hex", text="text", cayenne="cayenne")),
    "dev_addr": _secret(values.hex_digits(8)),  # since a key may be put there by mistake
    "dev_eui": _secret(values.hex_digits(16)),
    **dict.fromkeys(("nwk_s_key", "app_s_key", "app_key"), _secret(_aes_key)),
}
_MESHTASTIC: SettingTable = {
    "name": _NAME,
    "key": _secret(lambda value: _base64(value, range(33), "write up to 32 bytes in base64, as the app shows it")),
    "url": _secret(_link),
}
_MESHCORE: SettingTable = {"name": _NAME, "key": _secret(_meshcore_key)}


def _lorawan(entry: Settings) -> list[LorawanDevice]:
    has_session = entry.keys() >= {"dev_addr", "nwk_s_key"}
    joins = entry.keys() >= {"dev_eui", "app_key"}
    if not (has_session or joins) or (entry.keys() & {"nwk_s_key", "app_s_key"} and not has_session):
        raise ValueError("give dev_addr, nwk_s_key and app_s_key; or dev_eui and app_key")
    return [LorawanDevice(**entry)]


def _meshtastic(entry: Settings) -> list[MeshChannel]:
    if ("key" in entry) == ("url" in entry):
        raise ValueError("give either the channel's name and key, or its url")
    return entry.get("url") or [MeshChannel(entry.get("name", ""), entry["key"])]


def _meshcore(entry: Settings) -> list[MeshChannel]:
    if "name" not in entry or not ("key" in entry or entry["name"].startswith("#")):
        raise ValueError("give a name and a key, or a name that starts with #")
    return [MeshChannel(entry["name"], entry.get("key") or hashtag_key(entry["name"]))]


def _entries(name: str, table: SettingTable, make: Callable[[Settings], list[Any]]) -> Setting:
    def parse(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
            raise InputError(f"start each entry of the keys file with a line [[{name}]], in double brackets")
        found = []
        for number, entry in enumerate(value, 1):
            parsed = check(entry, table, where := f"[[{name}]] {number}")
            try:
                found += make(parsed)
            except ValueError as error:
                raise InputError(f"{where} is incomplete: {error}") from None
        return tuple(found)

    return _secret(parse)


_TABLES: SettingTable = {
    "lorawan": _entries("lorawan", _LORAWAN, _lorawan),
    "meshtastic": _entries("meshtastic", _MESHTASTIC, _meshtastic),
    "meshcore": _entries("meshcore", _MESHCORE, _meshcore),
}


def read_keys(path: Any) -> Keys:
    importlib.import_module("cryptography")  # so that its absence is an error now, and not a warning later
    named = os.fspath(path) if isinstance(path, os.PathLike) else path
    keys = Keys(**check(read_toml(values.path(named)), _TABLES, "the keys file"))
    for name, count in Counter(one.name.lower() for one in keys.lorawan if one.name).most_common(1):
        if count > 1:
            raise InputError(f"{count} devices in the keys file are named {name!r}: give each a name of its own")
    return keys
