"""Real transmitters, and other people's software."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lzn
from bench import peer
from bench.captures import in_noise
from lzn.pipeline.decode.frame_reader import to_the_end
from lzn.pipeline.records import Channel, Excerpt
from lzn.pipeline.schedule import attempt as attempts
from lzn.pipeline.schedule.attempt import Context, still_steps
from lzn.pipeline.symbols.workspace import make_workspace
from tests.helpers import CAPTURES, LZN, beacons, free_address, needs_captures, on_air, payloads, strongest_hypothesis


def each(captures):
    return pytest.mark.parametrize("capture", captures, ids=lambda capture: capture.path.stem)


def decode(capture, **flags):
    return lzn.decode(capture.path, capture.rate_hz, offset=capture.offset_hz, **flags)


@needs_captures
@each(CAPTURES)
def test_best_gives_every_payload(capture):
    assert payloads(decode(capture)) == sorted(capture.payloads)


@needs_captures
@each([capture for capture in CAPTURES if capture.real])
def test_paper_gives_every_real_payload(capture):
    assert payloads(decode(capture, receiver="paper")) == sorted(capture.payloads)


@needs_captures
@each([capture for capture in CAPTURES if "reticulum" in capture.path.name or "device_a" in capture.path.name])
def test_cancelling_takes_a_real_frame_down_by_20_db(capture):
    excerpt, channel = Excerpt(capture.channel_stream(), 0), Channel(sfs=(capture.sf,))
    hypothesis = strongest_hypothesis(excerpt, channel)
    context = Context(channel, 1.0, make_workspace(capture.sf))
    rebuilt = to_the_end(still_steps(excerpt, hypothesis, context, lambda _: True)).rebuilt
    received = excerpt.between(rebuilt.first, rebuilt.end)
    in_band = np.abs(np.fft.fftfreq(len(received))) < 0.25
    before, after = (np.sum(np.abs(np.fft.fft(one)[in_band]) ** 2) for one in (received, received - rebuilt.samples))
    assert before > 100 * after


@needs_captures
@each([capture for capture in CAPTURES if "reticulum" in capture.path.name])
def test_best_hears_a_real_frame_where_paper_does_not(capture):
    samples = in_noise(capture.channel_stream(), -13.5, 20, 0)
    best, paper = (payloads(lzn.decode(samples, 250e3, sf=8, receiver=name)) for name in ("best", "paper"))
    assert set(best) == set(capture.payloads) and len(best) >= 18 and len(paper) < 10


@pytest.mark.skipif(not peer.gnuradio_python(), reason=peer.ABSENT)
@pytest.mark.parametrize("sf", [6, 7])
def test_gr_lora_sdr_and_lzn_decode_each_other(sf, tmp_path):
    assert {(ours, theirs) for _, ours, theirs in peer.exchange(sf, tmp_path)} == {(3, 3)}


_FLOWGRAPH = """
import sys, time, pmt
from gnuradio import blocks, gr, zeromq
path, address, tags, key = sys.argv[1:]
graph, source = gr.top_block(), blocks.file_source(8, path, True)
value = pmt.to_pmt({"list": (1, 2.5, "text"), "more": [True, None]})
tagger = blocks.tags_strobe(8, pmt.cons(value, pmt.make_f32vector(3, 1.0)), 50_000, pmt.intern("odd"))
sink = zeromq.pub_sink(8, 1, address, 100, tags == "True", -1, key)
adder, throttle = blocks.add_cc(), blocks.throttle(8, 500e3)
graph.connect(source, adder, throttle, sink)
graph.connect(tagger, (adder, 1))
graph.run()
"""
needs_gnuradio = pytest.mark.skipif(not peer.gnuradio_python("zeromq"), reason="GNU Radio is absent")


@needs_gnuradio
@pytest.mark.parametrize(("tags", "key"), [(False, ""), (True, ""), (False, "iq"), (True, "iq")])
def test_gnu_radios_own_zeromq_sink(tags, key, tmp_path):
    frames, address = beacons(4), free_address()
    on_air(frames).tofile(tmp_path / "air.cf32")
    flowgraph = [peer.gnuradio_python("zeromq"), "-c", _FLOWGRAPH, tmp_path / "air.cf32", address, str(tags), key]
    decoder = [*LZN, "decode", address, "--format", "cf32", "--rate", "250k", "--sf", "7", "--json"]
    with subprocess.Popen(flowgraph) as sender, subprocess.Popen(decoder, stdout=subprocess.PIPE) as receiver:
        rows = [json.loads(receiver.stdout.readline()) for _ in range(12)]
        sender.kill()
        receiver.kill()
    assert payloads(rows) == payloads(frames * 3)


@needs_gnuradio
def test_the_companion_example_compiles(tmp_path):
    example, python = Path(__file__).parents[2] / "examples" / "to_lzn.grc", Path(peer.gnuradio_python("zeromq"))
    if not python.with_name("grcc").exists():
        pytest.skip("GNU Radio Companion is absent")
    subprocess.run([python, python.with_name("grcc"), "-o", tmp_path, example], check=True, capture_output=True)
    assert "zeromq.pub_sink" in (tmp_path / "to_lzn.py").read_text()


@needs_captures
@each([capture for capture in CAPTURES if "_hh_" in capture.path.name])
def test_a_clipped_frame_is_not_cancelled_over_and_over(capture, monkeypatch):
    rebuilt, rebuild = [], attempts.rebuild
    monkeypatch.setattr(attempts, "rebuild", lambda *arguments: rebuilt.append(1) or rebuild(*arguments))
    assert len(decode(capture)) == 1 and len(rebuilt) < 20
