"""One declaration of a setting serves its flag, its config key and its Python keyword."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lzn.pipeline.records import InputError, without_secrets


@dataclass(frozen=True, slots=True)
class Setting:
    """In a table under the name `sync_word`, it is the flag `--sync-word` too."""

    parse: Callable[[Any], Any]  # raises ValueError with the cure
    help: str = ""
    default: str | None = None  # as a user would write it
    repeats: bool = False  # its flag may be given several times
    bare: str | None = None  # what its flag means without a value
    secret: bool = False  # its value is never shown


SettingTable = Mapping[str, Setting]
#: Parsed values by name.
Settings = dict[str, Any]


def defaults(table: SettingTable) -> Settings:
    return {name: one.parse(one.default) for name, one in table.items() if one.default is not None}


def _brief(value: Any) -> str:
    """A table is not shown, since any of its values may be a password."""
    try:
        return (
            "a table" if "{" in (shown := repr(value)) and not isinstance(value, str) else without_secrets(shown)[:200]
        )
    except (ValueError, RecursionError):
        return "so large"


def check(given: Mapping[str, Any], table: SettingTable, where: str = "") -> Settings:
    """Parse the given values. None counts as not given. `where` names a config table; without it, keys are flags."""
    parsed = {}
    for key, value in given.items():
        if key not in table:
            close = difflib.get_close_matches(key, table, 1)
            cure = f"did you mean {close[0]!r}?" if close else f"the known ones are {', '.join(table)}"
            raise InputError(f"unknown key {key!r}{f' in {where}' if where else ''}: {cure}")
        try:
            if value is not None:
                parsed[key] = table[key].parse(value)
        except (ValueError, RecursionError) as error:
            label = f"{key} in {where}" if where else f"--{key.replace('_', '-')}"
            fault = "is not valid" if table[key].secret else f"cannot be {_brief(value)}"
            raise (error if isinstance(error, InputError) else InputError(f"{label} {fault}: {error}")) from None
    return parsed
