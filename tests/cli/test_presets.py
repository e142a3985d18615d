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
        ("litefast", "eu_866", 866.3, 125), ("liteslow", "eu_866", 865.7, 125), ("tinyfast", "itu1_2m", 144.51, 15.625),
        ("narrowslow", "eu_n_868", 869.44165, 62.5), ("edgefastlow", "eu_868", 869.43125, 62.5),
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


def test_both_firmwares_default_slots_are_heard():
    assert [mhz for mhz, *_ in placed(2e6, 433.9e6, preset="mediumfast", region="anz_433")] == [433.175, 434.425]


NETWORKS = [
    *(("meshcore", mhz, 62.5, 7) for mhz in (869.618, 869.432, 910.525, 916.575, 917.375, 927.875)),
    ("meshcore", 869.618, 62.5, 8), ("meshcore", 923.125, 62.5, 8), ("meshcore", 433.375, 62.5, 9),
    *(("meshcore", mhz, 250, 11) for mhz in (869.525, 433.65, 915.8, 917.375, 920.25)),
    ("meshcore", 433.65, 62.5, 8),
    ("meshcore", 869.525, 250, 10), ("meshcore", 915.8, 250, 10), ("meshcore", 915.075, 125, 9),
    ("aprs", 433.775, 125, 12), ("lora-aprs", 439.9125, 125, 12), ("aprs", 434.855, 125, 9),
    ("aprs", 915, 125, 12),
    ("edgefastlow", 869.43125, 62.5, 8), ("meshtastic-all", 866.3, 125, 9), ("longfast", 2404.46875, 812.5, 11),
    ("longfast", 2420.71875, 812.5, 11), ("in865", 866.785, 125, 7), ("eu868", 868.1, 125, 5), ("us915", 902.3, 125, 6),
]  # fmt: skip


@pytest.mark.parametrize(("preset", "mhz", "khz", "sf"), NETWORKS)
def test_a_real_network_is_found_tuned_on_it_beside_it_or_cut_out_by_a_gateway(preset, mhz, khz, sf):
    plan, hz = make_plan(check({"preset": preset}, RADIO)), round(mhz * 1e6)
    cut = Run(2e3 * khz, hz + 2e5, shift_hz=-2e5, bandwidth_hz=1e3 * khz, sdr_rate_hz=2e6)
    for run in (Run(2e6, hz), Run(2e6, hz + 2e5), cut):
        (channel,) = (c for c in plan.place(run) if abs(c.frequency_hz - hz) < 1 and c.bandwidth_hz == 1e3 * khz)
        assert sf in channel.sfs


@pytest.mark.parametrize("flags", ["--preset longfast --preset meshcore", "--preset meshcore,longfast --region eu_868"])
def test_several_presets_are_all_heard(cli, flags):
    frames = [
        Transmission(b"longfast", 0.01, 11, 250e3, sync_word=0x2B, offset_hz=125e3),
        Transmission(b"old meshcore", 0.4, 11, 250e3, sync_word=0x12, offset_hz=125e3),
        Transmission(b"meshcore", 0.8, 8, 62.5e3, sync_word=0x12, offset_hz=218e3),
    ]
    on_air(frames, 1e6).tofile("a.cf32")
    rows = cli("decode", "a.cf32", "--rate", "1M", "--center", "869.4M", *flags.split(), "--json").rows
    assert sorted(row["text"] for row in rows) == ["longfast", "meshcore", "old meshcore"]


def test_a_repeated_flag_adds_or_is_refused(cli):
    on_air([Transmission(b"seven", 0.01, 7), Transmission(b"nine", 0.1, 9)]).tofile("a.cf32")
    assert len(cli("decode", "a.cf32", "--rate", "250k", "--sf", "7", "--sf", "9", "--json").rows) == 2
    cli("decode", "a.cf32", "--rate", "250k", "--rate", "1M").refused("--rate", "one value")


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
