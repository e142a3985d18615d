"""Paths that move, drift or are jammed, on small samples. `python -m bench.paths` has the full figures."""

import json
import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from bench.paths import JAMMERS, by_lzn, contest, fading_crowd, named_scenarios, on_path, tally, under
from bench.random_paths import draw
from bench.scenarios import lone, receive, record, score, trial
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Run
from lzn.pipeline.simulate.interference import pulses
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import on_air, payloads

NAMED = list(named_scenarios(48))


@pytest.mark.parametrize("scenario", NAMED, ids=lambda scenario: scenario.kind)
def test_named_paths(scenario):
    sent, heard = {frame.payload for frame in scenario.frames}, by_lzn(scenario, scenario.samples(), "best")
    assert heard <= sent and len(heard) >= (0.97 if scenario.frames[0].sf == 12 else 0.92) * len(sent)


@pytest.mark.slow
def test_on_random_paths_no_peer_decodes_much_that_best_does_not():
    """Against `paper`, and the other peers where they are installed."""
    scenarios = [draw(seed) for seed in range(50_000, 50_064)]
    total = sum(tally(scenarios, contest(scenarios)).values(), Counter())
    assert total["only a peer"] < 0.01 * total["sent"] and not total["false"]
    assert total["best"] > 0.9 * total["sent"] > total["paper"] > 0.5 * total["sent"]


def test_a_crowd_that_fades():
    result, _ = trial(fading_crowd(2, 200), Channel())
    assert result.share >= 0.9 and not result.false


@pytest.mark.parametrize("label", list(JAMMERS)[1:])
def test_carriers_and_pulses_cost_under_1_db(label):
    result = under(JAMMERS[label], lone(1, 100, sf=8, snr_db=-13.7))  # 1 dB above the 99% point
    assert result.share >= 0.99 and not result.false


def test_carriers_and_pulses_together():
    result = under((*JAMMERS["five carriers at 40 dB"], pulses(40, 1e-5, 300)), lone(1, 50, sf=8, snr_db=-11))
    assert result.share >= 0.98 and not result.false


@pytest.mark.parametrize(("sf", "doppler_hz", "count"), [(9, 40, 40), (12, 12, 12)])
def test_detect_finds_frames_that_fade_at_no_cost_in_false_ones(sf, doppler_hz, count, monkeypatch):
    frames = on_path(lone(1, count, sf=sf, snr_db=0), doppler_hz=doppler_hz)
    samples, channels = record(frames), [Channel(detect_only=True)]
    moving = score(frames, receive([samples], channels)[0])
    monkeypatch.setattr("lzn.pipeline.schedule.attempt._MOVING_LEVEL", math.inf)
    still = score(frames, receive([samples], channels)[0])
    assert moving.share > max(still.share, 0.8) and len(moving.false) <= len(still.false) + 1


def off_by(ppm, count, sf, snr_db=0):
    """Transmitters within 3 ppm, as an SDR at 868.1 MHz with this error hears them."""
    frames = lone(1, count, sf=sf, snr_db=snr_db)
    return [replace(f, cfo_hz=f.cfo_hz / 2 - 868.1 * ppm, clock_ppm=f.clock_ppm / 2 - ppm) for f in frames]


@pytest.mark.parametrize(
    ("ppm", "count", "sf", "snr_db"), [(100, 40, 7, -8), (-100, 3, 12, -20), (58, 12, 9, 20), (0, 12, 8, 0)]
)
def test_ppm_auto_finds_a_cheap_dongles_error_and_loses_no_frame(cli, ppm, count, sf, snr_db):
    frames = off_by(ppm, count, sf, snr_db)
    on_air(frames, 1e6).tofile("air.cf32")
    result = cli("decode", "air.cf32", "--rate", "1M", "--center", "868.1M", "--ppm", "auto", "--json", "--keep-bad")
    assert payloads(result.rows) == payloads(frames) and "frame(s) ha" not in result.err
    assert {(row["frequency_hz"], row["offset_hz"]) for row in result.rows} == {(868.1e6, 0)}
    assert max(abs(row["cfo_hz"]) for row in result.rows) < 6e3
    assert float(re.search(r"([-+][\d.]+) ppm off", result.err)[1]) == pytest.approx(ppm, abs=3)


def test_ppm_auto_hands_over_to_one_channel():
    frames, engines = off_by(70, 40, 7), []

    def engine(rate_hz, channels, start_sample):
        engines.append([channel.sdr_ppm for channel in channels])
        return Receiver(rate_hz, channels, start_sample)

    stream = GatewayStream("g", ChannelPlan((Channel(sfs=(7,), sdr_ppm=None),)), engine)
    chunks = Chunk(Run(500e3, 868.1e6), 0, on_air(frames, 500e3)).split(20_000)
    heard = [one for chunk in chunks for one in stream.push(chunk).receptions] + stream.finish().receptions
    assert payloads(heard) == payloads(frames)
    assert engines == [[-80, -40, 0, 40, 80], [pytest.approx(70, abs=3)]]


def test_simulate_makes_every_path(cli):
    flags = "--fading 10:3 --echo 2:-6 --phase-noise 2 --settle 50 --drift 100:0.5 --gain-step -6 --carrier -20k:20 "
    flags += "--carrier 9k:10 --pulses 30:10:100 --fsk 90k:10 --ook -80k:5:2k:0.5 --clip 40 --ppm 10 --snr 15 --sf 8"
    assert cli("simulate", "air.cs16", *flags.split()).code == 0
    truth = [json.loads(line) for line in Path("air.truth.jsonl").read_text().splitlines()]
    assert {row["path"]["doppler_hz"] for row in truth} == {10}
    assert payloads(cli("decode", "air.cs16", "--json").rows) == payloads(truth)
    assert len(cli("decode", "air.cs16", "--json", "--receiver", "paper").rows) < len(truth)
    cli("simulate", "bad.cs16", "--echo", "2").refused("--echo", "MICROSECONDS:DB")


def test_peaks_that_stray_by_a_bin_give_no_false_frame():
    """Four-byte frames at CR 4/5, with a line width of half a bin."""
    scenario = draw(100_133)
    assert by_lzn(scenario, scenario.samples(), "best") <= {frame.payload for frame in scenario.frames}


def test_a_frame_in_the_next_slot_costs_few_attempts():
    samples = record([Transmission(bytes(40), 0.1, 10, 125e3, preamble_symbols=16, offset_hz=125e3)], rate_hz=500e3)
    receiver = Receiver(500e3, [Channel(sfs=(10,))])
    assert not receiver.push(samples).receptions + receiver.finish().receptions
    assert 1 <= receiver._schedulers[0].attempts <= 8
