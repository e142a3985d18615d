"""The functions for research: `detail`, `detect` and `simulate`."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lzn
from bench.scenarios import record
from lzn.pipeline.lora.bit_chain import encode
from lzn.pipeline.simulate.path import RadioPath
from lzn.pipeline.simulate.transmitter import Transmission


def test_the_names_are_listed_before_anything_heavy_is_loaded():
    code = "import lzn, sys; print(*(n for n in dir(lzn) if n[0] != '_'), 'numpy' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.split() == [*lzn.__all__, "False"]
    assert all(getattr(lzn, name).__doc__ for name in lzn.__all__)


@pytest.mark.parametrize("antennas", [1, 2])
def test_simulate_gives_what_the_command_writes(cli, antennas):
    flags = ("--seed=3", "--frames=4", "--snr=0:5", "--fading=4", "--echo=4:-3", "--sf=7,8", f"--antennas={antennas}")
    assert cli("simulate", "air.cf32", "--rate=500k", *flags).code == 0
    samples, truth = lzn.simulate(
        500e3, 3, frames=4, snr=(0, 5), fading=4, echo=[(4, -3)], sf=[7, 8], antennas=antennas, no_crc=False
    )
    np.testing.assert_array_equal(samples.T.ravel(), np.fromfile("air.cf32", np.complex64))
    written = [json.loads(line) for line in Path("air.truth.jsonl").read_text().splitlines()]
    assert [(one.payload.hex(), one.sample) for one in truth] == [(row["payload"], row["sample"]) for row in written]
    assert [(one.payload, one.crc) for one in lzn.decode(samples, 500e3)] == [(one.payload, "ok") for one in truth]


@pytest.mark.parametrize(
    "flags", [{"snr": (1, 2, 3)}, {"gateways": 2}, {"fading": "fast"}, {"payload": 1.5}, {"frames": 2000, "sf": 12}]
)
def test_simulate_refuses_bad_flags(flags):
    with pytest.raises(lzn.InputError):
        lzn.simulate(**flags)


def test_detect_gives_what_the_command_prints(cli):
    samples, truth = lzn.simulate(frames=3, payload=b"hello")
    samples.tofile("air.cf32")
    printed = [json.loads(line) for line in cli("detect", "air.cf32", "--rate=250k", "--json").out.splitlines()]
    found = lzn.detect(samples, 250e3)
    assert [(one.sample, one.cfo_hz, one.payload) for one in found] == [
        (r["sample"], r["cfo_hz"], None) for r in printed
    ]
    np.testing.assert_allclose([one.sync_sample for one in found], [one.sync_sample for one in truth], atol=0.5)


@pytest.mark.parametrize("receiver", ["best", "paper"])
@pytest.mark.parametrize("fields", [{}, {"hardware": False}, {"inverted": True}], ids=str)
def test_detail_holds_the_symbols_the_level_and_the_carrier_that_were_sent(receiver, fields):
    frame = Transmission(bytes(range(40)), 0.02, sf=8, snr_db=10, cfo_hz=3000, **fields)
    samples, flags = record([frame]), {"receiver": receiver, "iq": "both"}
    (heard,), (plain,) = (lzn.decode(samples, 250e3, detail=wanted, **flags) for wanted in (True, False))
    assert heard == plain and plain.detail is None
    detail, sent = heard.detail, (encode(frame.payload, frame.layout) + 1) % 256
    assert detail.symbols.tolist() == detail.log_likelihoods.argmax(axis=1).tolist() == sent.tolist()
    assert detail.log_likelihoods.shape == (len(sent), 256) and np.isfinite(detail.log_likelihoods).all()
    np.testing.assert_allclose(np.abs(detail.gains), np.sqrt(5), rtol=0.1)  # 10 dB over half of the noise
    assert np.abs(np.angle(detail.gains[1:] / detail.gains[:-1])).max() < 0.5
    np.testing.assert_allclose(detail.cfo_hz, 3000, atol=30)


def test_detail_follows_a_step_in_level_and_a_drift():
    frame = Transmission(bytes(60), 0.02, sf=9, snr_db=20, drift_hz_per_s=200, path=RadioPath(gain_step_db=-12))
    detail = lzn.decode(record([frame]), 250e3, detail=True)[0].detail
    assert 20 * np.log10(abs(detail.gains[-3] / detail.gains[2])) == pytest.approx(-12, abs=1)
    times_s = frame.symbol_s * np.arange(len(detail.cfo_hz))
    assert np.polyfit(times_s, detail.cfo_hz, 1)[0] == pytest.approx(200, rel=0.15)


def test_decode_says_when_it_combines_recordings(cli):
    for name in "ab":
        lzn.simulate(frames=1)[0].tofile(f"{name}.cf32")
    assert "combining 2 recordings" in cli("decode", "a.cf32", "b.cf32", "--rate=250k").err
    assert "combining" not in cli("decode", "a.cf32", "b.cf32", "--rate=250k", "--apart").err


def test_the_example_plots_a_collision_and_best_hears_deeper(cli):
    made = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "look_inside.py"))
    paper, best = (np.array(line.get_ydata()) for line in made["bottom"].lines)
    assert (best >= paper).all() and (best - paper).max() > 0.5 and Path("look_inside.png").stat().st_size > 10_000
    assert np.sort(made["detail"].log_likelihoods, axis=1)[:, -2].max() > -10  # a collider's peak competes
