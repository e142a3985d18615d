"""Where samples come from, as the user described it."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from lzn.pipeline.records import Run


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


@dataclass(frozen=True, slots=True)
class Source:
    address: str  # a path, "-", tcp://…, ipc://…, rtl_tcp://…, kraken://… or soapy:…
    format: str | None = None
    rate_hz: float | None = None
    center_hz: float | None = None
    start_ns: int | None = None  # of the first sample
    gain_db: float | None = None
    antennas: int | None = None
    swap_iq: bool = False
    socket: str = "sub"
    bind: bool = False
    topic: str = ""
    server_key: str | None = None  # paths of CurveZMQ key files
    secret_key: str | None = None

    @property
    def kind(self) -> str:
        prefixes = {"tcp://": "zmq", "ipc://": "zmq", "rtl_tcp://": "rtl_tcp", "kraken://": "kraken", "soapy:": "soapy"}
        return next((kind for prefix, kind in prefixes.items() if self.address.startswith(prefix)), "file")

    @property
    def name(self) -> str:
        """A radio or a socket, as a gateway, is named after its host. That is this one unless its address says so."""
        place = self.address.partition("://")[2]
        is_here = self.kind == "soapy" or self.address.startswith("ipc://") or is_loopback(re.sub(r":\d+$", "", place))
        return socket.gethostname() if is_here else place

    @property
    def can_wait(self) -> bool:
        """Tell whether reading slowly slows the sender down, instead of losing samples."""
        return self.kind == "file" or (self.kind == "zmq" and self.socket == "pull")

    def known_runs(self) -> list[Run]:
        """Return what a live source will be, if that is known before it is read. Tags may yet bring its centre."""
        return (
            [Run(self.rate_hz, self.center_hz, antennas=self.antennas or 1)] if self.rate_hz and self.center_hz else []
        )
