"""Each decoder against frames that other people's software made or read."""

import json
import random
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.pipeline.simulate.transmitter import Transmission
from lzn.settings.keys_file import read_keys
from lzn.sinks.payloads.cayenne import sensor_values
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.payloads.keys import Keys, LorawanDevice, MeshChannel
from lzn.sinks.payloads.meaning import is_read
from lzn.sinks.payloads.meshcore import hashtag_key
from tests.helpers import on_air, reception

NWK, APP, ROOT = "44024241ed4ce9a68c6a8bc055233fd3", "ec925802ae430ca77fd3dd73cb2cc588", bytes(range(16)).hex()
LINK = "https://meshtastic.org/e/#CioSIMjJysvMzc7P0NHS09TV1tfY2drb3N3e3-Dh4uPk5ebnGgZIaWtlcnMKAxIBBRICCAE"
KEYS_FILE = f"""
[[lorawan]]
name = "valve"
dev_addr = "49BE7DF1"
nwk_s_key = "{NWK}"
app_s_key = "{APP}"
codec = "text"

[[lorawan]]
name = "weather"
dev_eui = "00-04-A3-0B-00-1C-05-30"
app_key = "{ROOT}"
codec = "cayenne"

[[meshtastic]]
url = "{LINK}"

[[meshcore]]
name = "#hikers"
"""
KEYS = Keys(
    (
        LorawanDevice("valve", "text", "49be7df1", None, bytes.fromhex(NWK), bytes.fromhex(APP)),
        LorawanDevice("weather", "cayenne", dev_eui="0004a30b001c0530", app_key=bytes.fromhex(ROOT)),
    ),
    (MeshChannel("Hikers", bytes(range(200, 232))), MeshChannel("", b"\5")),
    (MeshChannel("#hikers", hashtag_key("#hikers")),),
)
# LoRaWAN frames that npm's lora-packet 0.9.3 built.
TEST = "40f17dbe4900020001954378762b11ff0d"
HIGH = "80f17dbe49020500030709f356d23466ac97ff8d86d0c897bfc9ab236ce0f43464f371ccbedc7b96e1123db9eb7ce1"
REQUEST = "00010000d07ed5b37030051c000ba304002b1a82d92899"
ACCEPT = "202a4e597cd4662bdb28687ca1b387aa646397c37d9fa52817d183be5845db7ac0"
JOINED = "40421f0126000100024007cf07ea99739c56ca543893a9136194a1b8d2f939a5"
HELLO = "ffffffff0d0c0b0a011000006308000079acf0725a151d3403a163d2aa6c"
# From meshcore-decoder's tests; and an advert that PyPI's meshcoredecoder 0.3.2 verifies and reads alike.
TREE = "150011c3c1354d619bae9590e4d177db7eeaf982f5bdcf78005d75157d9535fa90178f785d"
ADVERT = (
    "11003b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29803bb16aeca5ab3fc6d486fc5810079881cb0e05d530"
    "e67d53d069446305b9e2e75593f42f17486d9f32fb7d0fde4c32878ad17791b7c3d4763625f0251290ccd5ca1f0f92a076d50238c5b8f843"
    "6f75676172"
)
AUTHENTIC = [(0x34, TEST), (0x34, REQUEST), (0x12, TREE), (0x12, ADVERT)]


def read(payload, sync_word=0x34, interpret=None):
    payload = bytes.fromhex(payload) if isinstance(payload, str) else payload
    return (interpret or Interpreter(KEYS))(reception(payload=payload, sync_word=sync_word))


def meshtastic(data, key="d4f1bb3a20290759f0bcffabcf4e6901", channel_hash=0x08):
    sealer = Cipher(algorithms.AES(bytes.fromhex(key)), modes.CTR(struct.pack("<QI4x", 77, 0x0A0B0C0D))).encryptor()
    return struct.pack("<IIIBBxx", 0xFFFFFFFF, 0x0A0B0C0D, 77, 0x63, channel_hash) + sealer.update(bytes.fromhex(data))


PRIVATE = meshtastic("08011206" + b"secret".hex(), bytes(range(200, 232)).hex(), 0x2E)


