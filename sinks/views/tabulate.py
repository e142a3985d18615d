"""Rows as a table, as CSV or as JSON lines."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable
from datetime import datetime
from typing import IO, Any

from lzn.sinks.rows import iso, printable, to_json

_HEX_COLUMNS = {"frame_id", "reception_id", "dev_addr", "dev_eui", "mesh_from", "mesh_to", "device"}
_HEX_COLUMNS |= {"failure_id", "address", "packet_id", "relay"}
_HEX = re.compile(r"[0-9a-f]+")
# Where semicolons separate, a spreadsheet starts a cell at each one, even between quotes in the middle of a line.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@])')
_TABLE_ROWS = 1000  # that set the columns' widths


def as_text(value: Any) -> str:
    match value:
        case None:
            return ""
        case list():
            return ",".join(map(as_text, value))
        case float():
            return f"{value:.15g}"
        case bytes():
            return value.hex()
        case datetime():
            return iso(value)
    return str(value)


def _cell(name: str, value: Any) -> str:
    """A spreadsheet must read no text as a formula, and no hex as a number."""
    text = printable(as_text(value))
    if text and (isinstance(value, bytes) or (name in _HEX_COLUMNS and _HEX.fullmatch(text))):
        return f"0x{text}"
    if isinstance(value, str | list | dict):
        text = _FORMULA.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"') else text  # `csv` would not quote for a ;


def _in_json(name: str, value: Any) -> Any:
    if name == "content" and isinstance(value, str) and value.startswith("{"):
        with contextlib.suppress(ValueError):  # SQL may give that name to anything
            return json.loads(value)
    return None if isinstance(value, float) and value - value != 0 else value


class Tabulator:
    """`style` is "table", "csv" or "json". The heading comes with the first call, even if that has no rows."""

    def __init__(self, names: list[str], style: str, file: IO[str]) -> None:
        self._names = names
        self._style = style
        self._file = file
        self._heading = [names]
        self._widths = [0] * len(names)

    def write(self, rows: Iterable[list[Any]]) -> None:
        names = self._names
        heading = self._heading
        self._heading = []
        if self._style == "json":
            for row in rows:
                print(to_json(dict(zip(names, map(_in_json, names, row), strict=True))), file=self._file)
        elif self._style == "csv":
            for row in itertools.chain(heading, rows):
                print(",".join(map(_cell, names, row)) or '""', file=self._file)
        else:
            lines = ([printable(as_text(value)) for value in row] for row in itertools.chain(heading, rows))
            head = list(itertools.islice(lines, _TABLE_ROWS))
            self._widths = [max([width, *(len(line[k]) for line in head)]) for k, width in enumerate(self._widths)]
            for line in itertools.chain(head, lines):
                print("  ".join(map(str.ljust, line, self._widths)).rstrip(), file=self._file)
        self._file.flush()
