"""The page in a real browser: on a week of a town's traffic, and on a recording as it is decoded."""

import contextlib
import http.server
import os
import re
import threading
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from bench.town import write_town
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.sinks.parquet.store import Store
from tests.helpers import free_port, on_air, reception, until
from tests.page import HOSTILE, ask, browser, needs_chromium, running
from tests.sinks.test_payloads import HELLO

pytestmark = [needs_chromium, pytest.mark.xdist_group("page")]
STOP = datetime(2026, 1, 8, 14, tzinfo=UTC)
UNREADABLE = re.compile(r"[-−]0\sdB|\de\+\d|undefined|NaN|null|\[object|_s\b|_hz\b|snr_db")


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    write_town(str(folder), STOP, period_s=7200)
    with running("web", folder, "--bind", port := free_port()):
        until(lambda: ask(port, "state"))
        yield folder, port


def look(page, name):
    """Check what is shown. With LZN_SCREENSHOTS set to a folder, a picture of it goes there."""
    assert not UNREADABLE.search(page.inner_text("body")) and not page.locator("body img, #view b b").count()
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if folder := os.environ.get("LZN_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}-{page.viewport_size['width']}.png")


@pytest.mark.parametrize("width", [1200, 360])
def test_an_operator_finds_a_silent_meter_a_busy_channel_and_a_gateway_in_trouble(town, width):
    with browser(town[1], width=width) as page:
        page.goto(f"http://127.0.0.1:{town[1]}/")
        expect(page.locator("#troubles")).to_contain_text("school has been silent since 8 Jan 2026, 12:00:00")
        expect(page.locator("#frames li")).to_have_count(50)
        look(page, "frames")
        page.click("nav >> text=Devices")
        expect(page.locator("section", has_text="Gone quiet").locator("td:first-child")).to_have_text(["26000007"])
        expect(page.locator(".pager")).to_contain_text("1 to 100 of 299")
        look(page, "devices")
        page.click("text=26000007")
        expect(page.locator("#view")).to_contain_text("Missing frames")
        look(page, "meter")
        page.go_back()
        page.fill("[name=q]", "!0a0b0002")
        expect(page.locator("td:first-child")).to_have_text(["<b>Hill</b> relay"])
        page.click("td >> a")
        expect(page.locator("figcaption")).to_contain_text(["SNR", "Battery (%)", "Voltage (V)"])
        look(page, "node")
        page.click("text=Show every device")
        page.click("nav >> text=Channels")
        expect(page.locator("figure")).to_have_count(4)
        expect(page.locator("tr", has_text="868.100").locator("td").nth(1)).to_have_text(re.compile(r"0\.0\d\d%"))
        look(page, "channels")
        page.click("nav >> text=Gateways")
        expect(page.locator("tr", has_text="mast")).to_contain_text("25\xa0min")
        look(page, "gateways")
        page.click("td >> text=school")
        expect(page.locator("tr", has_text="Relay 22")).to_contain_text("4\xa0dB")
        look(page, "links")


def test_a_reader_searches_the_week_opens_a_frame_by_keyboard_and_follows_one_sender(town):
    with browser(town[1]) as page:
        page.goto(f"http://127.0.0.1:{town[1]}/?q=first+words+ann")
        expect(page.locator("#frames .sender")).to_have_text(["Joanna", "Joanna", "Ann", "Ann"])
        page.locator(".opens").last.focus()
        page.keyboard.press("Enter")
        for words in ("1 Jan 2026", "CET", "2026-01-01 ", "church", "mast", "school", "1 hop, last by 22"):
            expect(page.locator("dialog")).to_contain_text(words)
        page.reload()
        expect(page.locator("dialog")).to_contain_text("first words of node 0")
        look(page, "frame")
        page.keyboard.press("Escape")
        page.locator(".sender").last.click()
        expect(page.locator("#frames .sender")).to_have_text(["Ann"] * 50)
        first = page.locator(".opens").first.inner_text()
        page.click("text=Older")
        expect(page.locator(".opens").first).not_to_have_text(first)
        page.go_back()
        expect(page.locator(".opens").first).to_have_text(first)


