"""The live page, from its real server, and in a real browser."""

import contextlib
import http.client
import json
import shutil
import signal
import socket
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from lzn.cli.page import open_page
from lzn.pipeline.locate.earth import from_metres
from lzn.pipeline.records import Chunk, Run, Site
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.sinks.parquet.store import Store
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.web import board as board_module
from lzn.sinks.web.board import Board
from lzn.sinks.web.waterfall import BINS, strip
from tests.helpers import LZN, free_port, noise, on_air, reception, until, uplink
from tests.sinks.test_payloads import HELLO, KEYS_FILE, TEST
from tests.sinks.test_store import SITES
from tests.stored import fill

HOSTILE = "<img src=x onerror=alert(1)>"


def get(port, path="/state", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read(), answer.headers


def state(port):
    with contextlib.suppress(ConnectionError):
        return json.loads(get(port)[1])
    return {"total": 0}


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([*LZN, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0


def test_it_is_read_only_and_answers_only_to_its_own_names():
    with open_page(str(port := free_port())):
        status, page, headers = get(port, "/")
        assert status == 200 and b"//" not in page and "default-src 'none'" in headers["Content-Security-Policy"]
        hosts = (f"localhost:{port}", "[::1]:1", "example.org", "127.0.0.1.example.org", "192.0.2.1", "[")
        assert [get(port, Host=host)[0] for host in hosts] == [200, 200, 403, 403, 403, 403]
        assert [get(port, method="POST")[0], get(port, "/../board.py")[0], get(port, "/state?after=x")[0]] == [
            405,
            404,
            200,
        ]


def test_beyond_loopback_it_needs_its_token(monkeypatch, capfd, cli):
    cli("keygen", "x")  # which starts the log
    monkeypatch.setattr("lzn.cli.page.is_loopback", lambda _: False)
    with open_page(str(port := free_port())):
        token = capfd.readouterr().err.partition("?token=")[2].strip()
        cookie = get(port, f"/?token={token}")[2]["Set-Cookie"].partition(";")[0]
        assert len(token) > 20 and [get(port, path)[0] for path in ("/", "/state", "/state?token=%ff")] == [401] * 3
        assert get(port, Cookie=cookie)[0] == get(port, Authorization=f"Bearer {token}", Host="192.0.2.1")[0] == 200
        assert get(port, Cookie=cookie, Host="example.org")[0] == 403


def test_a_port_in_use_is_refused(cli):
    Store("store").close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cli("web", "store", "--bind", taken.getsockname()[1]).refused("in use")


def test_browsers_that_never_read_hold_up_nobody():
    with open_page(str(port := free_port())) as board, contextlib.ExitStack() as stack:
        board.draw("a", strip(Chunk(Run(250e3), 0, noise(2_500_000))))
        for _ in range(3):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(
                b"GET /state HTTP/1.1\r\nHost: localhost\r\n\r\n" * 40
            )
        board.add("id", reception())
        assert state(port)["total"] == 1


def test_a_strip_shows_a_tone_where_and_when_it_is():
    tone = np.exp(2j * np.pi * 0.25 * np.arange(50_000)) * (np.arange(50_000) >= 25_000)
    drawn = strip(Chunk(Run(250e3, shift_hz=1e5), 500_000, (tone + 1e-3 * noise(50_000)).astype(np.complex64)))
    levels = np.frombuffer(drawn.levels, np.uint8).reshape(-1, BINS)
    assert drawn[:4] == (2.0, 0.2, -25e3, 225e3) and set(levels[11:].argmax(axis=1)) == {192}
    assert levels[11:].max() > levels[:9].max() + 60 and strip(Chunk(Run(1e6), 0, np.full(999, np.nan, np.complex64)))


def test_the_board_follows_regrouping_counts_loss_and_stays_bounded(monkeypatch):
    monkeypatch.setattr(board_module, "_FRAMES_KEPT", 4)
    board, interpret = Board(), Interpreter()
    for k, fcnt in enumerate([65534, 1, 0x100, 0xFF]):
        board.add(f"up{k}", interpret(reception(at_s=k, payload=uplink(7, fcnt), recovered=k == 0)))
    before = board.state("", 0, "")
    for frame_id, heard in (("x", reception("a", snr_db=-9.0)), ("y", reception("b")), ("x", reception("b"))):
        board.add(frame_id, heard)
    after = board.state(before["run"], before["version"], "")
    assert [(row["id"], "withdrawn" in row) for row in after["frames"]] == [("x", False), ("y", True)]
    assert (after["total"], after["gained"], len(board.state("", 9, "")["frames"])) == (5, 1, 4)
    assert [(one["name"], one["frames"], one["lost"]) for one in after["devices"]] == [("00000007", 4, 2 + 253)]


def test_from_a_store_that_grows(tmp_path):
    (tmp_path / "keys.toml").write_text(KEYS_FILE)
    fill(tmp_path / "store", [reception(payload=bytes.fromhex(TEST))], sites=SITES)
    store, port = Store(str(tmp_path / "store")), free_port()
    with running("web", tmp_path / "store", "--bind", port, "--keys", tmp_path / "keys.toml"):
        until(lambda: state(port)["total"] == 1)
        store.write(reception(name, 1, snr_db=-9.0, sync_time_ns=5) for name in SITES)  # from the middle of them
        until(lambda: state(port)["frames"][0]["position"])
        shown = state(port)
    store.close()
    assert shown["frames"][0]["position"][:2] == pytest.approx(from_metres(1500, 1500, Site(48, 11))[:2])
    assert [(row["device"], row["message"]) for row in shown["frames"]] == [(None, "hello"), ("valve", "test")]
    assert (shown["total"], shown["gained"], shown["gateways"][0]["place"]) == (2, 1, pytest.approx([48, 11]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is absent")
def test_in_a_browser(tmp_path):
    frames = [
        Transmission(bytes.fromhex(HELLO), 0.02, sync_word=0x2B),
        Transmission(HOSTILE.encode(), 0.2),
        Transmission(b"<\xff\1N0CALL>APRS:!4903.50N/07201.75W>" + 90 * b"W", 0.4, sync_word=0x12),
        Transmission(b"faint", 0.8, 8, cr=4, snr_db=-13),
    ]
    path, port, problems, asked = tmp_path / f"{HOSTILE}.cf32", free_port(), [], []
    flags = "--rate", "250k", "--center", "868.1M", "--position", "49.05,-72.02", "--web", port
    on_air(frames).tofile(path)
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-quic"]).new_page(
            viewport={"width": 360, "height": 740}
        )
        expect.set_options(120_000)
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda request: asked.append(request.url))
        with running("decode", path, *flags):
            until(lambda: state(port)["total"] == 4 and state(port)["gateways"][0]["state"] == "ended")
            page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator("#headline")).to_have_text("lzn gained 1 of 4 frames")
            expect(page.locator("#frames")).to_contain_text(HOSTILE)
            expect(page.locator("canvas")).to_have_attribute("data-boxes", "4")
            expect(page.locator("#map .reported text")).to_have_text("N0CALL")
            expect(page.locator("#airtime")).to_contain_text("868.100 MHz")
            expect(page.locator("#devices")).to_contain_text("0a0b0c0d")
            page.fill("#filter", "MESH hello")
            expect(page.locator("#frames .said")).to_have_text(["0a0b0c0d hello mesh"])
            page.fill("#filter", "")
            assert page.evaluate("document.documentElement.scrollWidth") == 360 and not page.locator("img").count()
        expect(page.locator("#link")).to_contain_text("Reconnecting")
        on_air([replace(frames[1], payload=b"again")]).tofile(path)
        with running("decode", path, *flags):
            expect(page.locator("#frames .said")).to_have_text(["again"])
            until(lambda: state(port)["gateways"][0]["state"] == "ended")
    assert not problems and all(url.startswith(f"http://127.0.0.1:{port}/") for url in asked)


def test_the_pages_files_are_all_served():
    with open_page(str(port := free_port())):
        names = [path.name for path in Path(board_module.__file__).with_name("page").iterdir()]
        assert {get(port, f"/{name.removesuffix('index.html')}")[0] for name in names} == {200}
