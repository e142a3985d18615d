"""Everything that takes receptions as they come, and the threads that keep a slow one from stalling the rest."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from lzn.pipeline.records import ChannelPlan, InputError, Reception

from .console import Printer
from .mqtt import Publisher, read_broker
from .output import Output
from .pcap import PcapWriter
from .semtech_udp import Forwarder, find_server

_QUEUED_RECEPTIONS = 10_000
_MAINTAIN_S = 0.1
_CLOSING_S = 4.0
log = logging.getLogger("lzn")


@dataclass(frozen=True, slots=True)
class Destinations:
    json: bool = False
    pcap: str | None = None  # a path, or "-" for stdout
    udp: str | None = None
    mqtt: Sequence[str] = ()
    mqtt_format: Sequence[str] = ("lzn",)  # one for all the brokers, or one for each
    euis: Mapping[str, str] = field(default_factory=dict)
    mqtt_ca: str | None = None
    plans: Mapping[str, ChannelPlan] = field(default_factory=dict)  # by gateway; "" is for any other
    quiet: bool = False  # nothing on stdout

    def brokers(self) -> list[tuple[str, str]]:
        """Return each MQTT address with its format, or raise InputError."""
        formats = [*self.mqtt_format] * (len(self.mqtt) if len(self.mqtt_format) == 1 else 1)
        if len(formats) != len(self.mqtt) or (not self.mqtt and set(self.mqtt_format) != {"lzn"}):
            raise InputError("the MQTT formats do not match the addresses: give one format for all, or one for each")
        pairs = list(zip(self.mqtt, formats, strict=True))
        with_tls = [read_broker(url, self.mqtt_ca, name).tls for url, name in pairs]
        if self.mqtt_ca and pairs and not any(with_tls):
            raise InputError("a CA file is given for MQTT without TLS: write the address as mqtts://")
        return pairs

    def check(self) -> None:
        """Check the destinations, without sending or writing anything."""
        if self.udp:
            find_server(self.udp)
        self.brokers()
        if self.pcap and self.pcap != "-" and not Path(self.pcap).parent.is_dir():
            raise InputError(f"cannot write {self.pcap} (there is no such folder): choose another place")


class Detached(Output):
    """This runs an output in a thread of its own. What it cannot take in time is dropped and counted."""

    def __init__(self, label: str, open_output: Callable[[], Output]) -> None:
        self._label = label
        self._missed = 0
        self._output = Output()
        self._gateways: Collection[str] = ()
        self._queue: queue.Queue[Reception] = queue.Queue(_QUEUED_RECEPTIONS)
        self._closing = self._over = False
        self._thread = threading.Thread(target=self._run, args=(open_output,), daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:  # type: ignore[override]
        return self._missed + self._output.dropped + self._over * self._queue.unfinished_tasks

    def _run(self, open_output: Callable[[], Output]) -> None:
        try:
            with contextlib.closing(open_output()) as self._output:
                while not (self._closing and self._queue.empty()):
                    with contextlib.suppress(queue.Empty):
                        self._output.write(self._queue.get(timeout=_MAINTAIN_S))
                        self._queue.task_done()
                    self._output.maintain(self._gateways)
        except OSError as error:
            self._over = True
            log.warning(f"the {self._label} output has stopped ({error.strerror}); the others go on")

    def write(self, heard: Reception) -> None:
        try:
            self._queue.put_nowait(heard)
        except queue.Full:
            if not self._missed:
                log.warning(f"the {self._label} output is not being read; what it misses is counted")
            self._missed += 1

    def maintain(self, gateways: Collection[str]) -> None:
        self._gateways = gateways

    def close(self) -> None:
        self._closing = True

    def wait(self, until_s: float) -> None:
        """Wait for the output to finish, after `close`. What is then still queued counts as dropped."""
        self._thread.join(max(until_s - time.monotonic(), 0))
        self._over = True


def _own_stdout() -> IO[bytes]:
    """Return a second handle on stdout, since a thread stuck writing to `sys.stdout` would keep Python from exiting."""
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
    """With `live`, no output can hold up the caller. A source that is `piped` may be live, but can wait."""

    def __init__(self, wanted: Destinations, live: bool, piped: bool = False) -> None:
        openers: dict[str, Callable[[], Output]] = {}
        self._forwarder: Forwarder | None = None
        self._only_fresh = {"UDP"}  # the outputs that would take a backlog for live traffic
        if wanted.udp:
            self._forwarder = forwarder = Forwarder(wanted.udp, wanted.euis, wanted.plans, live or piped)
            openers["UDP"] = lambda: forwarder
        for number, (url, format_name) in enumerate(wanted.brokers(), 1):
            publisher = Publisher(url, wanted.mqtt_ca, format_name, live)
            label = f"MQTT {number}".removesuffix(" 1")
            openers[label] = lambda own=publisher: own  # type: ignore[misc]
            self._only_fresh |= set() if publisher.takes_stale else {label}
        if wanted.pcap:
            openers["pcap"] = _pcap_opener(wanted.pcap)
        if wanted.pcap != "-" and not wanted.quiet:
            openers["text"] = lambda: Printer(_own_stdout(), wanted.json)
        self._outputs = {label: Detached(label, opener) if live else opener() for label, opener in openers.items()}

    @property
    def dropped(self) -> int:
        return sum(output.dropped for output in self._outputs.values())

    def write(self, receptions: Iterable[Reception], is_stale: Callable[[Reception], bool] = lambda _: False) -> None:
        for heard in receptions:
            for label, output in self._outputs.items():
                if label not in self._only_fresh or not is_stale(heard):
                    output.write(heard)

    def maintain(self, gateways: Collection[str]) -> None:
        """Name the gateways that are sending samples."""
        for output in self._outputs.values():
            output.maintain(gateways)

    def reload(self, wanted: Destinations) -> None:
        """Take up what is said of each gateway."""
        if self._forwarder:
            self._forwarder.euis = wanted.euis
            self._forwarder.plans = wanted.plans

    def close(self) -> None:
        for output in self._outputs.values():
            output.close()
        until_s = time.monotonic() + _CLOSING_S
        for label, output in self._outputs.items():
            if isinstance(output, Detached):
                output.wait(until_s)
            if output.dropped:
                log.warning(f"{output.dropped} reception(s) did not reach the {label} output")
