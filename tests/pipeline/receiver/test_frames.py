"""Kinds of frame, hostile input, and what is reported about each frame."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lzn
from bench.scenarios import crowd, receive, record
from lzn.pipeline.lora import bit_chain as coding
from lzn.pipeline.records import Channel
from lzn.pipeline.schedule import scheduler
from lzn.pipeline.simulate import transmitter as simulate
from lzn.pipeline.simulate.transmitter import Transmission, air
from tests.helpers import beacons, on_air, payloads

LONG = bytes(range(255))
BOTH = pytest.mark.parametrize("receiver", ["best", "paper"])


def heard_alone(frame, rate_hz=250e3, **flags):
    (heard,) = lzn.decode(on_air([frame], rate_hz), rate_hz, **flags)
    assert heard.payload == frame.payload and heard.sf == frame.sf
    return heard


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sf", range(7, 13))
def test_255_bytes_with_a_bad_clock_and_an_unrelated_offset(sf, sign):
    heard = heard_alone(Transmission(LONG, 0.01, sf, snr_db=0, clock_ppm=40 * sign, cfo_hz=-31e3 * sign))
    assert heard.clock_ppm == pytest.approx(40 * sign, abs=2) and heard.cfo_hz == pytest.approx(-31e3 * sign, abs=20)


@BOTH
@pytest.mark.parametrize(
    "fields",
    [
        {"sf": 11, "sync_word": 0x2B, "signed_sync": True},
        {"sf": 11, "sync_word": 0x2B, "signed_sync": False},
        {"sf": 12, "ldro": False},
        {"sf": 10, "ldro": True},
        {"preamble_symbols": 6},
        {"preamble_symbols": 300},
        {"start_s": 0.0},
        {"sync_word": 0x00, "preamble_symbols": 10},
        {"sync_word": 0xF1, "sf": 9},
        {"hardware": False, "cr": 3},
        {"has_crc": False, "cr": 2},
        {"sf": 10, "payload": LONG, "clock_ppm": -20, "cfo_hz": -17e3},
        *({"payload": b"abc"[:length]} for length in range(4)),
    ],
    ids=lambda fields: " ".join(f"{key}={value}"[:20] for key, value in fields.items()),
)
def test_frames_that_other_receivers_lose(fields, receiver):
    frame = Transmission(**({"payload": b"lost elsewhere", "start_s": 0.013, "cfo_hz": 2100.0} | fields))
    heard = heard_alone(frame, receiver=receiver)
    assert (heard.sync_word, heard.cr, heard.crc) == (frame.sync_word, frame.cr, "ok" if frame.has_crc else "none")
    assert (heard.ldro, heard.preamble_symbols) == (frame.layout.ldro, frame.preamble_symbols)
    assert heard.sample == pytest.approx(frame.start_s * 250e3, abs=0.5)
    assert heard.airtime_s == pytest.approx(frame.stop_s - frame.start_s, rel=1e-3)


@pytest.mark.parametrize(
    ("fields", "rate_hz", "flags"),
    [
        ({}, 994_065, {}),
        ({}, 125e3, {}),
        ({"offset_hz": -700e3}, 2.4e6, {"center": "868.8M", "channel": "868.1M"}),
        ({"offset_hz": 4e6}, 10e6, {"offset": "4M"}),
        ({"bandwidth_hz": 500e3 / 12}, 256e3, {"bw": "41.7k"}),
        ({"bandwidth_hz": 7812.5}, 48e3, {"bw": "7.8k", "sf": 7}),
        ({"bandwidth_hz": 500e3}, 2.048e6, {"bw": "500k"}),
        ({"inverted": True}, 250e3, {"iq": "both"}),
        ({"implicit": True, "cr": 2}, 250e3, {"implicit": "5:2"}),
        ({"implicit": True, "has_crc": False}, 250e3, {"implicit": "5:1:nocrc"}),
        ({"sf": 5, "preamble_symbols": 12, "sync_word": 0x12}, 250e3, {"sf": "5-12"}),
        ({"sf": 6, "preamble_symbols": 12}, 250e3, {"sf": 6}),
        ({"sf": 6, "implicit": True, "sx127x": True}, 250e3, {"sf": 6, "implicit": "5:1"}),
        ({"sf": 11, "bandwidth_hz": 250e3, "sync_word": 0x2B, "preamble_symbols": 16}, 1e6, {"preset": "LONG_FAST"}),
    ],
    ids=str,
)
def test_rates_channels_and_modes(fields, rate_hz, flags):
    frame = Transmission(b"hello", 0.02, cfo_hz=700, **fields)
    heard = heard_alone(frame, rate_hz, **flags)
    assert heard.sync_sample / rate_hz == pytest.approx(frame.sync_s, abs=0.2 / frame.bandwidth_hz)
    assert heard.cfo_hz == pytest.approx(700, abs=0.05 / frame.symbol_s)
    assert (heard.inverted, heard.offset_hz) == (frame.inverted, frame.offset_hz)


def test_ppm_corrects_the_tuning():
    frame = Transmission(b"hello", 0.02, cfo_hz=-868.1 * 60, clock_ppm=-60)
    heard = heard_alone(frame, 1e6, center="868.1M", ppm=60)
    assert abs(heard.cfo_hz) < 50


@BOTH
@pytest.mark.parametrize("snr_db", [-15, -5, 5, 15])
def test_snr_is_within_1_db(snr_db, receiver):
    frames = beacons(3, 0.4, sf=10, snr_db=snr_db)
    heard = lzn.decode(on_air(frames, 1e6), 1e6, sf=10, receiver=receiver, rssi_offset=-20)
    assert [one.snr_db for one in heard] == pytest.approx([snr_db] * 3, abs=1)
    assert heard[0].rssi_dbm == pytest.approx(10 * np.log10(2e-3 / 8) + snr_db - 20, abs=1)


def test_mixed_bandwidths_share_one_stream():
    frames = [
        Transmission(b"narrow", 0.01, 9, offset_hz=-300e3),
        Transmission(b"wide", 0.02, 8, 500e3, offset_hz=400e3),
    ]
    heard = lzn.decode(on_air(frames, 2.048e6), 2.048e6, offset=["-300k", {"offset": "400k", "bw": "500k"}])
    assert payloads(heard) == payloads(frames)


def test_ten_minutes_of_noise_give_nothing():
    assert receive(air([], 250e3, 600, 1), [Channel()])[0] == []


@BOTH
@pytest.mark.parametrize("kind", ["zeros", "carrier", "dc", "nan", "inf", "huge", "empty"])
def test_signals_that_are_no_frames(kind, receiver):
    n = np.arange(500_000)
    samples = {"carrier": np.exp(0.37j * n), "empty": n[:0] * 1j}.get(kind)
    if samples is None:
        samples = np.full(len(n), {"zeros": 0, "dc": 1, "nan": np.nan, "inf": np.inf, "huge": 3e38}[kind], complex)
    assert lzn.decode(samples, 250e3, receiver=receiver) == []


@BOTH
def test_frames_on_both_sides_of_bad_samples_survive(receiver):
    frames = beacons(2)
    samples = on_air(frames)
    samples[18_000:24_000], samples[24_000:31_000:3] = np.nan, complex(np.inf, 1e30)
    assert payloads(lzn.decode(samples, 250e3, receiver=receiver)) == payloads(frames)


CROWD = crowd(3, 25, 80, sf=8)


@settings(max_examples=8)
@given(st.lists(st.integers(1, 60_000), min_size=1, max_size=4).filter(lambda sizes: sum(sizes) > 4000))
def test_the_result_does_not_depend_on_how_samples_are_cut(sizes):
    samples, channels = record(CROWD, rate_hz=300e3), [Channel(sfs=(7, 8))]
    cuts = np.cumsum(np.resize(sizes, 400))
    whole = receive([samples], channels, 300e3)[0]
    assert payloads(whole) == payloads(CROWD)
    assert receive(np.split(samples, cuts[cuts < len(samples)]), channels, 300e3)[0] == whole


def test_memory_stays_flat_as_a_file_grows_tenfold(tmp_path):
    second, peaks = on_air(beacons(2), duration_s=2).tobytes(), []
    for repeats in (3, 3, 30):  # the first run fills caches
        (tmp_path / "long.cf32").write_bytes(second * repeats)
        tracemalloc.start()
        assert len(lzn.decode(tmp_path / "long.cf32", 250e3)) == 2 * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1] < len(second) * 30


def test_a_damaged_payload_is_only_shown_when_asked_for(cli, monkeypatch):
    def damaged(payload, layout):
        return np.concatenate([coding.encode(payload, layout)[:13], coding.encode(payload[::-1], layout)[13:]])

    monkeypatch.setattr(simulate, "encode", damaged)
    on_air(beacons(1, label=b"a longer frame")).tofile("bad.cf32")
    result = cli("decode", "bad.cf32", "--rate", "250k", "--save-failed", "failed")
    assert result.rows == [] and "--keep-bad" in result.err
    (saved,) = cli("decode", *map(str, Path("failed").glob("*-meta")), "--keep-bad", "--json").rows
    assert saved["crc"] == "bad" and saved["length"] == 16


def test_a_wake_up_preamble_raises_few_attempts_and_hides_no_frame(monkeypatch):
    wake_up = Transmission(b"wake", 0.02, 7, 500e3, preamble_symbols=3906, clock_ppm=20, snr_db=15)
    frames, attempts = [wake_up, Transmission(b"under", 0.3, 10, 500e3, snr_db=-8)], []
    steps = scheduler.still_steps
    monkeypatch.setattr(scheduler, "still_steps", lambda *given: attempts.append(1) or steps(*given))
    assert payloads(lzn.decode(on_air(frames, 1e6), 1e6, bw="500k")) == payloads(frames) and len(attempts) < 100
