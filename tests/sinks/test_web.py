"""The page's server, and what it answers."""

import contextlib
import os
import socket
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil
import pytest

from lzn.cli.page import open_page
from lzn.cli.streams import Streams
from lzn.pipeline.locate.earth import from_metres
from lzn.pipeline.records import Batch, Chunk, Run, Site
from lzn.sinks.parquet.store import Store
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.web import live_state as live_state_module
from lzn.sinks.web.answers import VIEWS
from lzn.sinks.web.question import VIEW_NAMES
from lzn.sinks.web.waterfall import BINS, waterfall_row
from tests.helpers import free_port, noise, reception, until, uplink
from tests.page import ask, get, running
from tests.sinks.test_payloads import KEYS_FILE, TEST
from tests.sinks.test_store import SITES
from tests.stored import fill


@contextlib.contextmanager
def showing(store):
    with open_page(str(port := free_port())) as live_state:
        live_state.asker.use(str(store), Keys())
        yield port


def test_it_is_read_only_and_answers_only_to_its_own_names():
    with open_page(str(port := free_port())):
        status, page, headers = get(port, "/")
        assert status == 200 and b"//" not in page and "default-src 'none'" in headers["Content-Security-Policy"]
        hosts = (f"localhost:{port}", "[::1]:1", "example.org", "127.0.0.1.example.org", "192.0.2.1", "[")
        assert [get(port, Host=host)[0] for host in hosts] == [200, 200, 403, 403, 403, 403]
        assert get(port, method="POST")[0] == 405
        paths = "/../board.py", "/state?after=x", "/api/sql", "/api/frames?until=nan", "/api/frames?span=1", "/api/map"
        assert [get(port, path)[0] for path in paths] == [404, 200, 404, 400, 400, 503]
        names = [path.name for path in Path(live_state_module.__file__).with_name("page").iterdir()]
        assert {get(port, f"/{name.removesuffix('index.html')}")[0] for name in (*names, "leaflet.js")} == {200}


def test_beyond_loopback_it_makes_up_a_token(tmp_path):
    """Other addresses are not to be listened on in a test, so the command takes loopback for one of them."""
    fill(tmp_path / "store", [reception()])
    (tmp_path / "sitecustomize.py").write_text("import lzn.cli.page as page; page.is_loopback = lambda _: False")
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "stderr": subprocess.PIPE, "text": True}
    with running("web", tmp_path / "store", "--bind", port := free_port(), **options) as process:
        token = process.stderr.readline().partition("?token=")[2].strip()
        cookie = get(port, f"/?token={token}")[2]["Set-Cookie"].partition(";")[0]
        paths = "/", "/state", "/api/frames", "/state?token=%ff"
        assert len(token) > 20 and [get(port, path)[0] for path in paths] == [401] * 4
        assert b"hello" in get(port, "/api/frames", Cookie=cookie)[1]
        assert get(port, Authorization=f"Bearer {token}", Host="192.0.2.1")[0] == 200
        assert get(port, Cookie=cookie, Host="example.org")[0] == 403


@pytest.mark.parametrize("typed", ["a+b/c%2==", "a%2Bb%2Fc%252%3D%3D"])
def test_a_token_works_as_it_is_printed(typed, monkeypatch):
    monkeypatch.setenv("LZN_WEB_TOKEN", "a+b/c%2==")
    with open_page(str(port := free_port())):
        status, _, headers = get(port, f"/?token={typed}")
        assert status == get(port, Cookie=headers["Set-Cookie"].partition(";")[0])[0] == 200
        assert get(port, "/?token=a+b")[0] == 401


def test_a_port_in_use_is_refused(cli):
    Store("store").close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cli("web", "store", "--bind", taken.getsockname()[1]).refused("in use")


def test_browsers_that_never_read_hold_up_nobody():
    with open_page(str(port := free_port())) as live_state, contextlib.ExitStack() as stack:
        live_state.draw("a", waterfall_row(Chunk(Run(250e3), 0, noise(2_500_000))))
        for _ in range(3):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(
                b"GET /state?draws=1 HTTP/1.1\r\nHost: localhost\r\n\r\n" * 40
            )
        live_state.box([reception()])
        assert len(ask(port, "state", draws=1)["waterfalls"][0]["boxes"]) == 1


def test_a_strip_shows_a_tone_where_and_when_it_is():
    tone = np.exp(2j * np.pi * 0.25 * np.arange(50_000)) * (np.arange(50_000) >= 25_000)
    drawn = waterfall_row(Chunk(Run(250e3, shift_hz=1e5), 500_000, (tone + 1e-3 * noise(50_000)).astype(np.complex64)))
    levels = np.frombuffer(drawn.levels, np.uint8).reshape(-1, BINS)
    assert drawn[:4] == (2.0, 0.2, -25e3, 225e3) and set(levels[11:].argmax(axis=1)) == {192}
    assert levels[11:].max() > levels[:9].max() + 60 and waterfall_row(
        Chunk(Run(1e6), 0, np.full(999, np.nan, np.complex64))
    )


