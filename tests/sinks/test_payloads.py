"""Each decoder against frames that other people's software made or read."""

import json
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
    assert read(PRIVATE, 0x2B, Interpreter()).content is None
    assert read(meshtastic("08011202c328"), 0x2B).content is read(meshtastic("0d01000000"), 0x2B).content is None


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
            assert (heard.content, heard.text, heard.mic_ok or False) == (None, None, False)
            assert heard.device not in ("valve", "weather")


FUZZED = Interpreter(KEYS)


@settings(max_examples=400)
@given(
    st.sampled_from([*AUTHENTIC, (0x34, ACCEPT), (0x2B, HELLO), (0x12, b"<\xff\1A>S32U6T:`(_fn".hex())]),
    st.integers(0, 120),
    st.binary(max_size=40),
    st.sampled_from(["0801", "080312", "080412", "084312", "08"]),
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
