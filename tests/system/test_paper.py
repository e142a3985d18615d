"""The rivals are serious attempts, and the paper's bench runs."""

import json
import re
from pathlib import Path

import pytest

from bench.captures import in_noise
from bench.paper import __main__ as command
from bench.paper import analytic, contest, experiments
from bench.paper.experiments import Task
from bench.rivals import DEMODULATORS, SYNCHRONISERS, bec, pyramid
from bench.rivals.trace import Trace, decode_plainly
from bench.scenarios import crowd, lone, narrowed, pairs, record
from lzn.pipeline.lora.bit_chain import encode
from lzn.pipeline.records import Channel
from tests.helpers import CAPTURES, needs_captures, payloads

CHANNEL = narrowed(8, ldro=False)


@pytest.fixture(autouse=True)
def without_the_peer(monkeypatch):
    monkeypatch.setattr(contest, "gnuradio_python", lambda: None)


def decoded(frames, found):
    return len(set(payloads(frames)) & set(found))


def test_every_pairing_decodes_clean_frames():
    frames = lone(3, 5, sf=8, snr_db=5)
    tallies = list(contest.contest(Trace(record(frames), CHANNEL), payloads(frames), frames))
    assert len(tallies) == 4 * 6 + 3 and {tally.hits for tally in tallies} == {5}


@needs_captures
@pytest.mark.parametrize("name", ["reticulum", "device_a", "wuxiuting"])
def test_every_pairing_decodes_real_captures(name):
    (capture,) = (capture for capture in CAPTURES if name in capture.path.name)
    channel = Channel(sfs=(capture.sf,), sync_words=(capture.sync_word,), preamble_symbols=8)
    tallies = contest.contest(Trace(in_noise(capture.channel_stream(), 20, 1, 0), channel), capture.payloads)
    assert {tally.hits for tally in tallies} == {len(capture.payloads)}


def test_the_collision_methods_beat_the_plain_receiver_in_collisions():
    frames = crowd(1, 40, 30, sf=8)
    trace = Trace(record(frames), CHANNEL)
    estimates = {name: synchronise(trace) for name, synchronise in SYNCHRONISERS.items()}
    detected = {name: sum(contest.found(frames, own)) for name, own in estimates.items()}
    read = {name: decoded(frames, demodulate(trace, estimates["LZn"])) for name, demodulate in DEMODULATORS.items()}
    assert min(detected[name] for name in ("LZn", "TnB", "CIC")) > 1.5 * detected["OpenLoRa"]
    assert min(read[name] for name in ("TnB", "CIC", "CoRa")) > 1.25 * read["OpenLoRa"]
    plain = decoded(frames, DEMODULATORS["OpenLoRa"](trace, estimates["OpenLoRa"]))
    assert decoded(frames, (payload for _, payload in pyramid.receive(trace))) > plain


def test_block_error_correction_repairs_what_hamming_cannot():
    (frame,), trace = lone(1, 1, sf=8), Trace(record(pairs(1, 2)), CHANNEL)
    bins = (encode(frame.payload, frame.layout) + 1) % 256
    bins[[9, 12, 14]] = 17, 201, 90
    assert decode_plainly(trace, bins) is None and bec.decode(trace, bins)[0] == frame.payload


def test_the_model_agrees_with_monte_carlo_and_with_the_paper():
    tallies = {(t.method, t.metric): t.hits / t.n for t in analytic.one_user(8, -16, 2000, 0)}
    for depth, snr_db in ((1, -11.7), (2, -13.5), (7, -15)):
        assert tallies[f"L={depth}", "model"] == pytest.approx(tallies[f"L={depth}", "simulated"], abs=0.035)  # 3 σ
        assert (
            analytic.success_in_noise(8, snr_db - 0.5, depth) < 0.99 < analytic.success_in_noise(8, snr_db + 0.5, depth)
        )


def test_ffts_are_counted_as_they_run():
    counts = {t.method: t.hits / t.n for t in experiments.ffts(8, 0, 2, 0) if t.metric == "per window"}
    assert counts == pytest.approx({"LZn": 4, "OpenLoRa": 1, "TnB": 1, "CIC": 0, "Pyramid": 16}, rel=0.03)


def test_the_command_writes_its_page_from_the_parts_that_it_finds(tmp_path, monkeypatch):
    """Ray's part is left out here; `--quick` runs it."""
    planned = [Task(experiments.load, 8, 60.0, 12, seed) for seed in (0, 1)] + [
        Task(analytic.one_user, 8, -11.0, 50, 0)
    ]
    (tmp_path / "parts").mkdir()
    tables = [command.run_task(task) for task in planned]
    for task, table in zip(planned, tables, strict=True):
        command.keep(task, table, tmp_path / "parts")
    monkeypatch.setattr(command, "tasks", lambda *_: planned)
    monkeypatch.setattr(command, "ray_session", None)
    command.main(["--out", str(tmp_path)])
    page, rows = (tmp_path / "results.md").read_text(), [row for t in tables for row in t]
    shares = set()
    for method in ("LZn", "TnB"):
        own = [row for row in rows if (row["method"], row["metric"]) == (method, "detected")]
        share = 100 * sum(row["hits"] for row in own) / sum(row["n"] for row in own)
        (shown,) = re.findall(rf"\| {method}, SF8, 60 frames/s, detected \| [^|]* \| ([\d.]+)%", page)
        assert float(shown) == pytest.approx(share, abs=0.5)
        shares.add(share)
    assert len(shares) == 2 and (tmp_path / "load.png").exists()


def test_a_users_own_recording_with_its_truth(cli, capfd):
    assert (
        cli(
            "simulate", "own.cs16", "--rate", "1M", "--sf", "8", "--cr", "4", "--frames", "4", "--sync-word", "0x12"
        ).code
        == 0
    )
    with Path("own.truth.jsonl").open("a") as truth:
        print(json.dumps({"payload": "0badf00d", "sf": 8, "sync_word": 18}), file=truth)
    command.main(["--out", "out", "--recording", "own.cs16", "--truth", "own.truth.jsonl"])
    lines = capfd.readouterr().out.splitlines()
    assert len(lines) == 22 and all(line.endswith("4 of 5") for line in lines if "Pyramid" not in line)
