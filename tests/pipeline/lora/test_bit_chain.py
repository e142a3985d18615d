"""The bit chain against symbols from real chips and from gr-lora_sdr. The simulator shares it, so cannot check it."""

import hashlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lzn.pipeline.decode.paper import decode_hard
from lzn.pipeline.lora import bit_chain as coding
from lzn.pipeline.lora.sync_words import sync_bins
from lzn.pipeline.records import Header


@given(st.integers(5, 12), st.integers(1, 4), st.booleans(), st.booleans(), st.booleans(), st.binary(max_size=255))
def test_the_bit_chain_has_semtechs_length_and_inverts(sf, cr, has_crc, implicit, ldro, payload):
    layout = coding.Layout(sf, Header(len(payload), cr, has_crc), implicit, ldro, sf < 7)
    nibbles = 2 * len(payload) + 4 * has_crc + 5 * (not implicit) - (sf if sf < 7 else sf - 2)
    values = coding.encode(payload, layout)
    assert len(values) == 2 * (sf < 7) + 8 + (4 + cr) * max(0, math.ceil(nibbles / (sf - 2 * ldro)))
    decoded = decode_hard((values + 1) % (1 << sf), layout)
    assert decoded.good and decoded.payload == payload


def test_known_constants():
    assert coding.payload_crc(b"123456789\0\0") == 0x31C3  # the check value of CRC-16/XMODEM
    assert [coding.payload_crc(payload) for payload in (b"", b"a", b"ab")] == [0, 0x61, 0x6162]
    assert sync_bins(0x34, 7) == (24, 32)
    assert [sync_bins(0x2B, 11, signed) for signed in (True, False)] == [(16, 2008), (16, 88)]


# Bins as the chips sent them. Chips pad the last block in their own ways, so these are decoded, not compared.
FROM_CHIPS = [
    pytest.param(  # an SX1262, from the test data of github.com/MeshBench/meshbench, commit ddebfd0
        coding.Layout(8, Header(27, 4, True)),
        b"MeshBench golden vector 001",
        "41 121 29 141 149 57 181 225 118 135 4 179 137 188 76 33 255 176 237 206 194 37 217 74 69 195 136 2 62 189 "
        "200 173 39 128 180 76 191 132 19 147 85 235 86 162 142 77 46 17 27 59 232 132 224 97 42 197 171 213 16 64 52 "
        "189 12 215 205 175 44 207 20 36 97 44 ",
        id="SX1262 SF8",
    ),
    pytest.param(  # likewise, commit 6478b9e
        coding.Layout(8, Header(15, 4, True)),
        b"MB-GV-002 short",
        "109 69 225 130 73 37 241 5 87 164 201 181 196 2 214 95 161 201 247 173 175 135 175 61 155 163 245 2 193 204 "
        "192 142 178 98 125 84 57 131 68 69 206 175 44 207 13 36 104 41 ",
        id="SX1262 SF8 short",
    ),
    pytest.param(  # an SX126x, from a test of github.com/Srikanthv46/signal-intelligence, commit 52f0949
        coding.Layout(5, Header(38, 1, True), implicit=True, sx126x_short=True),
        bytes.fromhex("e883000b3e000032000000aedbd71e14e000e0e80300007001002000000000421f0008000200"),
        "1 1 11 25 11 29 27 1 15 31 6 27 11 27 0 31 14 28 15 11 19 26 4 9 27 18 23 12 7 7 13 22 21 19 2 30 27 23 13 "
        "30 25 3 6 22 3 15 31 29 7 29 9 29 1 5 31 2 5 8 1 19 17 1 1 16 26 26 31 2 1 7 26 16 0 9 16 3 7 28 2 27 1 4 17 "
        "21 2 ",
        id="SX126x SF5",
    ),
]


@pytest.mark.parametrize(("layout", "payload", "bins"), FROM_CHIPS)
def test_real_chips_symbols_decode(layout, payload, bins):
    decoded = decode_hard(np.array(bins.split(), int), layout)
    assert (decoded.payload, decoded.crc, layout.n_symbols) == (payload, "ok", len(bins.split()))


# What `gray_demap` gave in github.com/tapparelj/gr-lora_sdr, commit 862746d.
@pytest.mark.parametrize(
    ("layout", "payload", "bins"),
    [
        (
            coding.Layout(7, Header(14, 1, True)),
            b"lzn against gr",
            "97 53 125 61 1 109 1 25 62 113 2 55 71 59 40 61 109 18 121 39 75 48 26 23 27 71 59 95 12 5 67 98 1",
        ),
        (
            coding.Layout(9, Header(6, 2, False)),
            b"no crc",
            "257 5 505 61 237 113 481 237 46 208 3 283 165 54 1 1 1 128 1 32",
        ),
        (
            coding.Layout(10, Header(8, 3, True), implicit=True),
            b"implicit",
            "977 1009 413 405 805 361 541 561 158 404 64 283 332 345 371 2 0 512 1 128 1 1",
        ),
        (
            coding.Layout(12, Header(4, 4, True), ldro=True),
            b"slow",
            "2077 1537 4061 3873 1097 3501 4085 3169 329 101 4049 3037 3565 3337 2305 1917",
        ),
    ],
)
def test_the_encoder_gives_gr_lora_sdrs_symbols(layout, payload, bins):
    assert ((coding.encode(payload, layout) + 1) % (1 << layout.sf)).tolist() == list(map(int, bins.split()))


def test_the_whole_whitening_sequence_is_gr_lora_sdrs():
    bins = (coding.encode(bytes(255), coding.Layout(8, Header(255, 1, True))) + 1) % 256
    assert hashlib.sha256(bytes(bins.tolist())).hexdigest()[:16] == "bd87b4b83c355f88"