@pytest.mark.parametrize(
    ("frame", "text", "content"),
    [
        (TEST, "test", {"data": "74657374", "fcnt": 2}),
        (HIGH, "a long message of over one block", {"fcnt": 0x12340005}),
        ("60f17dbe49000700017b4c2a1cbaf15082", "open", {"fcnt": 7}),
        ("40f17dbe49000800008cf412c25fd549", None, {"type": "mac_commands", "data": "06fe1f"}),
    ],
)
def test_lorawan_with_session_keys(frame, text, content):
    heard, keyless = read(frame), read(frame, interpret=Interpreter())
    assert (heard.protocol, heard.device, heard.text, heard.mic_ok) == ("lorawan", "valve", text, True)
    assert heard.content.items() >= content.items()
    assert (keyless.protocol, keyless.device, keyless.content, keyless.mic_ok) == ("lorawan", "49be7df1", None, None)


@pytest.mark.parametrize("order", [(REQUEST, ACCEPT), (ACCEPT, REQUEST)])
def test_a_join_is_followed(order):
    interpret = Interpreter(KEYS)
    assert [read(frame, interpret=interpret).device for frame in order] == ["weather"] * 2
    heard = read(JOINED, interpret=interpret)
    assert (heard.device, heard.dev_addr, heard.mic_ok, read(JOINED).mic_ok) == ("weather", "26011f42", True, None)
    assert heard.content.items() >= {"temperature_3": 27.2, "latitude": 42.3519, "longitude": -87.9094}.items()


def test_cayenne_as_pycayennelpp_reads_it():
    assert sensor_values(bytes.fromhex("056700ff067104d2fb2e00000268610773279a")) == {
        "temperature_5": 25.5, "accelerometer_6": [1.234, -1.234, 0], "humidity_2": 48.5, "barometer_7": 1013.8,
    }  # fmt: skip
    assert sensor_values(bytes.fromhex("0174ff9c0275ff9c")) == {"voltage_1": -1, "current_2": -0.1}
    assert sensor_values(b"\1\x67\1") is sensor_values(b"\1\xee\1") is None


@pytest.mark.parametrize(
    ("data", "content"),  # as Meshtastic's own protobufs write them
    [
        (
            "0803121d0d0008d0eb1548b5205a18f4ffffffffffffffff0125803bb16a9801094801",
            {"type": "position", "latitude": -33.8688, "longitude": 151.2093, "altitude_m": -12, "time": 1790000000},
        ),
        (
            "0804121f0a092130613062306330641209526964676520e29bb01a03524447282b38024801",
            {"type": "node", "id": "!0a0b0c0d", "long_name": "Ridge ⛰", "short_name": "RDG", "hardware": 43, "role": 2},
        ),
        (
            "0843121b0d0500000012140857159a9981401d00004841250000a03f28901c4801",
            {"battery_percent": 87, "voltage_v": 4.05, "channel_use_percent": 12.5, "uptime_s": 3600},
        ),
        (
            "084312111a0f0d000060c015000020421d00507d444801",
            {"type": "telemetry", "temperature_c": -3.5, "humidity_percent": 40, "pressure_hpa": 1013.25},
        ),
    ],
)
def test_meshtastic_with_the_default_key(data, content):
    interpret = Interpreter()
    assert read(meshtastic(data), 0x2B, interpret).content.items() >= (content | {"channel": "LongFast"}).items()
    heard = read(HELLO, 0x2B, interpret)
    assert (heard.protocol, heard.device, heard.text) == (
        "meshtastic",
        content.get("long_name", "0a0b0c0d"),
        "hello mesh",
    )


def test_a_private_meshtastic_channel_needs_its_key_and_its_name():
    assert (read(PRIVATE, 0x2B).text, read(PRIVATE, 0x2B).content["channel"]) == ("secret", "Hikers")
    assert read(PRIVATE, 0x2B, Interpreter()).content == {"to": "ffffffff", "channel_hash": 0x2E}
    assert not any(is_read(read(meshtastic(data), 0x2B).content) for data in ("08011202c328", "0d01000000"))


