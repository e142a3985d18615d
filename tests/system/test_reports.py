"""lzn says only what was on the air, and its advice name the real cause."""

import json
from pathlib import Path

import numpy as np
import pytest

from bench.captures import FOLDER
from bench.scenarios import lone
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Run
from tests.helpers import beacons, needs_captures, on_air, payloads

STRONG = FOLDER / "strong"
ENTRIES = json.loads((STRONG / "manifest.json").read_text()) if STRONG.is_dir() else []


def advice(result):
    assert result.code == 0
    return [line for line in result.err.splitlines() if "lzn scan" not in line and "compiling" not in line]


@needs_captures
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["file"])
def test_a_strong_capture_gives_its_payloads_and_nothing_else(cli, entry):
    flags = "--rate", "2.4M", "--bw", "500k", "--json", "--keep-bad", "--save-failed", "failed"
    result = cli("decode", STRONG / entry["file"], *flags)
    assert [row["payload"] for row in result.rows] == entry["payloads_hex"] and not list(Path("failed").iterdir())
    assert [line[:29] for line in advice(result)] == ["lzn: 1 frame(s) are cut short"] * (not entry["payloads_hex"])


def decoded(cli, samples, *flags, rate="1M"):
    samples.tofile("air.cf32")
    return cli("decode", "air.cf32", "--rate", rate, "--json", "--save-failed", "failed", *flags)


@pytest.mark.parametrize("snr_db", [15, 40])
def test_frames_of_another_bandwidth_are_not_counted(cli, snr_db):
    frames = lone(1, 2, sf=11, bandwidth_hz=250e3, snr_db=snr_db, cr=1, preamble_symbols=16, sync_word=0x2B)
    result = decoded(cli, on_air(frames, 1e6), "--keep-bad")
    (line,) = advice(result)
    assert "--bw" in line and not result.rows and not list(Path("failed").iterdir())


def test_a_strong_frame_is_not_reported_on_its_neighbours(cli):
    frames = lone(1, 2, sf=9, snr_db=45)
    result = decoded(cli, on_air(frames, 1e6), "--keep-bad", "--iq", "both", "--offset", "-200k,-60k,0,45k,125k")
    assert payloads(result.rows) == payloads(frames) and not advice(result) and not list(Path("failed").iterdir())


@pytest.mark.parametrize(("sf", "ppm", "snr_db"), [(7, 100, 5), (9, -60, 30), (10, 45, 15)])
def test_a_dongle_that_is_far_off_is_told_of_ppm(cli, sf, ppm, snr_db):
    frames = lone(1, 3, sf=sf, snr_db=snr_db, cfo_hz=-868.1 * ppm, clock_ppm=-ppm)
    (line,) = advice(decoded(cli, on_air(frames, 1e6)))
    assert "--ppm auto" in line and "too far off" in line


def test_frames_without_a_header_are_counted_once_each(cli):
    (line,) = advice(decoded(cli, on_air(lone(1, 4, sf=8, snr_db=25, implicit=True), 1e6)))
    assert line.startswith("lzn: 4 frame(s)") and "--implicit" in line


@pytest.mark.parametrize("lost", [37, 1000, 2148])
def test_lost_samples_are_named(cli, lost):
    (frame,) = lone(1, 1, sf=8, snr_db=15, length=40, cr=1)
    samples = np.delete(
        on_air([frame], duration_s=0.5), round((frame.sync_s + 25 * frame.symbol_s) * 250e3) + np.arange(lost)
    )
    (line,) = advice(decoded(cli, samples, rate="250k"))
    assert "samples were lost" in line


@pytest.mark.parametrize("kept_symbols", [5, 14, 30])
def test_a_frame_cut_by_the_end_of_the_file_is_called_that(cli, kept_symbols):
    (frame,) = lone(1, 1, sf=8, snr_db=15, length=100, cr=1)
    samples = on_air([frame])[: round((frame.sync_s + kept_symbols * frame.symbol_s) * 250e3)]
    result = decoded(cli, samples, "--keep-bad", rate="250k")
    (line,) = advice(result)
    assert line.startswith("lzn: 1 frame(s) are cut short") and not result.rows
    stream = GatewayStream("g", ChannelPlan((Channel(),)))
    (failure,) = stream.push(Chunk(Run(250e3), 0, samples)).failures + stream.finish().failures
    assert 0 < failure.reception.snr_db < 16  # taken from the spectra, which understates it


@pytest.mark.parametrize(
    ("flags", "words"), [(("--max-cfo", "40k"), ("31.25k", "--ppm")), (("--ppm", "auto"), ("--center",))]
)
def test_what_cannot_be_honoured_is_refused(cli, flags, words):
    decoded(cli, on_air(beacons(1)), *flags, rate="250k").refused(*words)
