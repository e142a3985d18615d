"""Serve the page, read-only, from a thread of its own."""

import asyncio
import hashlib
import hmac
import ipaddress
import logging
import socket
import threading
from collections.abc import Awaitable, Callable, Collection
from pathlib import Path
from urllib.parse import unquote, urlsplit

from aiohttp import web

from lzn.pipeline.records import InputError

from .live_state import LiveState
from .question import VIEW_NAMES, read_question

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'; "
    "base-uri 'none'; form-action 'none'; img-src data: "
)
_HEADERS = {"X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer", "Cache-Control": "no-store"}
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_MOST_WAITING = 16  # questions
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _files() -> dict[str, Path]:
    """Return the page's own files and Leaflet's, by the path that each is served on."""
    from xstatic.pkg import leaflet

    paths = [
        *Path(__file__).with_name("page").iterdir(),
        *(Path(leaflet.BASE_DIR, f"leaflet.{end}") for end in ("js", "css")),
    ]
    return {f"/{path.name.removesuffix('index.html')}": path for path in paths}


def _is_ours(host: str, names: Collection[str], private: bool) -> bool:
    """Another name may be one that a web site has pointed at this machine, to read the page through the browser."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name in names or ipaddress.ip_address(name).is_loopback or not private
    except ValueError:
        return False


class Server:
    """`names` are those of this machine that it answers to. Unless it is `private`, it answers to any address too.

    `tiles` is the address of a map's tiles, which is the only other host that the page may ask.
    """

    def __init__(
        self, live_state: LiveState, listening: socket.socket, names: Collection[str], private: bool, token: str | None,
        tiles: str | None = None,
    ) -> None:  # fmt: skip
        self._live_state = live_state
        self._names = names
        self._private = private
        self._token = token
        self._cookie = f"lzn-{listening.getsockname()[1]}"  # cookies do not tell ports apart
        self._pass = hashlib.sha256((token or "").encode(errors="replace")).hexdigest()  # a cookie cannot hold any text
        self._files = _files()
        self._tiles = tiles
        self._n_waiting = 0
        self._policy = _POLICY + (
            "{0.scheme}://{0.netloc}".format(urlsplit(tiles.replace("{s}", "*"))) if tiles else ""
        )
        application = web.Application(middlewares=[self._guard])
        application.add_routes([web.get("/state", self._state), *(web.get(path, self._file) for path in self._files)])
        application.add_routes(web.get(f"/api/{view}", self._answer) for view in VIEW_NAMES)
        quiet = logging.Logger("lzn.web")  # a browser that hangs up, or a stranger's rubbish, is no fault of ours
        quiet.addHandler(logging.NullHandler())
        self._loop = asyncio.new_event_loop()
        self._runner = web.AppRunner(application, access_log=None, logger=quiet, shutdown_timeout=0.2)
        self._loop.run_until_complete(self._runner.setup())
        self._loop.run_until_complete(web.SockSite(self._runner, listening).start())
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._live_state.asker.close()
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _admits(self, request: web.Request) -> bool:
        """A token stands in an address as it was printed, so a + there is no space."""
        typed = request.rel_url.raw_query_string.partition("token=")[2].partition("&")[0]
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        offers = [(one, self._token or "") for one in (typed, unquote(typed), request.query.get("token", ""), bearer)]
        offers.append((request.cookies.get(self._cookie, ""), self._pass))
        return any(hmac.compare_digest(*(text.encode(errors="replace") for text in pair)) for pair in offers)

    @web.middleware
    async def _guard(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        if not _is_ours(request.headers.get("Host", ""), self._names, self._private):
            raise web.HTTPForbidden(text="lzn does not answer to this name: use its address\n")
        if self._token and not self._admits(request):
            raise web.HTTPUnauthorized(text="open the address that lzn printed, with its ?token=\n")
        response = await handler(request)
        response.headers.update(_HEADERS | {"Content-Security-Policy": self._policy})
        if self._token and "token" in request.query:
            response.set_cookie(self._cookie, self._pass, httponly=True, samesite="Strict")
        return response

    async def _file(self, request: web.Request) -> web.Response:
        path = self._files[request.path]
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        run, after, gateway = (request.query.get(name, "") for name in ("run", "after", "gateway"))
        version = int(after[:18]) if after.isdecimal() else 0
        return web.json_response(
            self._live_state.state(run, version, gateway, "draws" in request.query) | {"tiles": self._tiles}
        )

    async def _answer(self, request: web.Request) -> web.Response:
        try:
            question = read_question(request.path.removeprefix("/api/"), request.query)
        except InputError as error:
            return web.json_response({"problem": str(error)}, status=400)
        if self._n_waiting >= _MOST_WAITING:
            return web.json_response({"problem": "lzn has too many questions to answer"}, status=503)
        self._n_waiting += 1
        try:
            status, body = await asyncio.to_thread(self._live_state.asker.ask, question)
        finally:
            self._n_waiting -= 1
        return web.Response(body=body, status=status, content_type="application/json")
