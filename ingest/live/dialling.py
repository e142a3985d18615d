"""Read a TCP server, and dial again when it goes away."""

import socket
import time
from collections.abc import Callable, Iterator
from urllib.parse import urlsplit

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk, InputError

from .reader import POLL_S, log

#: Without a byte, after which a link is taken to be dead.
DEAD_S = 5.0


def host_and_port(source: Source, usual_port: int) -> tuple[str, int]:
    try:
        parts = urlsplit(source.address.replace(source.kind, "tcp", 1))
        return parts.hostname or "127.0.0.1", parts.port or usual_port
    except ValueError:
        raise InputError(f"{source.address} is no address: write {source.kind}://HOST:PORT") from None


def dial(
    source: Source, address: tuple[str, int], read: Callable[[socket.socket], Iterator[Chunk | None]], advice: str
) -> Iterator[Chunk | None]:
    """`read` is called for each connection, and ends by raising OSError."""
    said = ""
    yield None
    while True:
        try:
            with socket.create_connection(address, timeout=2) as link:
                for chunk in read(link):
                    said = "" if chunk else said
                    yield chunk
        except OSError as error:
            if said != (said := error.strerror or str(error)):
                log.warning(f"{source.address}: {said}; trying again ({advice})")
        for _ in range(5):
            time.sleep(POLL_S)
            yield None
