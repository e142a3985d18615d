"""Everything that takes receptions as they come, and the threads that keep a slow one from stalling the rest."""

import contextlib
import logging
import queue
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Protocol

from lzn.pipeline.records import InputError, Reception

from .console import Printer
from .mqtt import Publisher
from .pcap import PcapWriter
from .semtech_udp import Forwarder

_QUEUED_RECEPTIONS = 10_000
_CLOSING_S = 5.0
log = logging.getLogger("lzn")


class Output(Protocol):
    def write(self, heard: Reception) -> None: ...

    def close(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Destinations:
    json: bool = False
    pcap: str | None = None  # a path, or "-" for stdout
    udp: str | None = None
    mqtt: str | None = None
    euis: Mapping[str, str] = field(default_factory=dict)
    quiet: bool = False  # nothing on stdout


class Detached:
    """An output in a thread of its own. What it cannot take in time is dropped and counted."""

    def __init__(self, label: str, open_output: Callable[[], Output]) -> None:
        self._label, self.dropped = label, 0
        self._queue: queue.Queue[Reception | None] = queue.Queue(_QUEUED_RECEPTIONS)
        self._thread = threading.Thread(target=self._run, args=(open_output,), daemon=True)
        self._thread.start()

    def _run(self, open_output: Callable[[], Output]) -> None:
        try:
            with contextlib.closing(open_output()) as output:
                while (heard := self._queue.get()) is not None:
                    output.write(heard)
        except OSError as error:
            log.warning(f"the {self._label} output has stopped ({error.strerror}); the others go on")

    def write(self, heard: Reception) -> None:
        try:
            self._queue.put_nowait(heard)
        except queue.Full:
            if not self.dropped:
                log.warning(f"the {self._label} output is not being read; what it misses is counted")
            self.dropped += 1

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._queue.put(None, timeout=_CLOSING_S)
            self._thread.join(_CLOSING_S)


def _own_stdout() -> IO[bytes]:
    """A second handle: a thread stuck writing to `sys.stdout` would keep Python from exiting."""
    return open(1, "wb", buffering=0, closefd=False)


def _pcap_opener(path: str) -> Callable[[], Output]:
    if path == "-":
        return lambda: PcapWriter(_own_stdout())
    if Path(path).is_fifo():  # opening waits for the reader
        return lambda: PcapWriter(Path(path).open("wb", buffering=0))
    try:
        writer = PcapWriter.onto(Path(path))
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}): choose another place") from None
    return lambda: writer


class Outputs:
    """With `live`, no output can hold up the caller."""

    def __init__(self, wanted: Destinations, live: bool) -> None:
        openers: dict[str, Callable[[], Output]] = {}
        if wanted.udp:
            forwarder = Forwarder(wanted.udp, wanted.euis)
            openers["UDP"] = lambda: forwarder
        if wanted.mqtt:
            publisher = Publisher(wanted.mqtt)
            openers["MQTT"] = lambda: publisher
        if wanted.pcap:
            openers["pcap"] = _pcap_opener(wanted.pcap)
        if wanted.pcap != "-" and not wanted.quiet:
            openers["text"] = lambda: Printer(_own_stdout(), wanted.json)
        self._outputs = [Detached(label, opener) if live else opener() for label, opener in openers.items()]

    @property
    def dropped(self) -> int:
        return sum(output.dropped for output in self._outputs if isinstance(output, Detached))

    def write(self, receptions: Iterable[Reception]) -> None:
        for heard in receptions:
            for output in self._outputs:
                output.write(heard)

    def close(self) -> None:
        for output in self._outputs:
            output.close()
