from dataclasses import replace

import numpy as np
import pytest

import lzn
from bench.scenarios import lone, record, score
from lzn.pipeline.lora import bit_chain
from lzn.pipeline.lora.bit_chain import Layout, encode
from lzn.pipeline.records import Header
from lzn.pipeline.simulate import transmitter
from lzn.pipeline.simulate.path import RadioPath
from tests.helpers import beacons, on_air

# SX128x frames that the waveshark and elrs-monitor projects recorded, and two from waveshark's measured maps.
REAL = [
    (6, 4, "26a0811b2f5fe78f", "46 55 2 47 55 47 46 7 27 44 25 16 63 39 24 10 16 57 62 25 3 39"),
    (
        7, 4, "00fab567c57c5658011f7c7873",
        "117 81 73 5 117 17 29 5 121 76 111 77 65 21 119 42 127 75 67 15 81 83 46 80 37 49 1 93 22 35 106 52",
    ),
    (
        7, 4, "00fab967c57c5658011f7ce639",
        "117 81 73 5 73 17 29 5 121 72 106 77 64 20 120 42 34 118 67 15 0 83 46 80 42 52 1 93 22 35 106 116",
    ),
    (8, 4, "b8000218c07f20c2", "197 193 97 213 145 165 53 185 216 56 51 145 213 213 49 32 52 253"),
    (5, 1, "00" * 13, "14 26 31 20 15 22 13 10 25 12 21 27 13 3 26 19 22 26 20 16 10 4 31 30 10 30"),
    (5, 2, "00" * 13, "14 26 31 20 15 22 13 10 25 12 21 27 13 3 26 19 22 26 20 16 23 23 20 5 24 15 11 27 28 2 11 13"),
]  # fmt: skip


@pytest.mark.parametrize(("sf", "cr", "payload", "symbols"), REAL, ids=[f"SF{one[0]}" for one in REAL])
def test_real_symbols_are_encoded_and_decoded(monkeypatch, sf, cr, payload, symbols):
    payload, bins = bytes.fromhex(payload), np.array([1, 1] * (sf < 7) + list(map(int, symbols.split())))
    header = Header(len(payload), cr, False).with_long_interleaving()
    assert np.array_equal((encode(payload, Layout(sf, header, True, False, sf < 7)) + 1) % (1 << sf), bins)
    monkeypatch.setattr(transmitter, "encode", lambda *_: bins - 1)  # so that our encoder has no part in it
    frame = transmitter.Transmission(
        payload, 0.01, sf, 812_500.0, header.cr, False, True, preamble_symbols=12, snr_db=5
    )
    (heard,) = lzn.decode(on_air([frame], 2e6), 2e6, bw="800k", sf=sf, implicit=f"{len(payload)}:{cr}:nocrc:li")
    assert (heard.payload, heard.cr, heard.long_interleaving, heard.bandwidth_hz) == (payload, cr, True, 812_500)


@pytest.mark.parametrize(("sf", "kept", "ldro"), [(7, 0, False), (8, 0, False), (9, 1, False), (11, 2, True)])
@pytest.mark.parametrize("length", [1, 30])
def test_under_a_header_it_has_semtechs_length_and_decodes(sf, kept, ldro, length):
    (frame,) = lone(sf, 1, sf=sf, cr=6, length=length)
    assert frame.layout.n_symbols == 8 + -(-2 * (length + 2 - kept) * 6 // (sf - 2 * ldro))
    (heard,) = lzn.decode(record([frame]), 250e3, sf=sf)
    assert (heard.payload, heard.cr, heard.crc, heard.implicit) == (frame.payload, 2, "ok", False)


@pytest.mark.parametrize(
    ("fields", "least"), [({"snr_db": -14}, 0.95), ({"snr_db": 5, "path": RadioPath(40.0)}, 0.9), ({"snr_db": -17}, 0)]
)
def test_faint_and_fading_frames_decode_or_are_left_out(fields, least):
    frames = lone(1, 40, sf=8, cr=7, implicit=True, has_crc=False, **fields)
    result = score(frames, lzn.decode(record(frames), 250e3, sf=8, implicit="12:4:nocrc:li"))
    assert result.share >= least and not result.false


@pytest.mark.parametrize("has_crc", [True, False])
def test_the_guessed_layout_is_accepted_only_on_a_good_crc(cli, monkeypatch, has_crc):
    plain = bit_chain.header_nibbles
    with monkeypatch.context() as patch:  # an ordinary payload, under a header that announces long interleaving
        patch.setattr(bit_chain, "header_nibbles", lambda header: plain(replace(header, cr=5)))
        on_air(beacons(1, cr=1 if has_crc else 5, has_crc=has_crc), duration_s=0.3).tofile("long.cf32")
    result = cli("decode", "long.cf32", "--rate", "250k", "--keep-bad", "--json")
    assert result.rows == [] and "long interleaving" in result.err
