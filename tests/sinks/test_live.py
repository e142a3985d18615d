"""Outputs, read by other people's software where there is any."""

import base64
import json
import os
import select
import shutil
import socket
import subprocess
import time
from types import SimpleNamespace

import pytest

from lzn.pipeline.records import Channel, ChannelPlan
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.sinks.live import mqtt, semtech_udp
from lzn.sinks.live.fan_out import Destinations, Outputs
from tests.helpers import LZN, free_address, free_port, on_air, reception, until, uplink

UPLINK = uplink(0x26011BDA, 513)
DECODE = ["decode", "a.cf32", "--rate", "250k", "--center", "868.1M", "--start", "2026-01-01T00:00:00Z", "--iq", "both"]


@pytest.fixture
def recording(cli):
    frames = [Transmission(UPLINK, 0.01, 8, snr_db=-4), Transmission(b"\x60down", 0.2, inverted=True, has_crc=False)]
    on_air(frames).tofile("a.cf32")
    return frames


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is absent")
def test_tshark_dissects_the_lorawan_in_the_pcap(cli, recording):
    for _ in range(2):  # the second run adds to the file
        assert cli(*DECODE, "--pcap", "a.pcap", "--rssi-offset", "-76.5").code == 0
    names = (
        "loratap.channel.frequency",
        "loratap.channel.sf",
        "lorawan.fhdr.devaddr",
        "lorawan.fhdr.fcnt",
        "frame.time_epoch",
        "loratap.rssi.packet",
    )
    command = [
        "tshark",
        "-n",
        "-r",
        "a.pcap",
        "-Y",
        "loratap.channel.sf == 8",
        "-T",
        "fields",
        *(f"-e{name}" for name in names),
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split()[:-1] for line in lines] == [
        ["868100000", "8", "0x26011bda", "513", "1767225600.010000000"]
    ] * 2
    assert int(lines[0].split()[-1]) - 139 == pytest.approx(-110.5, abs=1)  # as Wireshark shows it


def test_semtech_udp_carries_uplinks_only(cli, recording):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        assert cli(*DECODE, "--rssi-offset", "-60", "--udp", f"127.0.0.1:{server.getsockname()[1]}").code == 0
        data, status = server.recv(2000), server.recv(2000)
        with pytest.raises(BlockingIOError):
            server.recv(2000)
    assert (data[0], data[3], status[3], data[4:12]) == (2, 0, 0, status[4:12]) and "stat" in json.loads(status[12:])
    (packet,) = json.loads(data[12:])["rxpk"]
    expected = {
        "freq": 868.1,
        "stat": 1,
        "modu": "LORA",
        "datr": "SF8BW125",
        "codr": "4/5",
        "size": len(UPLINK),
        "rssi": -94,
    }
    assert packet.items() >= expected.items() and base64.b64decode(packet["data"]) == UPLINK
    assert packet["tmst"] == pytest.approx((1767225600 + recording[0].stop_s) * 1e6 % 2**32, abs=5)


def test_each_gateway_forwards_under_its_own_identity():
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        outputs = Outputs(
            Destinations(udp=f"127.0.0.1:{server.getsockname()[1]}", euis={"a": "0102030405060708"}, quiet=True), False
        )
        outputs.write(reception(name, payload=UPLINK) for name in "abc")
        outputs.close()
        identities = {server.recv(2000)[4:12] for _ in range(6)}
    assert len(identities) == 3 and bytes(range(1, 9)) in identities


MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")


@pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is absent")
def test_mqtt_through_mosquitto(cli, recording):
    from paho.mqtt.client import CallbackAPIVersion, Client

    port, messages, subscribed, client = free_port(), [], [], Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: messages.append(message)
    client.on_connect = lambda *_: client.subscribe("site/#", qos=1)
    client.on_subscribe = lambda *_: subscribed.append(True)
    with subprocess.Popen([MOSQUITTO, "-p", str(port)], stderr=subprocess.DEVNULL) as broker:
        try:
            client.connect_async("127.0.0.1", port)
            client.loop_start()
            until(lambda: subscribed)
            rows = cli(*DECODE, "--json", "--mqtt", f"mqtt://127.0.0.1:{port}/site").rows
            until(lambda: len(messages) == 2)
        finally:
            client.loop_stop()
            broker.kill()
    assert [(message.topic, json.loads(message.payload)) for message in messages] == [("site/a", row) for row in rows]


def test_dead_and_stuck_consumers_stall_nothing(tmp_path):
    os.mkfifo(tmp_path / "unread")
    dead = f"127.0.0.1:{free_port()}"
    outputs = Outputs(
        Destinations(pcap=str(tmp_path / "unread"), udp=dead, mqtt=[f"mqtt://{dead}"], quiet=True), live=True
    )
    outputs.write([reception()] * 10_050)
    until(lambda: outputs.dropped >= 100, "the pipe's queue and the broker's each hold 10,000")
    with (tmp_path / "unread").open("rb") as late:
        assert late.read(4) == bytes.fromhex("d4c3b2a1")
    outputs.close()
    assert outputs.dropped > 10_050


@pytest.fixture
def server():
    with socket.socket(type=socket.SOCK_DGRAM) as one:
        one.bind(("127.0.0.1", 0))
        one.settimeout(60)
        yield one


