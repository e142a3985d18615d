"""What a command declares, and what it is given."""

import itertools
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import Recording
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.radio import make_source
from lzn.settings.setting import Setting, Settings, SettingTable, check, defaults

SOURCES = "a recording, - for stdin, rtl_tcp://HOST:PORT, tcp://HOST:PORT, kraken://HOST or soapy:ARGS"


@dataclass(frozen=True, slots=True)
class Positional:
    name: str
    help: str
    count: str | None = None  # argparse's `nargs`


@dataclass(frozen=True, slots=True)
class Arguments:
    """These are the radio settings that a command takes, and its own arguments."""

    positionals: Sequence[Positional] = ()
    own: SettingTable = field(default_factory=dict)
    radio: SettingTable = field(default_factory=dict)

    def add_to(self, parser: ArgumentParser) -> None:
        for one in self.positionals:
            parser.add_argument(one.name, metavar=one.name.upper().removesuffix("S"), help=one.help, nargs=one.count)
        for group, table in ((parser, self.own), (parser.add_argument_group("radio"), self.radio)):
            for name, setting in table.items():
                group.add_argument(f"--{name.replace('_', '-')}", **_how(setting))

    def read(self, typed: Namespace) -> "Given":
        own, radio = (check({name: getattr(typed, name) for name in table}, table) for table in (self.own, self.radio))
        return Given(typed, defaults(self.own) | own, radio)


class _Once(Action):
    """It refuses a second value, where argparse would silently drop the first."""

    def __call__(self, parser: ArgumentParser, typed: Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(typed, self.dest) not in (None, value):
            parser.error(f"{flag} takes one value, and is given two")
        setattr(typed, self.dest, value)


def _how(setting: Setting) -> dict[str, Any]:
    text = setting.help + ("; repeat for more" if setting.repeats else "")
    text += "" if setting.default is None else f" (default: {setting.default})"
    if setting.parse is values.flag:
        return {"help": text, "action": "store_true", "default": None}
    how = {"help": text, "metavar": "X", "action": "append" if setting.repeats else _Once}
    return how | ({"nargs": "?", "const": setting.bare} if setting.bare else {})


@dataclass(frozen=True, slots=True)
class Given:
    typed: Namespace  # as text
    own: Settings  # with defaults
    radio: Settings  # without, since a preset outranks them

    def one_recording(self, path: str) -> Recording:
        """Open one recording in a file, for a command that reads it more than once."""
        source = make_source(path, self.radio)
        recordings = open_recordings(source) if source.kind == "file" else []
        if len(recordings) != 1 or recordings[0].n_samples is None:
            raise InputError(f"`lzn {self.typed.command}` needs one recording in a file: save or extract it first")
        return recordings[0]

    def source_arguments(self, address: str) -> list[str]:
        """Return what another command needs to open the same source."""
        keys = ("format", "rate", "center", "antennas", "gain", "socket")
        given = {f"--{key}": str(value) for key in keys if (value := getattr(self.typed, key, None))}
        return [address, *itertools.chain(*given.items()), *["--swap-iq"] * bool(self.typed.swap_iq)]
