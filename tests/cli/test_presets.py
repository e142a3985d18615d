import pytest

import lzn
from lzn.pipeline.records import InputError, Run
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.settings.config import parse_config
from lzn.settings.radio import RADIO, make_plan
from lzn.settings.setting import check
from tests.helpers import on_air


def placed(rate_hz, center_hz, **flags):
    channels = make_plan(check(flags, RADIO)).place(Run(rate_hz, center_hz))
    return sorted(((c.frequency_hz or 0) / 1e6, c.bandwidth_hz / 1e3, c.sfs) for c in channels)


@pytest.mark.parametrize(
    ("preset", "region", "mhz", "khz"),  # as Meshtastic's manual lists them
    [
        ("longfast", "us", 906.875, 250), ("LONG_FAST", "EU868", 869.525, 250), ("longfast", "eu_433", 433.875, 250),
        ("longfast", "anz", 919.875, 250), ("mediumfast", "us", 913.125, 250), ("shortturbo", "us", 926.75, 500),
    ],
)  # fmt: skip
def test_a_regions_default_slot(preset, region, mhz, khz):
    assert [one[:2] for one in placed(2e6, mhz * 1e6 + 3e5, preset=preset, region=region)] == [(mhz, khz)]


def test_the_default_slots_in_the_stream_are_heard_beside_the_centre(cli):
    frames = [Transmission(b"at %d" % hz, 0.01, 11, 250e3, sync_word=0x2B, offset_hz=hz) for hz in (-125e3, 0)]
    on_air(frames, 1e6).tofile("a.cf32")
    result = cli("decode", "a.cf32", "--rate", "1M", "--center", "907M", "--preset", "meshtastic-longfast", "--json")
    assert sorted((row["frequency_hz"], row["text"]) for row in result.rows) == [
        (906.875e6, "at -125000"),
        (907e6, "at 0"),
    ]
    assert "906.875M" in result.err
    assert placed(1e6, 906.875e6, preset="longfast") == [(906.875, 250, (11,))]
    assert placed(1e6, None, preset="longfast") == [(0, 250, (11,))]


def test_every_slot_and_every_preset():
    slots = placed(1e6, 915e6, preset="longfast", region="us", slots="all")
    assert [mhz for mhz, *_ in slots] == [914.625, 914.875, 915.125, 915.375]
    assert (869.525, 250, (7, 8, 9, 10, 11)) in placed(1e6, 869.5e6, preset="meshtastic-all", region="eu_868")
    assert [khz for _, khz, _ in placed(250e3, None, preset="meshtastic-all")] == [15.625, 62.5, 125, 250]
    assert 364 <= len(placed(26e6, 915e6, preset="meshtastic-all", region="us", slots="all")) <= 368
    assert {khz for _, khz, _ in placed(2e6, 2440e6, preset="longfast", region="lora_24", slots="all")} == {812.5}


def test_meshcore_and_aprs():
    assert (869.618, 62.5, (8,)) in placed(1e6, 869.5e6, preset="meshcore")
    assert placed(250e3, 910.525e6, preset="meshcore") == [(910.525, 62.5, (7, 8))]
    assert placed(1e6, 433.9e6, preset="lora-aprs") == [(433.775, 125, (12,)), (433.9, 125, (12,))]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"region": "us"}, "add a preset"),
        ({"preset": "eu868", "slots": "all"}, "for Meshtastic"),
        ({"preset": "longfast", "region": "mars"}, "eu_868"),
        ({"preset": "longfast", "region": "us"}, "--center"),
        ({"preset": "longfast", "region": "us", "center": "868M"}, "outside"),
        ({"preset": "shortturbo", "region": "eu_868"}, "no room"),
        ({"preset": "longfast", "region": "us", "channel": "907M"}, "leave out"),
        ({"implicit": "8:3:li"}, "1, 2 or 4"),
        ({"implicit": "auto", "receiver": "paper"}, "--receiver"),
    ],
)
def test_what_does_not_fit_is_refused(flags, words):
    with pytest.raises(InputError, match=words):
        lzn.decode([0j] * 100, 1e6, **flags)


def test_a_gateways_own_channels_replace_the_shared_region():
    gateways = [{"name": "a"}, {"name": "b", "channel": "907M"}, {"name": "c", "preset": "aprs"}]
    config = parse_config({
        "output": {"path": "x"}, "listen": {"address": "tcp://127.0.0.1:1"},
        "radio": {"preset": "longfast", "region": "us"}, "gateway": gateways,
    })  # fmt: skip
    assert [one.plan.channels[0].frequency_hz for one in config.fleet.gateways] == [906.875e6, 907e6, None]