def test_a_live_source_that_stops_is_silent_since_its_last_samples(monkeypatch):
    clock_s, live_state = [0.0], live_state_module.LiveState()
    monkeypatch.setattr("lzn.cli.streams.time.monotonic", lambda: clock_s[0])
    streams, states = Streams(live_state, live=True), []
    for clock_s[0], chunk in ((1, None), (20, None), (21, Chunk(Run(250e3), 0, noise(999))), (51, None)):
        streams.take("pi", chunk, Batch())
        states += live_state.state("", 0, "")["gateways"]
    assert [one["state"] for one in states] == ["waiting", "absent", "up", "silent"]
    assert datetime.now(UTC).timestamp() - states[-1]["since"] >= 30


def test_from_a_store_that_grows_and_after_its_reader_dies(tmp_path):
    (tmp_path / "keys.toml").write_text(KEYS_FILE)
    fill(tmp_path / "store", [reception(payload=bytes.fromhex(TEST))], sites=SITES)
    store, port = Store(str(tmp_path / "store")), free_port()
    with running("web", tmp_path / "store", "--bind", port, "--keys", tmp_path / "keys.toml") as process:
        until(lambda: ask(port, "api/frames").get("frames"))
        (reader,) = psutil.Process(process.pid).children()
        reader.kill()
        store.write(reception(name, 1, snr_db=-9.0, sync_time_ns=5) for name in SITES)  # from the middle of them
        frames = until(lambda: ask(port, "api/frames").get("frames"))
        opened, totals = ask(port, "api/frame", frame=frames[0]["place"]), ask(port, "api/overview")["totals"]
        (reader,) = psutil.Process(process.pid).children()
    store.close()
    assert [(row["sender"], row["message"]) for row in frames] == [(None, "hello"), ("valve", "test")]
    (position,) = opened["located"]
    assert [position["latitude"], position["longitude"]] == pytest.approx(from_metres(1500, 1500, Site(48, 11))[:2])
    assert {row["gateway"] for row in opened["receptions"]} == set(SITES) and not reader.is_running()
    assert (totals["frames"], totals["gained"]) == (2, 1)


def test_paging_gives_every_frame_once_across_days_ties_and_frames_without_a_time(tmp_path):
    heard = [reception(at_s=k // 3 * 40_000, payload=b"text %d" % k) for k in range(75)]
    heard += [reception(at_s=k, payload=b"bare %d" % k, time=None) for k in range(60)]
    fill(tmp_path / "store", heard)
    with showing(tmp_path / "store") as port:

        def every(**query):
            found, older = [], ""
            while older is not None:
                answer = ask(port, "api/frames", frame=older, **query)
                found, older = found + answer["frames"], answer["older"]
            return found

        found = every()
        assert sorted(row["message"].encode() for row in found) == sorted(one.payload for one in heard)
        assert [row["at_s"] for row in found] == sorted((row["at_s"] for row in found), reverse=True)
        assert [row["message"] for row in every(q="TEXT 74 sf7")] == ["text 74"] and len(every(span="24h")) == 9
        assert ask(port, "api/frame", frame=found[-1]["place"])["frame"]["message"] == "bare 0"


def test_every_view_answers_on_an_empty_store_and_takes_no_sql(tmp_path):
    fill(tmp_path / "store")
    hostile = dict.fromkeys(("gateway", "device", "q"), "'); COPY (SELECT 1) TO 'x'; --") | {"frame": "1_'"}
    with showing(tmp_path / "store") as port:
        assert set(VIEWS) == set(VIEW_NAMES)
        for query in ({}, hostile):
            assert not [answer for view in VIEWS if "problem" in (answer := ask(port, f"api/{view}", **query))]


def test_a_store_on_s3(s3, tmp_path):
    fill(s3, [reception(at_s=600 * fcnt, payload=uplink(7, fcnt)) for fcnt in (1, 2, 5)])
    with running("web", s3, "--bind", port := free_port()):
        (device,) = until(lambda: ask(port, "api/devices").get("devices"))["rows"]
        assert (device["device"], device["frames"], device["lost"]) == ("00000007", 3, 2)
        fill(s3, [reception(at_s=1800, payload=uplink(7, 3))])
        assert ask(port, "api/device", device=device["device_id"])["devices"][0]["lost"] == 1
        assert [row["fcnt"] for row in ask(port, "api/device", device="00000007")["missing"]["rows"]] == [4]