@pytest.mark.parametrize(
    ("data", "text", "content"),  # as Meshtastic's own protobufs write them
    [
        (
            "0846122a0a0844332211ffffffff1215e2ffffffffffffffff0180ffffffffffffffff01091a04050000002201043507000000",
            None,
            {
                "route": ["11223344", "ffffffff"],
                "snrs_db": [-7.5, None, 2.25],
                "route_back": ["00000005"],
                "request_id": 7,
            },
        ),
        (
            "084712180801220b08dd99efd50a15000050c022070802150000c040",
            None,
            {"neighbours": [{"node": "aabbccdd", "snr_db": -3.25}, {"node": "00000002", "snr_db": 6}]},
        ),
        (
            "08081211080315901fb11c1d401e1bff3203487574",
            None,
            {"name": "Hut", "waypoint": {"latitude": 48.137, "longitude": -1.5}},
        ),
        ("080b120466697265", "fire", {"type": "alert"}),
        ("084212057365712031", "seq 1", {"type": "range_test"}),
        ("080a1204446f6f724801", "Door", {"type": "detection", "ok_to_mqtt": True}),
        ("0843120c2a0a0d000048412500009bc3", None, {"ch1_voltage_v": 12.5, "ch2_current_ma": -310}),
        (
            "084312151a134d0000a042688e027500009040850100001041",
            None,
            {"light_lux": 80, "wind_direction_deg": 270, "wind_speed_m_s": 4.5, "wind_gust_m_s": 9},
        ),
        ("084312092207100c181468d804", None, {"pm2_5_ug_m3": 12, "pm10_ug_m3": 20, "co2_ppm": 600}),
    ],
)
def test_meshtastics_other_ports(data, text, content):
    heard = read(meshtastic(data), 0x2B)
    assert heard.text == text and heard.content.items() >= content.items()


def test_half_a_letter_at_the_end_is_left_out():
    assert read(meshtastic("08011204" + "hi⛰".encode()[:4].hex()), 0x2B).text == "hi"
    assert read(meshtastic("0804120a" + "1204" + b"Hill".hex() + "1a02f09f"), 0x2B).device == "Hill"


def test_the_published_key_is_read_under_any_name_and_noise_is_not():
    named = read(meshtastic("08011202" + b"hi".hex(), channel_hash=0x13), 0x2B, Interpreter())
    assert (named.text, named.content["channel"], named.content["channel_hash"]) == ("hi", None, 0x13)
    assert read(meshtastic("")[:13] + b"\x55\0\0\x08\1\x12\2hi", 0x2B).text == "hi"
    chance, interpret = random.Random(0), Interpreter()
    frames = (chance.randbytes(13) + b"\x13" + chance.randbytes(chance.randrange(6, 60)) for _ in range(5000))
    assert not any(is_read(read(frame, 0x2B, interpret).content) for frame in frames)


def test_meshcom_is_not_meshtastic():
    body = b":\1\2\3\4\5N0CALL-1,N0CALL-2>*:hello all\0\x09\3"
    heard = read(body + sum(body).to_bytes(2), 0x2B)
    assert (heard.protocol, heard.address, heard.hops, heard.text) == ("meshcom", "N0CALL-1", 1, "hello all")
    assert heard.mesh_from is None and read(body + b"\0\0", 0x2B).protocol == "meshtastic"


@pytest.mark.parametrize(
    ("frame", "content"),
    [
        ("0d02a1b2c0ffee01", {"type": "ack", "route": "flood", "path": ["a1", "b2"]}),
        ("0a41aabb" + "00" * 20, {"type": "direct_text", "route": "direct", "path": ["aabb"]}),
        ("2601f6" + "11" * 8 + "00a1b2", {"type": "trace", "route": "direct", "path": ["a1", "b2"], "snrs_db": [-2.5]}),
    ],
)
def test_each_meshcore_packet_has_its_route(frame, content):
    assert read(frame, 0x12).content == content


def test_aprs_by_a_third_party_and_as_ax25():
    heard = read(b"<\xff\1N0CALL-10>APLRG1:}N0CALL-3>APRS,TCPIP,N0CALL-10*::N0CALL-7 :on my way{12", 0x12)
    assert (heard.device, heard.address, heard.content["sent_on_by"]) == ("N0CALL-3", "N0CALL-3", "N0CALL-10")
    assert (heard.content["addressee"], heard.content["message"]) == ("N0CALL-7", "on my way")
    heard = read("82a0a4a64040e09c6086829898eeae92888a6240e303f0" + b">up".hex(), 0x12)
    assert (heard.protocol, heard.device, heard.text, heard.content["path"]) == (
        "aprs",
        "N0CALL-7",
        ">up",
        ["WIDE1-1*"],
    )


