"""The feeds for the meshes' maps, through a real broker."""

import base64
import json
import struct
import subprocess
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from lzn.pipeline.records import InputError
from lzn.sinks.live.fan_out import Destinations, Outputs
from lzn.sinks.live.observers import MeshcoreObserver, MeshtasticObserver
from lzn.sinks.payloads.protobuf import BYTES, FIXED, FLOAT, SIGNED, TEXT, fields, nested
from tests.helpers import free_port, until
from tests.sinks.test_live import MOSQUITTO
from tests.sinks.test_payloads import TREE, meshtastic, read

AGREED = meshtastic("08011202" + b"hi".hex() + "4801")
PACKET = {1: ("from", FIXED), 5: ("encrypted", BYTES), 6: ("id", FIXED), 8: ("snr", FLOAT), 12: ("rssi", SIGNED)}
ENVELOPE = {1: ("packet", nested(PACKET)), 2: ("channel", TEXT), 3: ("gateway", TEXT)}


@pytest.fixture(autouse=True)
def own_state(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def test_an_envelope_has_the_packet_as_it_was_sent_once_for_each_gateway():
    observer, heard = MeshtasticObserver("msh/EU_868"), replace(read(AGREED, 0x2B), snr_db=-7.5)
    topic, payload = observer.message(heard)
    envelope = dict(fields(payload, ENVELOPE))
    assert envelope["packet"] == {"from": 0x0A0B0C0D, "encrypted": AGREED[16:], "id": 77, "snr": -7.5, "rssi": -124}
    assert topic == f"msh/EU_868/2/e/LongFast/{envelope['gateway']}" and len(envelope["gateway"]) == 9
    assert observer.message(heard) is None and observer.message(replace(heard, gateway="other")).topic != topic
    assert MeshtasticObserver("msh/EU_868").message(heard).topic == topic


@pytest.mark.parametrize(
    "frame",
    [
        meshtastic("08011202" + b"hi".hex()),
        meshtastic("08011202" + b"hi".hex() + "4802"),
        AGREED[:12] + bytes([AGREED[12] | 16]) + AGREED[13:],
        struct.pack("<I", 5) + AGREED[4:],
        meshtastic("08011202" + b"hi".hex() + "4801", bytes(range(200, 232)).hex(), 0x2E),
    ],
    ids=["no flags", "no consent", "came by MQTT", "direct", "a private channel whose key is known"],
)
def test_what_a_sender_has_not_agreed_to_stays_here(frame):
    assert (heard := read(frame, 0x2B)).text == "hi" and MeshtasticObserver("msh").message(heard) is None


def test_meshcores_login_is_signed_by_the_gateways_key_and_direct_messages_stay_here():
    observer = MeshcoreObserver("meshcore/MUC")
    user, token = observer.login("roof", "broker.example")
    signed, _, signature = token.rpartition(".")
    claims = json.loads(base64.urlsafe_b64decode(signed.split(".")[1] + "=="))
    Ed25519PublicKey.from_public_bytes(bytes.fromhex(user[3:])).verify(bytes.fromhex(signature), signed.encode())
    assert (user, claims["aud"]) == (f"v1_{claims['publicKey']}", "broker.example") and claims["exp"] > time.time()
    assert observer.login("mast", "")[0] != user and observer.message(read("0a41aabb" + "00" * 20, 0x12)) is None


def test_a_mesh_format_needs_its_root_and_an_address():
    for wanted in ({"mqtt": ["127.0.0.1:9"]}, {}):
        with pytest.raises(InputError, match=r"root|formats"):
            Destinations(mqtt_format=["meshcore"], **wanted).check()


@pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is absent")
def test_both_feeds_arrive_by_websockets_and_a_backlog_does_not():
    from paho.mqtt.client import CallbackAPIVersion, Client

    port, web_port, messages, subscribed, client = free_port(), free_port(), [], [], Client(CallbackAPIVersion.VERSION2)
    listeners = f"listener {port} 127.0.0.1\nlistener {web_port} 127.0.0.1\nprotocol websockets\n"
    Path("broker.conf").write_text(f"user root\nallow_anonymous true\n{listeners}")
    client.on_message = lambda _, __, message: messages.append(message)
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_subscribe = lambda *_: subscribed.append(True)
    addresses = [f"mqtt://127.0.0.1:{port}/msh/US", f"ws://127.0.0.1:{web_port}/meshcore/MUC"]
    with subprocess.Popen([MOSQUITTO, "-c", "broker.conf"], stderr=subprocess.DEVNULL) as broker:
        try:
            client.connect_async("127.0.0.1", port)
            client.loop_start()
            until(lambda: subscribed)
            outputs = Outputs(
                Destinations(mqtt=addresses, mqtt_format=["meshtastic", "meshcore"], quiet=True), live=True
            )
            for gateway, age_s in (("spooled", 0), ("late", 100), ("live", 0)):
                when = datetime.now(UTC) - timedelta(seconds=age_s)
                heard = [replace(one, gateway=gateway, time=when) for one in (read(AGREED, 0x2B), read(TREE, 0x12))]
                outputs.write(heard, lambda one: one.gateway == "spooled")
            outputs.close()
            until(lambda: any(b"offline" in message.payload for message in messages) and len(messages) >= 4)
        finally:
            client.loop_stop()
            broker.kill()
    online, packet, offline = (json.loads(one.payload) for one in messages if one.topic.startswith("meshcore/MUC/"))
    assert (online["status"], packet["raw"], packet["origin"], offline["status"]) == (
        "online",
        TREE.upper(),
        "live",
        "offline",
    )
    assert len(messages) == 4 and f"meshcore/MUC/{packet['origin_id']}/packets" in {one.topic for one in messages}
