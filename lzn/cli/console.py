"""What goes to stderr: messages, progress, and the handling of Ctrl-C."""

import contextlib
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from types import FrameType

from lzn.pipeline.records import without_secrets
from lzn.service.stop import Stop
from lzn.sinks.rows import printable

_CLEAR_LINE = "\r\x1b[K"
_ENDS_KEPT = 400  # characters of a long message
log = logging.getLogger("lzn")


class _Handler(logging.Handler):
    timed = False

    def emit(self, record: logging.LogRecord) -> None:
        kind = {logging.WARNING: "warning: ", logging.ERROR: "error: "}.get(record.levelno, "")
        if (
            len(text := printable(without_secrets(record.getMessage()))) > 2 * _ENDS_KEPT
        ):  # the cause comes first and the cure last
            text = f"{text[:_ENDS_KEPT]} … {text[-_ENDS_KEPT:]}"
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime(record.created)) if self.timed else ""
        with contextlib.suppress(OSError):
            prefix = _CLEAR_LINE if sys.stderr.isatty() else ""
            sys.stderr.write(f"{prefix}{when}lzn: {kind}{text}\n")
            sys.stderr.flush()


def start_logging() -> None:
    log.handlers = [_Handler()]
    log.propagate = False
    log.setLevel(logging.INFO)


def log_times() -> None:
    """Begin each later log line with the time, as suits a command that runs unattended."""
    for handler in log.handlers:
        if isinstance(handler, _Handler):
            handler.timed = True


class Progress:
    """This shows one line that is redrawn on a terminal, and a line `every_s` elsewhere. Brief work shows none."""

    def __init__(self, every_s: float = 10.0) -> None:
        self._redraws = sys.stderr.isatty()
        self._every_s = 0.25 if self._redraws else every_s
        self._due_s = time.monotonic() + (1.0 if self._redraws else 5.0)
        self._shown = False

    def show(self, line: str) -> None:
        if time.monotonic() >= self._due_s:
            self._due_s, self._shown = time.monotonic() + self._every_s, self._redraws
            if self._redraws:
                sys.stderr.write(f"{_CLEAR_LINE}{printable(line)}")
                sys.stderr.flush()
            else:
                log.info(line)

    def clear(self) -> None:
        if self._shown:
            self._shown = False
            sys.stderr.write(_CLEAR_LINE)
            sys.stderr.flush()


def migration_progress() -> Callable[[float], None]:
    """Return what shows the share of a store that has been brought to today's format."""
    progress = Progress()

    def show(share: float) -> None:
        progress.show(f"upgrading the store [{'#' * round(30 * share):<30}] {share:.0%}")
        if share == 1:
            progress.clear()
            log.info("the store is upgraded to today's format")

    return show


@contextlib.contextmanager
def gentle_stop() -> Iterator[Stop]:
    """The first Ctrl-C or SIGTERM sets the event; a second raises KeyboardInterrupt."""
    asked, asked_s = Stop(), 0.0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal asked_s
        if not asked.is_set():
            asked.urgent = number == signal.SIGTERM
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


@contextlib.contextmanager
def handling(number: int, action: Callable[[], object]) -> Iterator[None]:
    """Run this action on a signal, for as long as the context lasts."""
    before = signal.signal(number, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(number, before)