def test_the_map_keeps_the_town_in_view_answers_a_tap_and_follows_the_filter(town):
    with browser(town[1]) as page:
        page.goto(f"http://127.0.0.1:{town[1]}/?view=map")
        expect(page.locator("#off-map")).to_contain_text("1 far from the rest")
        expect(page.locator(".leaflet-tooltip .site")).to_have_text(["church", "mast", "school"])
        look(page, "map")
        scale = page.inner_text(".leaflet-control-scale")
        page.locator("#map path.site").last.click()
        expect(page.locator(".leaflet-popup")).to_contain_text("church")
        page.click("#whole-map")
        expect(page.locator(".leaflet-control-scale")).not_to_have_text(scale)
        page.fill("[name=q]", "joanna")
        expect(page.locator("#map path.reported")).to_have_count(1)


def test_tiles_come_only_from_the_server_that_is_named(town):
    class Tiles(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    asked, port = [], free_port()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as tiles:
        threading.Thread(target=tiles.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{tiles.server_port}/{{z}}/{{x}}/{{y}}.png"
        with running("web", town[0], "--bind", port, "--tiles", address), browser(port, tiles.server_port) as page:
            until(lambda: ask(port, "state"))
            page.goto(f"http://127.0.0.1:{port}/?view=map")
            expect(page.locator("#off-map")).to_contain_text("far from the rest")
            until(lambda: page.wait_for_timeout(50) or any(re.fullmatch(r"/1\d/\d+/\d+\.png", path) for path in asked))
        tiles.shutdown()


def test_a_selection_survives_new_frames_and_a_pause_holds_them_back(tmp_path):
    with contextlib.closing(Store(str(tmp_path))) as store, running("web", tmp_path, "--bind", port := free_port()):
        store.write([reception(payload=b"the first")])
        until(lambda: ask(port, "state"))
        with browser(port) as page:
            page.goto(f"http://127.0.0.1:{port}/")
            page.locator(".text").select_text()
            store.write([reception(at_s=1, payload=b"the second")])
            expect(page.locator(".text")).to_have_text(["the second", "the first"])
            assert page.evaluate("getSelection().toString()") == "the first"
            page.click("#pause")
            store.write([reception(at_s=2, payload=b"the third")])
            page.wait_for_timeout(2500)
            expect(page.locator(".text")).to_have_count(2, timeout=1)
            page.click("#pause")
            expect(page.locator(".text")).to_have_count(3)


def test_a_recording_without_a_store_on_a_phone(tmp_path):
    frames = [
        Transmission(bytes.fromhex(HELLO), 0.02, sync_word=0x2B),
        Transmission(HOSTILE.encode(), 0.2),
        Transmission(b"<\xff\1N0CALL>APRS:!4903.50N/07201.75W>" + 90 * b"W", 0.4, sync_word=0x12),
        Transmission(b"faint", 0.8, 8, cr=4, snr_db=-13),
    ]
    path, port = tmp_path / f"{HOSTILE}.cf32", free_port()
    flags = "--rate", "250k", "--center", "868.1M", "--position", "49.05,-72.02", "--web", port
    on_air(frames).tofile(path)
    with browser(port, width=360) as page:
        with running("decode", path, *flags, env=os.environ | {"TMPDIR": str(tmp_path)}):
            until(lambda: ask(port, "state"))
            page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator("#phase")).to_have_text("The recording has ended")
            expect(page.locator("#headline")).to_contain_text("lzn gained 1 of 4 frames")
            expect(page.locator("#frames")).to_contain_text(HOSTILE)
            expect(page.locator("canvas")).to_have_attribute("data-boxes", "4")
            look(page, "recording")
            page.fill("[name=q]", "MESH hello")
            expect(page.locator("#frames .said")).to_have_text(["0a0b0c0d hello mesh"])
            page.goto(f"http://127.0.0.1:{port}/?view=map")
            expect(page.locator(".leaflet-tooltip .reported")).to_have_text("N0CALL")
            page.click("nav >> text=Frames")
        expect(page.locator("#phase")).to_contain_text("Reconnecting")
        assert list(tmp_path.iterdir()) == [path]
        on_air([replace(frames[1], payload=b"again")]).tofile(path)
        with running("decode", path, *flags):
            expect(page.locator("#frames .said")).to_have_text(["again"])
            expect(page.locator("#phase")).to_have_text("The recording has ended")
