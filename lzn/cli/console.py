"""What goes to stderr: messages, progress, and the handling of Ctrl-C."""

import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType

from lzn.sinks.rows import printable

_CLEAR_LINE = "\r\x1b[K"
log = logging.getLogger("lzn")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = {logging.WARNING: "warning: ", logging.ERROR: "error: "}.get(record.levelno, "")
        with contextlib.suppress(OSError):
            lead = _CLEAR_LINE if sys.stderr.isatty() else ""
            sys.stderr.write(f"{lead}lzn: {kind}{printable(record.getMessage())}\n")
            sys.stderr.flush()


def start_logging() -> None:
    log.handlers, log.propagate = [_Handler()], False
    log.setLevel(logging.INFO)


class Progress:
    """One line that is redrawn on a terminal, and a line every ten seconds elsewhere. Brief work shows none."""

    def __init__(self) -> None:
        self._redraws = sys.stderr.isatty()
        self._every_s = 0.25 if self._redraws else 10.0
        self._due_s, self._shown = time.monotonic() + (1.0 if self._redraws else 5.0), False

    def show(self, line: str) -> None:
        if time.monotonic() >= self._due_s:
            self._due_s, self._shown = time.monotonic() + self._every_s, self._redraws
            sys.stderr.write(f"{_CLEAR_LINE}{printable(line)}" if self._redraws else f"lzn: {printable(line)}\n")
            sys.stderr.flush()

    def clear(self) -> None:
        if self._shown:
            self._shown = False
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()


@contextlib.contextmanager
def gentle_stop() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM sets the event; a second raises KeyboardInterrupt."""
    asked, asked_s = threading.Event(), 0.0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal asked_s
        if not asked.is_set():
            asked.set()
            asked_s = time.monotonic()
        elif time.monotonic() > asked_s + 0.5:  # a launcher may pass on the signal that we also got
            raise KeyboardInterrupt

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
