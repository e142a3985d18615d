"""Sensitivity and collisions, on samples small enough for CI. `python -m bench.reach` has the full figures."""

from dataclasses import replace

import numpy as np
import pytest

import lzn
from bench.impairments import NAMES, impair
from bench.losses import channelised, stages_reached, with_perfect_sync
from bench.scenarios import crowd, lone, mixed, narrowed, pairs, receive, record, score, trial
from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import payloads

SHORT = [replace(frame, payload=frame.payload[: k % 4]) for k, frame in enumerate(crowd(1, 100, 60, sf=8))]


@pytest.mark.parametrize(
    ("frames", "channel", "least"),
    [
        pytest.param(lone(1, 300, sf=8, snr_db=-14), narrowed(8), 0.99, id="SF8 floor"),
        pytest.param(lone(1, 100, sf=10, snr_db=-19.5), narrowed(10), 0.99, id="SF10 floor"),
        pytest.param(lone(2, 100, sf=8, snr_db=-13.5), Channel(), 0.99, id="default flags"),
        pytest.param(lone(3, 100, sf=8, snr_db=-13.5, hardware=False), narrowed(8), 0.99, id="textbook"),
        pytest.param(lone(4, 100, sf=10, snr_db=-19, drift_hz_per_s=300), narrowed(10), 0.99, id="satellite"),
        pytest.param(
            lone(5, 150, sf=10, snr_db=-13, length=4, preamble_symbols=6),
            narrowed(10, preamble_symbols=6),
            0.99,
            id="short preamble",
        ),
        pytest.param(crowd(1, 200, 200, sf=8), narrowed(8), 0.95, id="SF8 crowd"),
        pytest.param(crowd(1, 100, 60, sf=10), narrowed(10), 0.98, id="SF10 crowd"),
        pytest.param(crowd(1, 100, 60, sf=8, has_crc=False), narrowed(8), 0.98, id="no CRC"),
        pytest.param(SHORT, narrowed(8), 0.98, id="0 to 3 bytes"),
        pytest.param(pairs(1, 200), narrowed(8), 0.99, id="pairs"),
        pytest.param(mixed(1, 40), Channel(), 0.95, id="mixed"),
    ],
)
def test_best_reaches_its_figures_without_a_false_frame(frames, channel, least):
    result, _ = trial(frames, channel)
    assert result.share >= least and not result.false


def test_below_the_floor_most_losses_are_in_the_payload_and_few_in_synchronisation():
    frames = lone(1, 100, sf=8, snr_db=-17)
    stream = channelised(record(frames))
    reached = stages_reached(frames, stream)
    assert reached["payload"] > reached["not detected"] + reached["badly synchronised"] > 0
    assert 0.8 < reached["decoded"] / with_perfect_sync(frames, stream) <= 1


@pytest.mark.parametrize(("sf", "snr_db"), [(8, -11.2), (10, -17.2)])
def test_paper_synchronises_at_its_published_floor(sf, snr_db):
    result, _ = trial(lone(1, 100, sf=sf, snr_db=snr_db), narrowed(sf, receiver="paper", detect_only=True))
    assert result.share >= 0.98


@pytest.mark.parametrize("name", NAMES)
def test_best_is_no_worse_than_paper_on_an_impaired_signal(name):
    frames = [replace(frame, snr_db=(-11, 0, 20)[k % 3]) for k, frame in enumerate(lone(1, 24, sf=8))]
    samples = impair(name, record(frames))
    best, paper = (score(frames, receive([samples], [narrowed(8, receiver=r)])[0]) for r in ("best", "paper"))
    assert best.share >= max(paper.share, 0.6) and not best.false


@pytest.mark.parametrize("rate_hz", [250e3, 2.4e6])
def test_a_dc_spike_40_db_over_the_noise_costs_nothing(rate_hz):
    frames = [replace(frame, start_s=frame.start_s + 0.1) for frame in lone(1, 30, sf=8, snr_db=-14)]
    samples = record(frames, rate_hz=rate_hz) + np.complex64(60 - 80j)
    result = score(frames, receive([samples], [narrowed(8)], rate_hz)[0], rate_hz)
    assert result.share == 1 and not result.false


@pytest.mark.parametrize("sf", [7, 12])
def test_a_loud_frame_is_not_taken_for_a_dc_spike(sf):
    loud = Transmission(b"loud", 0.0, sf, snr_db=60)
    frames = [loud, *(replace(f, start_s=f.start_s + loud.stop_s) for f in lone(1, 10, sf=8, snr_db=-14))]
    assert trial(frames, Channel())[0].share == 1


@pytest.mark.parametrize(("sf", "payload"), [(9, b"\x99\xe8\xdcX"), (10, b"\x1d2Hy")])
def test_a_short_frame_whose_padding_looks_like_low_data_rate_mode_decodes(sf, payload):
    assert trial([Transmission(payload, 0.05, sf, cr=4, snr_db=10)], Channel())[0].share == 1


@pytest.mark.parametrize(("cr", "missing", "snr_db"), [(4, 5, -9), (1, 2, 0)])
@pytest.mark.slow
def test_a_frame_whose_last_symbols_are_missing_is_not_guessed_at(cr, missing, snr_db):
    frames = lone(1, 1600, sf=7, snr_db=snr_db, length=4, cr=cr)
    blank = [replace(frame, snr_db=-99) for frame in frames]
    samples, silence = record(frames), record(blank)
    for frame in frames[100:]:  # the first hundred stay whole, to show that these frames can be decoded
        tail = slice(round((frame.stop_s - missing * frame.symbol_s) * 250e3), round(frame.stop_s * 250e3))
        samples[tail] = silence[tail]
    heard = receive([samples], [narrowed(7, keep_bad=True)])[0]
    result = score(frames, [one for one in heard if one.crc == "ok"])
    assert not result.false and sum(result.found[:100]) >= 99
    assert len(heard) > 0.97 * len(frames)  # the cut ones were read, and refused


def test_only_the_frame_underneath_is_marked_recovered():
    frames = [Transmission(b"loud", 0.01, 8, snr_db=20), Transmission(b"faint", 0.02, 8, snr_db=-5, cfo_hz=900)]
    assert {one.payload: one.recovered for one in lzn.decode(record(frames), 250e3)} == {b"loud": False, b"faint": True}


@pytest.mark.parametrize("sf", [7, 10])
def test_a_strong_frame_leaves_no_duplicates(sf):
    frames = lone(1, 1, sf=sf, snr_db=70, has_crc=False)
    offsets = [0, "-200k", "200k", "25k", {"offset": 0, "bw": "250k"}]
    assert payloads(lzn.decode(record(frames, rate_hz=1e6), 1e6, offset=offsets, iq="both")) == payloads(frames)


def test_a_neighbour_35_db_stronger_costs_under_1_db():
    frames = lone(1, 100, sf=8, snr_db=-13.7)  # 1 dB above the 99% point
    loud = lone(2, 105, sf=8, snr_db=21.3, offset_hz=200e3)
    samples = record(frames + [replace(frame, start_s=frame.start_s * 0.95) for frame in loud], rate_hz=1e6)
    result = score(frames, receive([samples], [narrowed(8)], 1e6)[0], 1e6)
    assert result.share >= 0.99 and not result.false


def test_a_hopeless_pile_up_ends_and_invents_nothing():
    frames = [*crowd(1, 600, 4000, sf=8), Transmission(b"after", 0.6, 8)]
    result, _ = trial(frames, narrowed(8))
    assert result.found[-1] and not result.false and np.mean(result.found) < 0.5
