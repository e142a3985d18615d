"""`lzn serve` as a service manager and an operator treat it."""

import re
import signal
from collections import Counter

import psutil
import pytest

from bench.scenarios import crowd, record
from tests.helpers import beacons, on_air, payloads
from tests.service import Sender, Serve, actors, marked

pytestmark = pytest.mark.slow
SMALL = {"radio": {"sf": 8}, "cluster": {"workers": 1}, "merge": {"combine": False}}


def terminate_all(serve):
    for process in marked(serve.mark):
        process.send_signal(signal.SIGTERM)
    serve.finish()


def test_gateways_are_watched_and_reloaded_and_sigterm_finishes_the_work(cli, tmp_path):
    old, new, never = Sender("old"), Sender("new"), Sender("never")
    with Serve(tmp_path, gateway=[old.table, never.table], **SMALL) as serve:
        old.send(old.frames("before"))
        serve.until(lambda: "old has stopped sending" in serve.err and "never has sent nothing" in serve.err)
        assert (serve.metric("up", "old"), serve.metric("frames_total", "old")) == (0, 8)
        serve.config.write_text("[broken")
        serve.process.send_signal(signal.SIGHUP)
        serve.until(lambda: "not reloaded" in serve.err)
        serve.configure(gateway=[new.table, never.table], **SMALL)
        serve.process.send_signal(signal.SIGHUP)
        new.send(new.frames("after"))
        serve.until(lambda: serve.metric("up", "new") and len(actors(serve.mark, "IngestActor")) == 1)
        new.send(new.frames("in hand", 40))
        terminate_all(serve)
        serve.assert_balanced(old, new)
        assert not serve.rows("gaps") and "died" not in serve.err
        assert re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ lzn: ", serve.err.splitlines()[-1])
    summary = {row["gateway"]: row for row in cli("query", serve.store, "--summary", "--json").rows}
    assert {name: (row["receptions"], row["state"]) for name, row in summary.items()} == {
        "never": (0, "absent"),
        "new": (48, "up"),
        "old": (8, "ended"),
    }
    assert summary["never"]["uptime_percent"] == 0 < summary["old"]["uptime_percent"] < 20
    assert -28 < summary["old"]["noise_dbfs"] < -15


def test_sigterm_writes_a_long_backlog_down_as_a_gap(tmp_path):
    sender, frames = Sender("a"), crowd(0, 600, 150, sf=10)
    samples = record(frames)
    with Serve(tmp_path, gateway=[sender.table | {"sf": 10}], **SMALL) as serve:
        for _ in range(3):
            sender.send(samples, size=100_000)
        serve.until(lambda: serve.reported)
        terminate_all(serve)
        (gap,), stored = serve.rows("gaps"), serve.rows("receptions")
    decoded_s = 3 * len(samples) / 250e3 - gap["duration_s"]
    assert gap["cause"] == "stopped" and 0 <= decoded_s < 12 and len(stored) > 0.9 * 150 * decoded_s - 150


@pytest.mark.parametrize("victim", ["raylet", "gcs_server"])
def test_when_ray_dies_it_says_so_and_the_next_run_records_the_gap(tmp_path, victim):
    sender = Sender("a")
    with Serve(tmp_path, gateway=[sender.table], **SMALL) as serve:
        sender.send(sender.frames("before"))
        serve.until(lambda: len(serve.reported) == 8 and serve.rows("health"))
        lines = len(serve.err.splitlines())
        next(process for process in psutil.Process(serve.process.pid).children() if process.name() == victim).kill()
        serve.finish(code=2)
        (line,) = (line for line in serve.err.splitlines()[lines:] if "MS/s" not in line)
        assert f"{victim} has died" in line
    if victim == "raylet":
        sender.position += len(sender.frames("unheard"))
        with Serve(tmp_path, "--idle-exit", "1", gateway=[sender.table], **SMALL) as serve:
            sender.send(sender.frames("after"))
            serve.finish()
            serve.assert_balanced(sender)
            assert len(serve.rows("frames")) == 16


def test_a_recording_is_taken_up_where_its_ingest_actor_died(tmp_path):
    frames = beacons(3000, 0.02, sf=8)
    on_air(frames).tofile(tmp_path / "air.cf32")
    with Serve(tmp_path, gateway=[{"name": "a", "source": tmp_path / "air.cf32", "rate": "250k"}], **SMALL) as serve:
        serve.until(lambda: serve.reported)
        actors(serve.mark, "IngestActor")[0].kill()
        serve.finish()
        stored = Counter(row["payload"] for row in serve.rows("receptions"))
        assert "died" in serve.err and not serve.rows("gaps") and payloads(serve.reported) == sorted(stored)
    assert set(stored.values()) == {1} and len(stored) > 0.995 * len(frames)
