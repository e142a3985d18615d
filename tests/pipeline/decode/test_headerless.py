from dataclasses import replace

import pytest

import lzn
from bench.scenarios import lone, record, score
from lzn.pipeline.simulate.path import RadioPath
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import on_air, payloads

BEACON = bytes.fromhex("0000 000002cc a27e 00 012000 008103 de55")  # the example in LoRaWAN's specification


@pytest.mark.parametrize("sf", [6, 7, 10, 12])
@pytest.mark.parametrize(("length", "cr", "has_crc"), [(1, 4, True), (9, 1, True), (40, 2, False), (77, 3, True)])
def test_the_length_and_the_rate_are_found(sf, length, cr, has_crc):
    frames = lone(sf, 1, sf=sf, length=length, cr=cr, has_crc=has_crc, implicit=True, sx127x=True)
    (heard,) = lzn.decode(on_air(frames, duration_s=frames[0].stop_s + 0.3), 250e3, implicit="auto")
    assert (heard.payload, heard.cr, heard.crc == "ok", heard.implicit) == (frames[0].payload, cr, has_crc, True)


@pytest.mark.parametrize(
    ("fields", "least"),
    [
        ({"snr_db": -13, "implicit": True}, 0.95),
        ({"snr_db": -5, "implicit": True, "has_crc": False}, 0.9),
        ({"snr_db": -15, "implicit": True, "has_crc": False}, 0),
        ({"snr_db": 10, "implicit": True, "path": RadioPath(4.0)}, 0.9),
        ({"snr_db": 3, "implicit": True, "path": RadioPath(20.0), "length": 30}, 0.5),
        ({"snr_db": -13}, 0.95),
        ({"snr_db": 0, "has_crc": False}, 1),
    ],
)
def test_it_gives_no_false_frame_and_takes_headers_too(fields, least):
    frames = [
        replace(one, path=one.path and replace(one.path, seed=k))
        for k, one in enumerate(lone(2, 50, sf=8, cr=1, **fields))
    ]
    result = score(frames, lzn.decode(record(frames), 250e3, sf=8, implicit="auto"))
    assert result.share >= least and not result.false


def test_implicit_alone_tries_sf6():
    frames = lone(1, 2, sf=6, cr=1, implicit=True, sx127x=True)
    assert payloads(lzn.decode(record(frames), 250e3, implicit="12:1")) == payloads(frames)


def test_a_lorawan_preset_takes_beacons_and_nothing_like_them():
    beacon = Transmission(BEACON, 0.02, 9, has_crc=False, implicit=True, preamble_symbols=10, offset_hz=25e3)
    others = [
        replace(beacon, payload=BEACON[:-1] + b"\0", start_s=0.3),
        Transmission(bytes(20), 0.6, 9, offset_hz=25e3),
    ]
    first, second = lzn.decode(on_air([beacon, *others]), 250e3, center="869.5M", preset="eu868")
    assert (first.payload, first.message_type, second.payload) == (BEACON, "beacon", bytes(20))
    place = {"latitude": pytest.approx(0x2001 * 90 / 2**23), "longitude": pytest.approx(0x38100 * 180 / 2**23)}
    assert first.content == {"type": "beacon", "gps_time_s": 0xCC020000} | place


def test_scan_names_their_layout_first_and_its_command_decodes_them(cli):
    frames = lone(1, 2, sf=8, snr_db=15, cr=2, implicit=True)
    on_air(frames, 1e6).tofile("a.cf32")
    (command,) = (line for line in cli("scan", "a.cf32", "--rate", "1M").out.splitlines() if line.startswith("lzn"))
    assert command.endswith("--bw 125k --offset 0 --sf 8 --sync-word 0x34 --implicit 12:2")
    assert payloads(cli(*command.split()[1:], "--json").rows) == payloads(frames)
