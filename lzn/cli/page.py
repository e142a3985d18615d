"""Open the live page, and say where it is."""

import contextlib
import os
import secrets
import socket
from collections.abc import Iterator

from lzn.ingest.source import is_loopback
from lzn.pipeline.records import InputError
from lzn.sinks.live.address import local_address
from lzn.sinks.web.live_state import LiveState

from .console import log

_PORT = 8600
USUAL_ADDRESS = f"127.0.0.1:{_PORT}"


def page_address(address: str) -> tuple[str, int]:
    return local_address(address, _PORT)


@contextlib.contextmanager
def open_page(address: str, tiles: str | None = None) -> Iterator[LiveState]:
    from lzn.sinks.web.server import Server  # slow to import

    host, port = page_address(address)
    try:
        listening = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = os.strerror(number) if (number := getattr(error, "errno", None) or 0) > 0 else "no such host"
        raise InputError(f"cannot serve the page on {address} ({cause}): choose a free port of this machine") from None
    private = is_loopback(listening.getsockname()[0])
    own = socket.gethostname().lower()
    given = os.getenv("LZN_WEB_TOKEN")
    token = given or (None if private else secrets.token_urlsafe(16))
    live_state = LiveState()
    names = {"localhost", host.lower(), *(() if private else (own, f"{own}.local"))}
    with listening, contextlib.closing(Server(live_state, listening, names, private, token, tiles)):
        shown = own if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        query = "?token=$LZN_WEB_TOKEN" if given else f"?token={token}" if token else ""
        log.info(f"the live page is at http://{shown}:{port}/{query}")
        yield live_state
