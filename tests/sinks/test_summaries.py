"""The figures that `query`, `report` and the page share."""

from datetime import timedelta
from pathlib import Path

import pytest

from bench.town import mesh_packet, node_info
from lzn.pipeline.records import FailedFrame, Gap, HealthRecord
from tests.helpers import START, reception, uplink
from tests.sinks.test_payloads import ACCEPT, JOINED, KEYS_FILE, REQUEST, TEST
from tests.stored import fill

ANN, JOANNA = 0x0A0B0C0D, 0x0A0B0C0E


@pytest.fixture
def query(cli):
    Path("keys.toml").write_text(KEYS_FILE)
    return lambda *arguments: cli("query", "store", "--json", *arguments).rows


def columns(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def mesh(at_s, sender, number, port, body, hops=0, relay=None, **fields):
    return reception(at_s=at_s, payload=mesh_packet(sender, number, port, body, hops, relay), sync_word=0x2B, **fields)


def at(seconds):
    return START + timedelta(seconds=seconds)


def test_a_filter_changes_no_loss_and_borrows_no_snr(query):
    heard = [reception("near", 60 * k, uplink(1, k), sf=7 + 2 * (k % 2), snr_db=9.0) for k in (0, 1, 2, 4)]
    fill("store", [*heard, reception("far", 0, uplink(1, 0), snr_db=-6.0)])
    assert columns(query("--summary", "device", "--sf", "7"), "frames", "lost") == [(3, 1)]
    for by in ("device", "sf"):
        assert columns(query("--summary", by, "--gateway", "far"), "median_snr_db") == [(-6.0,)]


def test_a_node_is_one_row_through_a_rename_and_has_only_its_own_snr(query):
    fill("store", [
        mesh(-3 * 86_400, ANN, 1, 4, node_info("Annie"), snr_db=-5.0),
        mesh(-86_400, ANN, 2, 4, node_info("Ann"), snr_db=-5.0),
        mesh(5, ANN, 3, 1, b"hi", snr_db=-5.0), mesh(9, JOANNA, 1, 4, node_info("Joanna")),
        *(mesh(5 + hops, ANN, 3, 1, b"hi", hops, 0x20 + hops, snr_db=12.0) for hops in (1, 2, 3)),
    ])  # fmt: skip
    assert columns(query("--summary", "device"), "device", "frames", "median_snr_db") == [
        ("Ann", 6, -5),
        ("Joanna", 1, 5),
    ]
    for name in ("ann", "Annie", "!0a0b0c0d", "0x0A0B0C0D", "meshtastic:0a0b0c0d"):
        assert columns(query("--summary", "device", "--device", name, "--since", START), "device", "frames") == [
            ("Ann", 4)
        ]
    links = columns(query("--summary", "link", "--device", "Ann"), "transmitter", "gateway", "frames", "median_snr_db")
    assert links == [("21", "a", 1, 12), ("22", "a", 1, 12), ("23", "a", 1, 12), ("Ann", "a", 3, -5)]
    assert columns(query("--packet", "0a0b0c0d00000003"), "hops", "relay") == [
        (0, "0d"),
        (1, "21"),
        (2, "22"),
        (3, "23"),
    ]


def test_a_lorawan_device_is_one_row_through_its_join_and_a_stranger_on_its_address_is_another(query):
    frames = [bytes.fromhex(one) for one in (REQUEST, ACCEPT, JOINED, TEST)] + [uplink(0x49BE7DF1, 900)]
    fill("store", [reception(at_s=100 * k, payload=one) for k, one in enumerate(frames)])
    rows = query("--summary", "device", "--keys", "keys.toml")
    assert columns(rows, "device", "frames") == [("49be7df1", 1), ("valve", 1), ("weather", 2)]
    for name, count in (("weather", 3), ("26011f42", 3), ("0004a30b001c0530", 3), ("VALVE", 1)):
        assert len(query("--device", name, "--keys", "keys.toml")) == count


def test_meshcore_and_aprs_nodes_are_devices(query):
    text = "15421a2b5e6f11ac92f10bbad048f956c18a4f3aeb016e41db"  # a public text over two hops
    packets = bytes.fromhex(text), b"<\xff\1N0CALL-7>APRS:>on the air"
    fill("store", [reception(at_s=k, payload=one, sync_word=0x12) for k, one in enumerate(packets)])
    sender = query()[0]["device"]
    assert sender and set(columns(query("--summary", "device"), "device", "protocol")) == {
        (sender, "meshcore"), ("N0CALL-7", "aprs"),
    }  # fmt: skip
    assert [len(query("--device", name)) for name in (sender, "n0call-7", "nobody")] == [1, 1, 0]


def test_two_devices_with_one_name_are_refused(cli):
    fill("store")
    Path("keys.toml").write_text(KEYS_FILE.replace('"weather"', '"Valve"'))
    cli("query", "store", "--keys", "keys.toml").refused("valve", "a name of its own")


def test_overdue_goes_by_each_devices_own_rhythm(query):
    def sends(address, period_s, count):
        return [reception(at_s=period_s * k + address, payload=uplink(address, k)) for k in range(count)]

    fill("store", [*sends(1, 600, 10), *sends(2, 3600, 8), *sends(3, 600, 50), *sends(4, 60, 2)])
    rows = query("--summary", "overdue", "--keys", "keys.toml", "--since", at(20_000))
    assert columns(rows, "device", "state", "usual_s") == [
        ("00000001", "overdue", 600), ("valve", "not heard", None), ("weather", "not heard", None),
    ]  # fmt: skip
    assert not query("--summary", "overdue", "--until", at(6000))


def test_a_missing_counter_gets_what_the_store_has_of_its_time(query):
    heard = [reception("a", 600 * k, uplink(1, k)) for k in (0, 2, 4, 7, 9)]
    failed = [("a", 1800, {}), ("a", 3000, {"sf": 12}), ("b", 3000, {}), ("a", 4500, {"length": None})]
    failures = [FailedFrame(reception(name, at_s, uplink(9, 9), **fields), "payload") for name, at_s, fields in failed]
    fill("store", heard, failures=failures, gaps=[Gap("a", at(590), 20.0, "lost"), Gap("b", at(2500), 900.0, "lost")])
    assert columns(query("--summary", "missing"), "fcnt", "lost", "known") == [
        (1, 1, "a gap in that time"), (3, 1, "a failed frame that fits"), (5, 2, "nothing seen on the air"),
        (8, 1, "nothing seen on the air"),
    ]  # fmt: skip
    assert query("--summary", "device")[0]["lost"] == 5


def test_a_channel_counts_overlapping_time_once_and_only_at_one_gateway(query):
    starts = ("a", 0.0), ("a", 0.5), ("a", 9.0), ("b", 9.2), ("b", 99.0)
    heard = [reception(name, at_s, b"%d" % k, airtime_s=1.0) for k, (name, at_s) in enumerate(starts)]
    fill("store", heard, failures=[FailedFrame(reception(at_s=5, frequency_hz=868.3e6), "header")])
    names = "frequency_hz", "frames", "airtime_s", "busy_percent", "overlapped", "failed"
    assert columns(query("--summary", "channel"), *names) == [(868.1e6, 5, 5, 25, 2, 0), (868.3e6, 0, 0, 0, 0, 1)]
    assert columns(query("--summary", "load"), "busy_percent") == [(round(100 * 2.5 / 3600, 4),)]


def test_recordings_without_times_are_not_laid_on_top_of_each_other(query):
    fill("store", [reception(name, k, name.encode(), time=None, airtime_s=0.9) for name in "ab" for k in range(10)])
    assert columns(query("--summary", "channel"), "overlapped", "busy_percent") == [(0, pytest.approx(91, abs=1))]


def test_uptime_counts_the_time_in_which_the_service_was_down(query):
    minutes = *range(1, 11), *range(31, 41)
    fill("store", health_records=[HealthRecord("a", at(60 * k), 60, "up", 60, 0, -50.0, 0, None) for k in minutes])
    assert columns(query("--summary"), "uptime_percent") == [(50,)]
    assert columns(query("--summary", "--since", at(1200)), "uptime_percent") == [(50,)]


def test_the_report_says_its_filter_has_names_and_keeps_the_silent_device(cli, query, monkeypatch):
    monkeypatch.setattr("lzn.sinks.views.report._MOST_ROWS", 3)
    busy = [reception(at_s=9 + address + 60 * k, payload=uplink(address, k)) for address in range(5) for k in range(3)]
    fill("store", [reception(payload=bytes.fromhex(TEST)), *busy])
    assert cli("report", "store", "--keys", "keys.toml", "--sf", "7").code == 0
    page = Path("report.html").read_text()
    assert "only frames at SF7" in page and "<td>valve</td>" in page.partition("<h2>Devices</h2>")[2]
    assert "<td>weather</td><td>not heard</td>" in page and "3 more rows" in page and "snr_db" not in page
    cli("report", "store", "--gateway", "b").refused("no gateway 'b'", "'a'")
    assert "no gateway 'b'" in cli("query", "store", "--gateway", "b").err