def test_only_lorawan_is_forwarded_paced_and_counted_unless_acknowledged(server, monkeypatch):
    said, sent_s = [], []
    monkeypatch.setattr(semtech_udp.log, "warning", said.append)
    plan = ChannelPlan(tuple(Channel(frequency_hz=hz) for hz in (868.1e6, 868.3e6, 868.5e6)))
    forwarder = semtech_udp.Forwarder(f"127.0.0.1:{server.getsockname()[1]}", {}, {"a": plan}, live=False)
    others = [{"sync_word": 0x2B}, {"crc": "bad"}, {"payload": b"hello"}, {"payload": b"\x60" + UPLINK[1:]}]
    others += [{"payload": bytes(23)}, {"payload": b"\xc0" + bytes(18)}, {"frequency_hz": None}]  # joins
    for fields in (*others, *[{"frequency_hz": 868.5e6}] * 12):
        forwarder.write(reception(**({"payload": UPLINK} | fields)))
        sent_s.append(forwarder._sent_s)
    datagrams = [server.recvfrom(2000) for _ in range(13)]
    for datagram, address in datagrams[:8]:
        server.sendto(datagram[:3] + b"\1", address)
    forwarder.close()
    assert [json.loads(datagram[12:])["rxpk"][0]["chan"] for datagram, _ in datagrams[1:]] == [2] * 12
    assert sent_s[-1] - sent_s[-10] > 0.010 and forwarder.dropped == 6
    assert "without a frequency" in said[0] and "does not acknowledge" in said[1]


def test_live_uplinks_wait_until_a_real_gateways_copy_is_dealt_with(server, monkeypatch):
    clock = SimpleNamespace(**vars(time) | {"monotonic": lambda: now_s, "sleep": lambda _: None})
    monkeypatch.setattr(semtech_udp, "time", clock)
    forwarder, now_s, sent = semtech_udp.Forwarder(f"127.0.0.1:{server.getsockname()[1]}", {}, {}, live=True), 0, {}
    monkeypatch.setattr(
        forwarder, "_push", lambda _, body: sent.update({p["data"][0]: now_s for p in body.get("rxpk", ())})
    )
    for payload in (b"\x80" + UPLINK[1:], UPLINK):
        forwarder.write(reception(payload=payload))
    for step in range(300):
        now_s = step / 10
        forwarder.maintain([])
    forwarder.close()
    assert sent == {"Q": 0.9, "g": 20}  # how base64 begins an unconfirmed and a confirmed uplink


def test_a_radio_that_sends_nothing_is_not_said_to_be_online(cli, server):
    command = [*LZN, "decode", free_address(), "--udp", f"127.0.0.1:{server.getsockname()[1]}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as decode:
        assert any("nothing has come" in line for line in decode.stderr)
        decode.terminate()
    assert not select.select([server], [], [], 0)[0]


def test_many_recordings_can_be_one_gateway(cli, recording, server):
    shutil.copy("a.cf32", "b.cf32")
    address = f"127.0.0.1:{server.getsockname()[1]}"
    rows = cli(
        "decode", "b.cf32", *DECODE[1:], "--json", "--name", "roof", "--eui", "0102030405060708", "--udp", address
    ).rows
    assert [row["gateway"] for row in rows] == ["roof"] * 4
    assert {server.recv(2000)[4:12] for _ in range(3)} == {bytes(range(1, 9))}
    cli("decode", "a.cf32", "--rate", "250k", "--udp", address).refused("--center")


def test_the_environment_gives_the_mqtt_password(monkeypatch):
    monkeypatch.setenv("LZN_MQTT_PASSWORD", "hunter2")
    with socket.create_server(("127.0.0.1", 0)) as broker:
        publisher = mqtt.Publisher(f"mqtt://me@127.0.0.1:{broker.getsockname()[1]}")
        with broker.accept()[0] as link:
            assert link.recv(200).endswith(b"\0\2me\0\7hunter2")
    publisher.close()


def test_a_quiet_gateway_sends_its_status_again_and_again(server, monkeypatch):
    monkeypatch.setattr(semtech_udp, "_STATUS_S", 0.1)
    outputs = Outputs(Destinations(udp=f"127.0.0.1:{server.getsockname()[1]}", quiet=True), live=True)
    outputs.maintain(["a", "b"])
    datagrams = [server.recv(2000) for _ in range(6)]
    outputs.close()
    assert len({one[4:12] for one in datagrams}) == 2 and {
        json.loads(one[12:])["stat"]["rxnb"] for one in datagrams
    } == {0}


@pytest.mark.skipif(not (MOSQUITTO and shutil.which("openssl")), reason="Mosquitto or openssl is absent")
def test_mqtt_over_tls_with_a_ca_of_ones_own(cli, recording, monkeypatch):
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", "key.pem", "-out", "ca.pem"], check=True, capture_output=True)
    port = free_port()
    with open("broker.conf", "w") as file:
        file.write(f"user root\nallow_anonymous true\nlistener {port} 127.0.0.1\ncertfile ca.pem\nkeyfile key.pem\n")
    with subprocess.Popen([MOSQUITTO, "-c", "broker.conf"], stderr=subprocess.PIPE, text=True) as broker:
        try:
            assert any("running" in line for line in broker.stderr)
            trusted = cli(*DECODE, "--mqtt", f"mqtts://127.0.0.1:{port}", "--mqtt-ca", "ca.pem").err
            monkeypatch.setattr(mqtt, "_CLOSING_S", 1.0)
            refused = cli(*DECODE, "--mqtt", f"mqtts://127.0.0.1:{port}").err
        finally:
            broker.kill()
    assert "MQTT" not in trusted and "certificate is refused: self" in refused and "2 reception(s) did not" in refused
