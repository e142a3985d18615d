"""The page's real server, and a real browser, for tests."""

import contextlib
import http.client
import json
import shutil
import signal
import subprocess
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.helpers import LZN

HOSTILE = "<img src=x onerror=alert(1)>"
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is absent")


def get(port, path="/state", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read(), answer.headers


def ask(port, path, **query):
    """Return the answer, or an empty one if the server is not there yet."""
    with contextlib.suppress(ConnectionError):
        return json.loads(get(port, f"/{path}?{urlencode(query)}")[1])
    return {}


@contextlib.contextmanager
def running(*arguments, **options):
    with subprocess.Popen([*LZN, *map(str, arguments)], stdout=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0


@contextlib.contextmanager
def browser(*ports, width=1200):
    """Give a page in Berlin's time zone. It must raise no error, and ask nothing but these ports of loopback."""
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"])
        page = chromium.new_page(viewport={"width": width, "height": 800}, timezone_id="Europe/Berlin")
        expect.set_options(90_000)
        page.set_default_timeout(90_000)
        problems, asked = [], []
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda request: asked.append(request.url))
        yield page
    assert not problems and all(url.startswith(tuple(f"http://127.0.0.1:{port}/" for port in ports)) for url in asked)
