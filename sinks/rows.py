"""Receptions as lines of text: JSON for programs, a table for people."""

import json
from dataclasses import fields
from datetime import UTC, datetime
from typing import IO, Any

from lzn.pipeline.records import Reception
from lzn.sinks.payloads.registry import clear_header

_NAMES = [field.name for field in fields(Reception)]
_NEED_PAYLOAD = {"cr", "crc", "payload", "ldro", "implicit", "length", "airtime_s", "recovered", "combined"}
_HEADING = f"{'time':>12}  {'gateway':<12} {'MHz':>9} {'kHz':>5} SF  CR sync {'SNR':>5} {'CFO':>6} CRC   len payload"


def printable(text: str) -> str:
    """With control characters escaped, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def as_row(heard: Reception) -> dict[str, Any]:
    row = {name: getattr(heard, name) for name in _NAMES}
    if heard.payload is None:
        return {name: value for name, value in row.items() if name not in _NEED_PAYLOAD}
    return row | clear_header(heard)


def from_row(row: dict[str, Any]) -> Reception:
    return Reception(**{name: row[name] for name in _NAMES})


def to_json(value: Any) -> str:
    def plain(other: Any) -> str:
        return other.hex() if isinstance(other, bytes) else iso(other) if isinstance(other, datetime) else str(other)

    return json.dumps(value, default=plain)


def table_line(heard: Reception) -> str:
    when = f"{heard.time:%H:%M:%S.%f}"[:-3] if heard.time else f"#{heard.sample:.0f}"
    megahertz = f"{heard.offset_hz / 1e6:+.4f}" if heard.frequency_hz is None else f"{heard.frequency_hz / 1e6:.4f}"
    line = (
        f"{when:>12}  {printable(heard.gateway):<12} {megahertz:>9} {heard.bandwidth_hz / 1e3:5.4g} {heard.sf:2} "
        f"{f'4/{4 + heard.cr}' if heard.cr else '-':>3} 0x{heard.sync_word:02x} {heard.snr_db:5.1f} {heard.cfo_hz:6.0f}"
    )
    if heard.payload is not None:
        line += f" {heard.crc:<4} {len(heard.payload):4} {heard.payload.hex()}"
        if heard.payload and all(32 <= octet < 127 for octet in heard.payload):
            line += f'  "{heard.payload.decode()}"'
    notes = [note for note in ("inverted", "recovered", "combined") if getattr(heard, note)]
    return line + (f"  ({', '.join(notes)})" if notes else "")


class Printer:
    def __init__(self, file: IO[bytes], as_json: bool) -> None:
        self._file, self._as_json, self._headed = file, as_json, as_json

    def write(self, heard: Reception) -> None:
        line = to_json(as_row(heard)) if self._as_json else table_line(heard)
        if not self._headed:
            self._headed = True
            line = f"{_HEADING if heard.payload is not None else _HEADING.partition(' CRC')[0]}\n{line}"
        self._file.write(f"{line}\n".encode())

    def close(self) -> None:
        pass