def test_meshcore():
    tree, advert = read(TREE, 0x12, Interpreter()), read(ADVERT, 0x12)
    assert (tree.protocol, tree.device, tree.text, tree.content["time"]) == ("meshcore", "🌲 Tree", "☁️", 1758484279)
    assert (advert.device, advert.mic_ok, advert.content["role"]) == ("Cougar", True, "repeater")
    assert (advert.content["latitude"], advert.content["longitude"]) == (47.543968, -122.108616)
    assert read("14aabbccdd4201020304" + TREE[4:], 0x12).text == "☁️"  # with transport codes, after two hops


@pytest.mark.parametrize(
    ("packet", "content"),  # as aprslib 0.7.2 reads them
    [
        ("N0CALL-7>APLRT1,WIDE1-1:!/5L!!<*e7>7P[ out", {"latitude": 49.5, "longitude": -72.7500039, "comment": "out"}),
        ("N0CALL>APRS:@092345z4903.50N/07201.75W>hi", {"latitude": 49.0583333, "longitude": -72.0291667}),
        ('N0CALL-9>S32U6T,WIDE1*:`(_fn"Oj/mic', {"latitude": 33.4273333, "longitude": -12.129, "path": ["WIDE1*"]}),
        ("N0CALL-9>3S5QV2:`dI#l!!>/", {"latitude": 33.8603333, "longitude": 172.7511667}),
        ("N0CALL>APRS:;LEADER   *092345z4903.50S/07201.75E>", {"latitude": -49.0583333, "longitude": 72.0291667}),
        ("N0CALL>APRS:!4903.  N/07201.  W-", {"latitude": 49.0583333, "longitude": -72.025}),
        (
            "N0CALL>APRS:!4903.50N/07201.75W-hi!W23!",
            {"latitude": 49.0583667, "longitude": -72.0292167, "comment": "hi"},
        ),
        ("N0CALL>APRS::N0CALL-2 :ack12", {"type": "ack", "addressee": "N0CALL-2", "message_id": "12"}),
        ("N0CALL>APRS::N0CALL-2 :hello{12", {"addressee": "N0CALL-2", "message": "hello"}),
    ],
)
def test_aprs(packet, content):
    heard = read(b"<\xff\1" + packet.encode(), 0x12)
    assert (heard.protocol, heard.device, heard.text) == ("aprs", packet.split(">")[0], packet.partition(":")[2])
    assert heard.content.items() >= content.items()


@pytest.mark.parametrize("sync_word", [0x12, 0x2B, 0x34])
@pytest.mark.parametrize(
    ("payload", "text"),
    [
        (b"@home, 21.5 \xc2\xb0C and rising\r\n\0", "@home, 21.5 °C and rising\r\n"),
        (b"ab\1", None),
        (b"A\0\0\0\0", None),
    ],
)
def test_plain_text(payload, text, sync_word):
    heard = read(payload, sync_word)
    assert (heard.text, heard.protocol) == (text, None)


@pytest.mark.parametrize(("sync_word", "frame"), AUTHENTIC, ids=range(len(AUTHENTIC)))
def test_no_forged_or_cut_frame_gives_content(sync_word, frame):
    frame, interpret = bytes.fromhex(frame), Interpreter(KEYS)
    assert read(frame, sync_word, interpret).content
    for at in range(2, len(frame)):  # MeshCore does not sign its route
        for forged in (frame[:at], frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :]):
            heard = read(forged, sync_word, interpret)
            assert (is_read(heard.content), heard.text, heard.mic_ok or False) == (False, None, False)
            assert heard.device not in ("valve", "weather")


FUZZED = Interpreter(KEYS)


@settings(max_examples=400)
@given(
    st.sampled_from([*AUTHENTIC, (0x34, ACCEPT), (0x2B, HELLO), (0x12, b"<\xff\1A>S32U6T:`(_fn".hex())]),
    st.integers(0, 120),
    st.binary(max_size=40),
    st.sampled_from(["0801", "080312", "080412", "084312", "084612", "084712", "080812", "08"]),
)
def test_rubbish_gives_plain_json(known, kept, rubbish, opening):
    sync_word, frame = known
    inside = meshtastic(opening + bytes([len(rubbish)]).hex() + rubbish.hex())
    for heard in (read(bytes.fromhex(frame)[:kept] + rubbish, sync_word, FUZZED), read(inside, 0x2B, FUZZED)):
        assert json.loads(json.dumps(heard.content, allow_nan=False)) == heard.content


