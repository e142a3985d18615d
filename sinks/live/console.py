"""Receptions on stdout: JSON for programs, a table for people."""

from typing import IO

from lzn.pipeline.records import Reception
from lzn.sinks.rows import as_row, message, printable, to_json

from .output import Output

_HEADING = f"{'time':>12}  {'gateway':<12} {'MHz':>9} {'kHz':>5} SF  CR sync {'SNR':>5} {'CFO':>6} CRC   len message"


def table_line(heard: Reception) -> str:
    when = f"{heard.time:%H:%M:%S.%f}"[:-3] if heard.time else f"#{heard.sample:.0f}"
    megahertz = f"{heard.offset_hz / 1e6:+.4f}" if heard.frequency_hz is None else f"{heard.frequency_hz / 1e6:.4f}"
    line = (
        f"{when:>12}  {printable(heard.gateway):<12} {megahertz:>9} {heard.bandwidth_hz / 1e3:5.4g} {heard.sf:2} "
        f"{f'4/{4 + heard.cr}' if heard.cr else '-':>3} 0x{heard.sync_word:02x} {heard.snr_db:5.1f} {heard.cfo_hz:6.0f}"
    )
    if heard.payload is not None:
        sender = f"{heard.device}: " if heard.device else ""
        line += f" {heard.crc:<4} {len(heard.payload):4} {printable(sender + message(heard, heard.payload))}"
    notes = [note for note in ("inverted", "recovered", "combined") if getattr(heard, note)]
    notes += ["bad MIC"] * (heard.mic_ok is False)
    return line + (f"  ({', '.join(notes)})" if notes else "")


class Printer(Output):
    def __init__(self, file: IO[bytes], as_json: bool) -> None:
        self._file = file
        self._as_json = as_json
        self._headed = as_json

    def write(self, heard: Reception) -> None:
        line = to_json(as_row(heard)) if self._as_json else table_line(heard)
        if not self._headed:
            self._headed = True
            line = f"{_HEADING if heard.payload is not None else _HEADING.partition(' CRC')[0]}\n{line}"
        self._file.write(f"{line}\n".encode())
