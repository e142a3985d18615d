"""`lzn serve` with real Ray and real sockets, judged against the list of frames sent."""

import os
import shutil
import signal
import socket
import subprocess
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zmq

import lzn
from bench.scenarios import crowd, lone, record
from lzn.pipeline.simulate.fleet import antenna_air
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import CAPTURES, LZN, START, beacons, free_address, free_port, needs_captures, on_air, payloads
from tests.page import ask
from tests.service import Offline, Sender, Serve, actors, kill_all, marked, toml
from tests.sinks.test_payloads import KEYS_FILE, TEST

RADIO = {"sf": "7-8"}


def hexed(rows):
    return sorted(row["payload"].hex() if isinstance(row["payload"], bytes) else row["payload"] for row in rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[output\n", ["not TOML"]),
        ("a = " + "[" * 5000, ["TOML"]),
        (f"[merge]\nclock_uncertainty = {'9' * 400}", ["clock_uncertainty"]),
        (f"[cluster]\nworkers = 0x{'f' * 9000}", ["workers"]),
        ("[radio]\nstart = 0001-01-01T00:00:00+23:00", ["year"]),
        (toml(gateway=[{"name": "a", "source": "tcp://127.0.0.1:1"}]), ["[output]"]),
        (toml(output={"path": "x"}), ["[[gateway]]"]),
        (toml(output={"path": "x"}, radio={"syncword": "0x34"}), ["'syncword'", "'sync_word'"]),
        (toml(output={"path": "x"}, gateway={"name": "a"}), ["double brackets"]),
        (toml(output={"path": "x"}, gateway=[{"name": "a", "source": "tcp://127.0.0.1:1"}] * 2), ["two gateways"]),
        (toml(output={"path": "x"}, gateway=[{"name": "a", "source": "tcp://127.0.0.1"}]), ["HOST:PORT"]),
        (
            toml(output={"path": "x"}, gateway=[{"name": "a", "source": "tcp://127.0.0.1:1", "format": "cf32"}]),
            ["rate"],
        ),
        (
            toml(
                output={"path": "x"},
                gateway=[
                    {
                        "name": "a",
                        "source": "tcp://127.0.0.1:1",
                        "format": "cf32",
                        "rate": "1M",
                        "center": "868M",
                        "channel": ["870M"],
                    }
                ],
            ),
            ["outside"],
        ),
        (toml(output={"path": "a.toml/x"}, gateway=[{"name": "a", "source": "tcp://127.0.0.1:1"}]), ["cannot write"]),
        (toml(output={"path": "x"}, listen={"address": "tcp://127.0.0.1:1", "secret_key": "none"}), ["keygen"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_bad_config_is_refused_before_any_work(cli, text, words):
    Path("a.toml").write_text(text, encoding="utf-8-sig")
    cli("serve", "a.toml").refused(*words)
    cli("serve", "a.toml", "--check").refused(*words)


def test_checking_a_config_writes_and_binds_nothing(cli):
    with socket.create_server(("127.0.0.1", 0)) as running:
        port = running.getsockname()[1]
        tables = {"output": {"path": "store", "metrics": str(port)}, "listen": {"address": f"tcp://127.0.0.1:{port}"}}
        Path("a.toml").write_text(toml(**tables))
        result = cli("serve", "a.toml", "--check")
    assert result.code == 0 and "is sound" in result.err and not Path("store").exists()


@needs_captures
def test_real_captures_go_from_gateways_to_parquet(tmp_path):
    """One `lzn gateway` after another, each with a rate and a format of its own."""
    real, addresses = [capture for capture in CAPTURES if capture.real], {0: free_address(), 100_000: free_address()}
    tables = [{"name": str(offset), "source": address, "offset": offset} for offset, address in addresses.items()]
    with Serve(tmp_path, gateway=tables, cluster={"workers": 1}, merge={"combine": False}) as serve:
        sent = []
        for capture in real:
            flags = ["--rate", str(capture.rate_hz), "--bind", addresses[capture.offset_hz]]
            subprocess.run([*LZN, "gateway", capture.path, *flags], check=True, timeout=240)
            sent.extend(capture.payloads)
            serve.until(lambda: len(serve.reported) >= len(sent), "the last frame waits for no more samples")
        serve.interrupt()
        assert sorted(row["payload"] for row in serve.rows("receptions")) == sorted(sent)


def test_gateways_are_merged_and_combined_and_match_decode(tmp_path):
    """Bare samples in messages of odd sizes, with clocks 1.7 s apart."""
    busy = [replace(frame, start_s=frame.start_s + 0.05) for frame in crowd(1, 40, 60, sf=8)]
    again = [Transmission(b"again", 1.2 + k) for k in range(3)]
    faint = [replace(frame, start_s=frame.start_s + 3.5) for frame in lone(2, 10, sf=8, snr_db=-17.5)]
    heard_by = {"a": busy[:30] + again, "b": busy[10:] + again[1:], "c": busy[::2] + again[:2]}
    senders, streams, tables = [Sender(name) for name in heard_by], {}, []
    for seed, (sender, error_s) in enumerate(zip(senders, (1.0, 1.8, 0.1), strict=True)):
        streams[sender.name] = record(heard_by[sender.name] + faint, seed)
        start = f"2026-01-01T00:00:0{error_s}Z"
        tables.append(sender.table | {"format": "cf32", "rate": "250k", "center": "868.1M", "start": start})
    with Serve(tmp_path, "--idle-exit", "4", radio=RADIO, gateway=tables) as serve:
        for sender in senders:
            assert sender.socket.poll(240_000, zmq.POLLOUT)
        for sender, size in zip(senders, (8 * 4096, 100_003, 10**8), strict=True):
            raw = streams[sender.name].tobytes()
            for first in range(0, len(raw), size):
                sender.socket.send(raw[first : first + size])
        serve.finish()
        frames, receptions = serve.rows("frames"), serve.rows("receptions")
    expected = Counter((f.payload, tuple(name for name, own in heard_by.items() if f in own)) for f in busy + again)
    weak = [row for row in frames if row["payload"] in payloads(faint)]
    assert Counter((row["payload"], tuple(row["gateways"])) for row in frames if row not in weak) == expected
    assert len({row["payload"] for row in weak}) == len(weak) >= 7 and any(row["combined"] for row in weak)
    assert Counter(row["frame_id"] for row in receptions) == {row["frame_id"]: len(row["gateways"]) for row in frames}
    for name, samples in streams.items():
        alone = [
            (row["sample"], row["payload"]) for row in receptions if row["gateway"] == name and not row["combined"]
        ]
        assert sorted(alone) == [(one.sample, one.payload) for one in lzn.decode(samples, 250e3, **RADIO)]


@pytest.mark.slow
def test_any_actor_may_be_killed(tmp_path):
    sender, other = Sender("a"), Sender("b")
    with Serve(
        tmp_path, radio=RADIO, gateway=[sender.table, other.table], cluster={"workers": 1}, merge={"combine": False}
    ) as serve:

        def caught_up():
            serve.until(
                lambda: {bytes.fromhex(row["payload"]) for row in serve.reported} >= set(sender.sent),
                "all are reported",
            )

        sender.send(sender.frames("first"))
        caught_up()
        for kind in ("CoarseActor", "FrameActor"):
            samples, before = sender.frames(kind, 16), len(serve.reported)
            sender.send(samples[:150_000])
            serve.until(lambda before=before: len(serve.reported) > before)
            (victim,) = actors(serve.mark, kind)
            victim.kill()
            sender.send(samples[150_000:])
            caught_up()
        other.socket.send(b"garbage")
        other.send(other.frames("first"))  # late
        serve.until(
            lambda: serve.metric("frames_total", "b") == 8 and serve.metric("rejected_messages_total", "b") == 1
        )
        for victim in actors(serve.mark, "IngestActor"):
            victim.kill()
        serve.until(lambda: serve.metric("restarts_total", "a") == 1)
        sender.position += 500_000
        sender.send(sender.frames("after the gap"))
        caught_up()
        serve.until(lambda: len(serve.rows("frames")) == len(sender.sent), "rows are queryable while it runs")
        serve.interrupt()
        serve.assert_balanced(sender, other)
        frames, (gap, unfinished) = serve.rows("frames"), sorted(serve.rows("gaps"), key=lambda row: row["gateway"])
        assert (
            hexed(serve.reported)
            == hexed(serve.rows("receptions"))
            == sorted(p.hex() for p in [*sender.sent, *other.sent])
        )
    # A covered preamble has no certain first symbol, so times are compared at the downchirps.
    times = {r["payload"]: (r["time"] - START).total_seconds() + (r["preamble_symbols"] - 8) * 2.048e-3 for r in frames}
    assert times == pytest.approx(sender.sent, abs=1e-4)
    assert {row["payload"] for row in frames if row["gateways"] == ["a", "b"]} == set(other.sent)
    assert (gap["gateway"], gap["cause"]) == ("a", "restart") and 2 <= gap["duration_s"] < 3.5
    assert (unfinished["gateway"], unfinished["cause"]) == ("b", "stopped") and unfinished["duration_s"] <= 0.88


@pytest.mark.slow
def test_the_whole_service_may_be_killed_and_the_disk_may_vanish(tmp_path):
    sender = Sender("a")
    tables = {"radio": RADIO, "gateway": [sender.table], "cluster": {"workers": 1}}
    samples = sender.frames("before")
    with Serve(tmp_path, **tables) as serve:
        sender.send(samples)
        serve.until(lambda: len(serve.reported) == 8)
        serve.process.kill()
        kill_all(serve.mark)
        assert len(serve.rows("frames")) <= 8
    with Serve(tmp_path, **tables) as serve:
        serve.until(lambda: "ready" in serve.err)
        assert sorted(row["payload"] for row in serve.rows("frames")) == sorted(sender.sent)
        sender.position = 0
        sender.send(samples)
        sender.send(sender.frames("after"))
        serve.until(lambda: len(serve.rows("receptions")) == 16)
        assert len(serve.reported) == 8 and len(serve.rows("frames")) == 16
        shutil.move(serve.store, tmp_path / "elsewhere")
        sender.send(sender.frames("nowhere"))
        serve.finish(code=2)
        assert "cannot write to" in serve.err.splitlines()[-1] and len(serve.reported) == 8


@pytest.mark.slow
def test_gateways_dial_in_with_keys_and_a_flood_is_shed_without_harm_to_its_neighbour(cli, tmp_path):
    for name in ("server", "roof", "stranger"):
        assert cli("keygen", name).code == 0
    cli("keygen", "roof").refused("exists")
    assert Path("roof.key_secret").stat().st_mode & 0o077 == 0
    Path("allowed").mkdir()
    on_air(beacons(3), duration_s=1).tofile("a.cf32")
    address, flood = free_address(), Sender("flood", zmq.XPUB)
    calm = Sender("calm", zmq.XPUB)
    listen = {"address": address, "secret_key": "server.key_secret", "allowed_keys": "allowed"}

    def dial(name):
        keys = ["--secret-key", f"{name}.key_secret", "--server-key", "server.key"]
        return subprocess.Popen(
            [
                *LZN,
                "gateway",
                "a.cf32",
                "--rate",
                "250k",
                "--name",
                "impostor",
                "--connect",
                address,
                *keys,
                "--spool",
                name,
            ]
        )

    with Serve(
        tmp_path, radio=RADIO, listen=listen, gateway=[flood.table, calm.table], cluster={"workers": 1, "queue_mib": 4}
    ) as serve:
        serve.until(lambda: "ready" in serve.err)
        listening = {c.laddr.ip for p in marked(serve.mark) for c in p.net_connections("tcp") if c.status == "LISTEN"}
        assert listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        with dial("stranger") as stranger:
            serve.until(lambda: serve.metric("listener_refused_total") > 0)
            stranger.kill()
        shutil.copy("roof.key", "allowed")
        for _ in range(2):
            assert dial("roof").wait(120) == 0
        serve.until(lambda: serve.metric("frames_total", "roof") == 6)

        flood.socket.recv()
        crowded = record(crowd(1, 100, 100, sf=8))
        calm.socket.recv()
        assert len(actors(serve.mark, "IngestActor")) == 1

        def flood_beside_the_calm_one():
            flood.send(crowded, 0.002)
            flood.socket.send(b"rubbish" * 100)
            calm.send(calm.frames(f"calm {calm.position}", 1))
            return serve.metric("shed_seconds_total", "flood") > 4

        serve.until(flood_beside_the_calm_one, "shedding")
        assert serve.metric("lag_seconds", "flood") < 2.3  # 4 MiB
        serve.until(
            lambda: (
                serve.metric("samples_total", "flood") == flood.position and not serve.metric("lag_seconds", "flood")
            )
        )
        flood.send(np.zeros(100_000, np.complex64))
        flood.send(flood.frames("calm again"), 0.05)
        calm.send(np.zeros(100_000, np.complex64))
        serve.until(lambda: {*flood.sent, *calm.sent} <= set(payloads(serve.reported)), "it recovers")
        serve.interrupt()
        assert {(row["gateway"], row["cause"]) for row in serve.rows("gaps")} == {
            ("roof", "restart"),
            ("flood", "shed"),
        }
        serve.assert_balanced(flood, calm)
        assert {row["gateway"] for row in serve.reported} == {"roof", "flood", "calm"}


def test_the_demo(tmp_path, tmp_path_factory):
    offline = Offline(tmp_path_factory.mktemp("home"))
    environment = os.environ | offline.environment
    done = subprocess.run([*LZN, "demo"], capture_output=True, text=True, cwd=tmp_path, env=environment, timeout=400)
    offline.assert_kept_to_itself()
    assert done.returncode == 0 and "24 frames stored of 24 sent" in done.stdout and "mast,roof,shed" in done.stdout
    assert not list(tmp_path.iterdir())
    assert 'No gateway could decode "far away' in done.stdout and "anyone on the ridge?" in done.stdout


@pytest.mark.slow
def test_a_fleet_with_antennas_keys_and_a_page_outlives_its_cooperation_actor(tmp_path):
    senders, port, keys = [Sender(name) for name in "ab"], free_port(), tmp_path / "keys.toml"
    keys.write_text("")
    output = {"web": str(port), "keys": keys}
    with Serve(tmp_path, more=output, radio={"sf": 8}, gateway=[one.table for one in senders]) as serve:

        def send(seed, *senders):
            """One that each hears, and then some that take all their antennas."""
            frames = [Transmission(bytes.fromhex(TEST), 0.02, 8, snr_db=0, cfo_hz=seed)]
            frames += [replace(one, start_s=one.start_s + 0.3) for one in lone(seed, 6, sf=8, snr_db=-19.5)]
            for index, sender in enumerate(senders):
                sender.send(0.1 * np.concatenate(list(antenna_air(frames, 2, 250e3, 6, 10 * seed + index))))
            return lambda: len(set(payloads(serve.reported)) & set(payloads(frames[1:]))) >= 5

        serve.until(send(1, *senders), "faint frames are combined")
        keys.write_text(KEYS_FILE)
        serve.process.send_signal(signal.SIGHUP)
        actors(serve.mark, "CooperationActor")[0].kill()
        serve.until(lambda: "cooperation actor has died" in serve.err and "reloaded" in serve.err)
        serve.until(send(2, *senders), "and again")
        send(3, senders[0])  # the other has gone silent
        texts = [None] * 2 + ["test"] * 3  # the keys came after the first turn
        serve.until(lambda: [row["text"] for row in serve.reported if row["payload"] == TEST] == texts)
        shown, overview = ask(port, "state", draws=1), ask(port, "api/overview", span="all")
        serve.interrupt()
    assert [(one["gateway"], bool(one["rows"])) for one in shown["waterfalls"]] == [("a", True), ("b", True)]
    assert overview["totals"]["gained"] >= 10 and "restart for" not in serve.err