def test_the_keys_file(tmp_path):
    (tmp_path / "keys.toml").write_text(KEYS_FILE, encoding="utf-8-sig")
    assert read_keys(tmp_path / "keys.toml") == KEYS and not {NWK, repr(bytes.fromhex(NWK))} & set(
        repr(KEYS).split("=")
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f'[[lorawan]]\ndev_addr = "49be7df1"\nnwk_s_key = "{NWK}0"', ["nwk_s_key", "32 hex"]),
        (f'[[lorawan]]\ndev_addr = "{NWK}"', ["dev_addr"]),
        (f'[[lorawan]]\napp_key = "{NWK}"', ["incomplete", "dev_eui"]),
        (f'[lorawan]\napp_key = "{NWK}"', ["double brackets"]),
        (f'[[meshtastic]]\nkey = "{NWK}!"', ["base64"]),
        (f'[[meshtastic]]\nurl = "#{NWK}"', ["link"]),
        ('[[meshcore]]\nname = "hikers"', ["#"]),
        (f"[[meshcore]]\nkey = {NWK}", ["TOML"]),
    ],
)
def test_a_bad_keys_file_is_refused_without_showing_a_key(cli, text, words):
    Path("keys.toml").write_text(text)
    result = cli("query", "store", "--keys", "keys.toml")
    result.refused(*words)
    assert NWK[:12] not in result.err


def record_messages():
    frames = [(0x34, REQUEST), (0x34, ACCEPT), (0x34, JOINED), (0x34, TEST), (0x2B, PRIVATE.hex()), (0x2B, HELLO)]
    frames += [(0x12, (b"<\xff\1A>B:>\x1b[2J").hex())]
    sent = [Transmission(bytes.fromhex(one), 0.02 + 0.1 * k, sync_word=word) for k, (word, one) in enumerate(frames)]
    on_air(sent).tofile("air.cf32")
    Path("keys.toml").write_text(KEYS_FILE)


def test_what_keys_reveal_is_shown_and_never_stored(cli):
    record_messages()
    flags = "--rate", "250k", "--keys", "keys.toml", "--start", "2026-01-01T00:00:00Z"
    result = cli("decode", "air.cf32", *flags, "--out", "store", "--pcap", "a.pcap", "--annotate")
    assert all(line in result.out for line in ("valve: test", "weather: temperature_3=27.2", "0a0b0c0d: secret"))
    assert "\x1b" not in result.out and "secret" not in result.err
    tables = [cli("query", "store", "--json", f"FROM {name}").out for name in ("frames", "receptions")]
    written = [path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.name != "keys.toml"]
    assert not [word for word in ("secret", "valve", NWK) for one in [*tables, *map(str, written)] if word in one]

    def query(*arguments):
        return cli("query", "store", "--keys", "keys.toml", "--json", *arguments).rows

    assert [row["text"] for row in query()][3:6] == ["test", "secret", "hello mesh"]
    assert query("--since", "2026-01-01T00:00:00.2Z", "--device", "Weather")[0]["content"]["temperature_3"] == 27.2
    assert query("SELECT device, (content->>'latitude')::DOUBLE AS north FROM receptions WHERE north > 0") == [
        {"device": "weather", "north": 42.3519}
    ]
    assert len(query("SELECT dev_addr AS device, count(*) FROM frames GROUP BY device")) == 3  # as it always meant
    assert "valve " in cli("query", "store", "--keys", "keys.toml").out


def test_decode_needs_neither_package(cli):
    record_messages()
    program = "import sys; sys.modules.update(cryptography=None, google=None, aiohttp=None); import lzn.__main__"
    done = subprocess.run([sys.executable, "-c", program, "decode", "air.cf32", "--rate", "250k"], capture_output=True)
    assert done.returncode == 0 and HELLO.encode() in done.stdout and done.stderr.count(b"pip install") == 1
