"""Crowds that move, networks that overlap, and signals that never decode. The benchmarks have the full figures."""

from dataclasses import replace

import numpy as np
import pytest

import lzn
from bench.crowds import MOVING, OVERLAPPING, Traffic, covered, long_fast, meshcore
from bench.nuisances import NUISANCES, RATE_HZ, ordinary_frames
from bench.scenarios import lone, receive, record, score
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Channel
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import on_air, payloads


@pytest.mark.parametrize(("label", "count"), list(zip(MOVING, (60, 15, 24), strict=True)))
def test_crowds_that_fade(label, count):
    result, _ = MOVING[label](3, count).receive()
    assert result.share >= 0.9 and not result.false


def test_a_colliders_remains_are_not_taken_for_a_symbol_in_a_deep_fade():
    frames = MOVING["SF12, 2 frames/s, -5 to 10 dB, fading at 1 Hz"](1, 1000).wanted
    traffic = Traffic([replace(one, start_s=one.start_s - 483) for one in frames if 483 < one.start_s < 486])
    result, _ = traffic.receive()
    assert result.share == 1 and not result.false


@pytest.mark.parametrize("label", OVERLAPPING)
def test_frames_under_another_network(label):
    result, _ = OVERLAPPING[label](3, 5).receive()
    assert result.share == 1 and not result.false


def test_the_second_pass_does_not_depend_on_how_samples_arrive_and_reports_no_failure_of_what_it_decodes():
    traffic = covered(1, 3, meshcore(20, -6), long_fast(30, 25))
    samples, results = record([*traffic.wanted, *traffic.others], rate_hz=traffic.rate_hz), []
    for size in (7001, len(samples)):
        receiver, heard, failures = Receiver(traffic.rate_hz, [traffic.channel]), [], []
        for first in [*range(0, len(samples), size), None]:
            settled = receiver.settled
            batch = receiver.finish() if first is None else receiver.push(samples[first : first + size])
            assert all(one.sync_sample > settled for one in batch.receptions)
            heard, failures = heard + batch.receptions, failures + batch.failures
        assert payloads(heard) == payloads(traffic.wanted) and not [one for one in failures if one.is_frame]
        results.append(heard)
    assert results[0] == results[1]


def test_a_strong_frame_of_the_second_pass_has_its_true_power():
    frames = lone(1, 4, sf=7, snr_db=8, length=40)
    other = Transmission(bytes(30), sf=12, offset_hz=62.5e3, snr_db=35)
    heard, _ = receive([record([*frames, other], rate_hz=500e3)], [Channel(sfs=(7,))], 500e3)
    alone, _ = receive([record(frames, rate_hz=500e3)], [Channel(sfs=(7,))], 500e3)
    assert payloads(heard) == payloads(frames)
    assert np.allclose([one.power_dbfs for one in heard], [one.power_dbfs for one in alone], atol=2.5)


@pytest.mark.parametrize("label", [label for label in NUISANCES if "clipping" not in label])
def test_a_nuisance_costs_a_bounded_number_of_attempts_and_no_frame(label):
    receiver = Receiver(RATE_HZ, [Channel()])
    heard = receiver.push(NUISANCES[label](0)).receptions + receiver.finish().receptions
    assert payloads(heard) == payloads(ordinary_frames(0)) and receiver._schedulers[0].attempts < 1000


@pytest.mark.parametrize(("cfo_hz", "flags"), [(45e3, ()), (33e3, ()), (9e3, ("--max-cfo", "6k"))])
def test_a_frame_too_far_off_gives_advice_and_a_failure_though_others_decode(cli, cfo_hz, flags):
    near, far = lone(1, 2, sf=10, snr_db=15)
    on_air([near, replace(far, cfo_hz=cfo_hz)], 500e3).tofile("air.cf32")
    result = cli("decode", "air.cf32", "--rate", "500k", "--json", "--out", "store", *flags)
    assert payloads(result.rows) == [near.payload] and "too far off the channel" in result.err
    assert "off frequency" in {row["reason"] for row in cli("query", "store", "FROM failures", "--json").rows}


@pytest.mark.parametrize(("sf", "snr_db", "count"), [(7, 10, 20), (7, 45, 20), (9, 25, 10), (12, 25, 3)])
def test_detect_finds_nothing_inside_a_strong_frame(sf, snr_db, count):
    frames = lone(1, count, sf=sf, snr_db=snr_db, length=40)
    result = score(frames, receive([record(frames)], [Channel(detect_only=True)])[0])
    assert result.share == 1 and not result.false


def test_scan_finds_a_channel_whose_preamble_ends_with_a_far_louder_one(cli):
    loud = Transmission(b"loud", 0.05, 8, offset_hz=-200e3, snr_db=35)
    on_air([loud, replace(loud, payload=b"soft", offset_hz=300e3, snr_db=5)], 1e6).tofile("air.cf32")
    assert [row["offset_hz"] for row in cli("scan", "air.cf32", "--rate", "1M", "--json").rows] == [-200e3, 300e3]


def test_ppm_auto_does_not_take_a_pass_for_the_dongles_error(cli):
    frames = [replace(one, cfo_hz=9e3 - 300 * k, clock_ppm=0) for k, one in enumerate(lone(1, 14, sf=8))]
    on_air(frames, 500e3).tofile("air.cf32")
    result = cli("decode", "air.cf32", "--rate", "500k", "--center", "437M", "--ppm", "auto", "--json")
    assert payloads(result.rows) == payloads(frames) and "satellite" in result.err and "--ppm" not in result.err
    assert result.rows[-1]["cfo_hz"] == pytest.approx(frames[-1].cfo_hz, abs=20)


def test_the_remains_of_noiseless_frames_do_not_use_up_the_work_for_the_next():
    perfect = {"hardware": False, "cfo_hz": 0.0, "clock_ppm": 0.0, "phase_turns": 0.0, "snr_db": 140}
    frames = lone(1, 4, sf=10, cr=1, length=17, implicit=True, sync_word=0x12, **perfect)
    heard = lzn.decode(record(frames) * 1e-7, 250e3, sf=10, implicit="17:1")
    assert [one.payload for one in heard] == [one.payload for one in frames]
