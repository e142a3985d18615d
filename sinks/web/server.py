"""Serve a board, read-only, from a thread of its own."""

import asyncio
import hmac
import ipaddress
import logging
import socket
import threading
from collections.abc import Awaitable, Callable, Collection
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from .board import Board

_FILES = {"/": "index.html", **{f"/{name}": name for name in ("page.css", "page.js", "waterfall.js", "map.js")}}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _is_ours(host: str, names: Collection[str], private: bool) -> bool:
    """Another name may be one that a web site has pointed at this machine, to read the page through the browser."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name in names or ipaddress.ip_address(name).is_loopback or not private
    except ValueError:
        return False


class Server:
    """`names` are those of this machine that it answers to. Unless it is `private`, it answers to any address too."""

    def __init__(
        self, board: Board, listening: socket.socket, names: Collection[str], private: bool, token: str | None
    ) -> None:
        self._board, self._names, self._private, self._token = board, names, private, token
        self._cookie = f"lzn-{listening.getsockname()[1]}"  # cookies do not tell ports apart
        application = web.Application(middlewares=[self._guard])
        application.add_routes([web.get("/state", self._state), *(web.get(path, self._file) for path in _FILES)])
        quiet = logging.Logger("lzn.web")  # a browser that hangs up, or a stranger's rubbish, is no fault of ours
        quiet.addHandler(logging.NullHandler())
        self._loop = asyncio.new_event_loop()
        self._runner = web.AppRunner(application, access_log=None, logger=quiet, shutdown_timeout=0.2)
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.SockSite(self._runner, listening).start())
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _admits(self, offered: str | None) -> bool:
        return hmac.compare_digest(
            (offered or "").encode(errors="replace"), (self._token or "").encode(errors="replace")
        )

    @web.middleware
    async def _guard(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        if not _is_ours(request.headers.get("Host", ""), self._names, self._private):
            raise web.HTTPForbidden(text="lzn does not answer to this name: use its address\n")
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        offers = request.query.get("token"), request.cookies.get(self._cookie), bearer
        if self._token and not any(map(self._admits, offers)):
            raise web.HTTPUnauthorized(text="open the address that lzn printed, with its ?token=\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        if self._token and "token" in request.query:
            response.set_cookie(self._cookie, self._token, httponly=True, samesite="Strict")
        return response

    async def _file(self, request: web.Request) -> web.Response:
        path = Path(__file__).with_name("page") / _FILES[request.path]
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        run, after, gateway = (request.query.get(name, "") for name in ("run", "after", "gateway"))
        return web.json_response(self._board.state(run, int(after[:18]) if after.isdecimal() else 0, gateway))
