"""Recordings as people save them, and what the command line says about bad ones."""

import json
import shlex
import struct
import subprocess
import sys
import tarfile
import wave
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import sigmf

import lzn
from lzn.cli.commands import scan
from lzn.ingest.recordings.file_names import read_name
from lzn.ingest.sample_formats import CS16
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import beacons, on_air, payloads

FRAMES = beacons(2)
SAMPLES = on_air(FRAMES)
PARTS = SAMPLES.view(np.float32)
RAW = {
    "cf32": PARTS, "cfile": PARTS, "complex": PARTS, "cs16": (PARTS * 32767).astype("<i2"),
    "cs8": (PARTS * 127).round().astype("i1"), "cu8": (PARTS * 127 + 127.5).round().astype("u1"),
}  # fmt: skip
RAW |= {"complex16s": RAW["cs8"], "complex16u": RAW["cu8"], "data": RAW["cu8"]}


def check(result):
    assert payloads(result.rows) == payloads(FRAMES)
    assert result.rows[0]["power_dbfs"] == pytest.approx(-20, abs=0.5)
    return result.rows[0]


@pytest.mark.parametrize("extension", RAW)
def test_raw_formats(cli, extension):
    RAW[extension].tofile(f"a.{extension}")
    result = cli("decode", f"a.{extension}", "--rate", "250k", "--json")
    assert check(result)["time"] is None and "warning" not in result.err


def test_a_truncated_last_sample_is_a_warning(cli):
    Path("a.cf32").write_bytes(SAMPLES.tobytes()[:-3])
    result = cli("decode", "a.cf32", "--rate", "250k", "--json")
    assert check(result) and "middle of a sample" in result.err


@pytest.mark.parametrize(("true", "claimed"), [("cu8", "cs8"), ("cs8", "cu8"), ("cs16", "cf32"), ("cf32", "cs16")])
def test_a_format_that_looks_wrong_is_named(cli, true, claimed):
    RAW[true].tofile(f"a.{claimed}")
    assert f"--format {true}" in cli("decode", f"a.{claimed}", "--rate", "250k").err


@pytest.mark.parametrize("array", [SAMPLES, SAMPLES.astype(">c16"), RAW["cs16"].reshape(-1, 2)])
def test_npy(cli, array):
    np.save("a.npy", array)
    check(cli("decode", "a.npy", "--rate", "250k", "--json"))


@pytest.mark.parametrize("extension", ["cf32", "cs16", "cu8"])
def test_wav_from_scipy(cli, extension):
    name = "SDRSharp_20250131_142500Z_868100000Hz_IQ.wav"
    scipy.io.wavfile.write(name, 250_000, RAW[extension].reshape(-1, 2))
    row = check(cli("decode", name, "--json"))
    assert row["frequency_hz"] == 868.1e6 and row["time"].startswith("2025-01-31T14:25:00.03")


def test_24_bit_wav(cli):
    with wave.open("a.wav", "wb") as file:
        file.setparams((2, 3, 250_000, 0, "NONE", ""))
        file.writeframes((PARTS * 2**23).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes())
    check(cli("decode", "a.wav", "--json"))


@pytest.mark.parametrize("stated", [0, 1000, 0xFFFFFFFF, "rf64", "trailer"])
def test_wav_lengths(cli, stated):
    data, magic, extra = RAW["cs16"].tobytes(), b"RIFF", b""
    if stated == "rf64":
        magic, extra = b"RF64", b"ds64" + struct.pack("<IQQQI", 28, 0, len(data), 0, 0)
    size = {"rf64": 0xFFFFFFFF, "trailer": len(data)}.get(stated, stated)
    header = magic + bytes(4) + b"WAVE" + extra + b"fmt " + struct.pack("<IHHIIHH", 16, 1, 2, 250_000, 10**6, 4, 16)
    trailer = b"LIST\2\0\0\0ab" if stated == "trailer" else b""
    Path("a.wav").write_bytes(header + b"data" + struct.pack("<I", size) + data + trailer)
    result = cli("decode", "a.wav", "--json")
    assert check(result) and ("header is wrong" in result.err) == isinstance(stated, int)


def write_sigmf(name, datatype, values):
    values.tofile(f"{name}.sigmf-data")
    described = sigmf.SigMFFile(
        data_file=f"{name}.sigmf-data", global_info={"core:datatype": datatype, "core:sample_rate": 250e3}
    )
    described.add_capture(0, {"core:frequency": 868.1e6, "core:datetime": "2026-01-01T00:00:00Z"})
    described.add_capture(25_000, {"core:frequency": 433.5e6, "core:datetime": "2026-01-01T00:01:00Z"})
    described.add_annotation(5, 10, {"core:label": "someone else's"})
    described.tofile(f"{name}.sigmf-meta")
    return described


@pytest.mark.parametrize(
    ("datatype", "values"),
    [
        ("cf32_le", PARTS), ("cf64_be", PARTS.astype(">f8")), ("ci16_be", RAW["cs16"].astype(">i2")),
        ("cu8", RAW["cu8"]), ("ci8", RAW["cs8"]), ("ci32_le", (PARTS * 2**31).astype("<i4")),
        ("cu16_le", ((PARTS + 1) * 2**15).astype("<u2")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_sigmf_from_its_own_library_with_two_captures(cli, datatype, values):
    write_sigmf("a", datatype, values).archive("b.sigmf")
    for name in ("a.sigmf-meta", "a.sigmf-data", "a", "b.sigmf"):
        result = cli("decode", name, "--json")
        check(result)
        assert [(row["frequency_hz"], row["time"][14:22]) for row in result.rows] == [
            (868.1e6, "00:00.03"),
            (433.5e6, "01:00.03"),
        ]


def test_an_archive_of_two_recordings(cli):
    with tarfile.open("both.sigmf", "w") as archive:
        for name in "ab":
            write_sigmf(name, "cf32_le", PARTS)
            archive.add(f"{name}.sigmf-data")
            archive.add(f"{name}.sigmf-meta")
    assert [row["gateway"] for row in cli("decode", "both.sigmf", "--json").rows] == ["a", "a", "b", "b"]


def test_annotations_are_valid_and_keep_other_peoples(cli):
    write_sigmf("a", "cf32_le", PARTS)
    RAW["cu8"].tofile("raw.cu8")
    for _ in range(2):
        assert (
            cli("decode", "a.sigmf-meta", "--annotate").code
            == cli("decode", "raw.cu8", "--rate", "250k", "--annotate").code
            == 0
        )
    for name, others in (("a", ["someone else's"]), ("raw", [])):
        described = sigmf.fromfile(f"{name}.sigmf-meta")
        described.validate()
        assert [one["core:label"] for one in described.get_annotations()] == [*others, *["LoRa SF7 10 dB"] * 2]
    box = sigmf.fromfile("a.sigmf-meta").get_annotations()[1]
    assert box["core:sample_start"] == 7500 and box["core:freq_lower_edge"] == pytest.approx(
        868.1e6 + 1500 - 62.5e3, abs=30
    )


@pytest.mark.parametrize(
    ("stem", "rate_hz", "center_hz", "timed"),
    [
        ("gqrx_20250131_142500_868100000_2000000_fc", 2e6, 868.1e6, True),
        ("SDRSharp_20250131_142500Z_868100kHz_IQ", None, 868.1e6, True),
        ("baseband_868100000Hz_14-25-00_31-01-2025", None, 868.1e6, False),
        ("RTL-SDR-20250131_142500-868_100MHz-2MSps-2MHz", 2e6, 868.1e6, False),
        ("g001_868.1M_1000k", 1e6, 868.1e6, False),
        ("capture_sf7_2M", None, None, False),
    ],
)
def test_file_names(stem, rate_hz, center_hz, timed):
    named = read_name(stem)
    assert (named.rate_hz, named.center_hz, named.start is not None) == (rate_hz, pytest.approx(center_hz), timed)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("decode missing.cf32 --rate 1M", ["missing.cf32", "does not exist"]),
        ("decode a.cf32", ["rate", "--rate"]),
        ("decode a.cf32 missing.cf32 --rate 250k", ["missing.cf32"]),
        ("decode a.bin --rate 1M", ["--format"]),
        ("decode . --rate 1M", ["folder"]),
        ("decode a.cf32 --rate fast", ["--rate", "125k"]),
        ("decode a.cf32 --rate nan", ["--rate"]),
        ("decode a.cf32 --rate 100k", ["below the bandwidth"]),
        ("decode a.cf32 --rate 250k --sf 13", ["--sf", "5 to 12"]),
        ("decode a.cf32 --rate 250k --channel 868.1M", ["--center"]),
        ("decode a.cf32 --rate 250k --offset -200k", ["outside"]),
        ("decode a.cf32 --rate 250k --center 915M --preset eu868", ["outside"]),
        ("decode a.cf32 --rate 250k --preset mars", ["eu868"]),
        ("decode a.cf32 --rate 250k --implicit 300:1", ["LEN:CR"]),
        ("decode a.cf32 --rate 250k --out a.bin/frames", ["cannot write"]),
        ("decode a.cf32 --rate 250k --pcap a.bin", ["exists"]),
        ("decode a.cf32 --rat 250k", ["--rat", "--help"]),
        ("decode - --rate 1M", ["--format"]),
        ("decode bad.sigmf-meta", ["SigMF"]),
        ("decode bad.sigmf", ["archive"]),
        ("decode bad.wav", ["WAV"]),
        ("decode bad.npy", ["NumPy"]),
        ("decode rtl_tcp://127.0.0.1:1", ["--center"]),
        ("query .", ["no frames"]),
        ("simulate a.cf32", ["exists"]),
        ("plot a.cf32 --rate 250k --frame 3", ["2 frame"]),
        ("gateway a.cf32 --rate 250k --bind nonsense", ["cannot listen"]),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, words):
    SAMPLES.tofile("a.cf32")
    for name in ("a.bin", "bad.sigmf-meta", "bad.sigmf", "bad.wav", "bad.npy"):
        Path(name).write_text("{ nonsense")
    cli(*arguments.split()).refused(*words)


def test_the_python_interface_refuses_bad_input():
    for samples, flags in ((SAMPLES, {}), (PARTS, {"rate": 1e6}), (SAMPLES, {"rate": 1e6, "spreading": 7})):
        with pytest.raises(lzn.InputError):
            lzn.decode(samples, **flags)


def test_finding_nothing_is_a_success_with_advice(cli):
    SAMPLES.tofile("a.cf32")
    for flags, line in ((["--sf", "9"], "lzn scan a.cf32 --rate 250k"), (["--sync-word", "0x12"], "--sync-word 0x34")):
        result = cli("decode", "a.cf32", "--rate", "250k", *flags)
        assert result.rows == [] and line in result.err
    on_air(beacons(2, implicit=True)).tofile("a.cf32")
    advice = cli("decode", "a.cf32", "--rate", "250k").err
    assert "--implicit" in advice and "lzn scan a.cf32" in advice


@pytest.mark.parametrize("receiver", ["best", "paper"])
def test_detect_prints_one_line_for_each_preamble(cli, receiver):
    SAMPLES.tofile("a.cf32")
    rows = cli("detect", "a.cf32", "--rate", "250k", "--json", "--receiver", receiver).rows
    assert [row["sync_sample"] for row in rows] == pytest.approx([frame.sync_s * 250e3 for frame in FRAMES], abs=0.5)
    assert "payload" not in rows[0] and rows[0]["sync_word"] == 0x34


def test_simulate_writes_what_its_truth_says(cli):
    assert (
        cli(
            "simulate", "a.cs8", "--sf", "7-9", "--load", "30", "--snr", "-3:6", "--rate", "1M", "--offset", "-200k"
        ).code
        == 0
    )
    truth = [json.loads(line) for line in Path("a.truth.jsonl").read_text().splitlines()]
    assert len(truth) == 10 and payloads(cli("decode", "a.cs8", "--channel", "867.9M", "--json").rows) == payloads(
        truth
    )


@pytest.mark.parametrize("name", ["2026-01-02_03-04-05_250000SPS_868100000Hz.cs16", "BBD_0001.C16"])
def test_satdumps_and_portapacks_recordings_open_unaided(cli, name):
    Path(name).write_bytes(RAW["cs16"].tobytes())
    Path("BBD_0001.TXT").write_bytes(b"center_frequency=868100000\r\nsample_rate=250000\r\n")
    rows = cli("decode", name, "--json").rows
    assert payloads(rows) == payloads(FRAMES) and rows[0]["frequency_hz"] == 868.1e6


def test_scan_prints_one_command_that_decodes_everything(cli):
    frames = [
        Transmission(b"one", 0.01, 7, offset_hz=-300e3, cfo_hz=3e3, sync_word=0x12, snr_db=25),
        Transmission(b"two", 0.02, 9, offset_hz=-300e3, inverted=True, snr_db=-8),
        Transmission(b"three", 0.05, 10, 250e3, offset_hz=225e3, sync_word=0x2B, preamble_symbols=16),
    ]
    on_air(frames[:2], 1e6).tofile("a b.cf32")
    on_air(frames[2:], 1e6).tofile("c.cf32")
    lines = (result := cli("scan", "a b.cf32", "c.cf32", "--rate", "1M", "--center", "869.3M")).out.splitlines()
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("lzn decode")]
    assert (
        len(lines) == 1 + 3 + 1 and "869.525M:250k" in lines[-1] and "fits --preset meshtastic-mediumslow" in result.err
    )
    assert payloads(cli(*commands[0], "--json").rows) == payloads(frames)


def test_scan_goes_to_the_bursts_of_a_long_recording(cli, monkeypatch):
    monkeypatch.setattr(scan, "_SEARCHED_SAMPLES", 500e3)
    on_air([Transmission(b"rare", 7.7, 9, snr_db=3)], duration_s=10).tofile("a.cf32")
    result = cli("scan", "a.cf32", "--rate", "250k", "--json")
    assert [(row["sf"], row["frames"]) for row in result.rows] == [(9, 1)] and "promising 2.01 s" in result.err


def test_plots(cli):
    from matplotlib.image import imread

    SAMPLES.tofile("a$.cf32")
    assert cli("plot", "a$.cf32", "--rate", "250k", "--out", "all.svg").code == 0
    assert "2: SF7 10 dB" in Path("all.svg").read_text()
    assert cli("plot", "a$.cf32", "--rate", "250k", "--frame", "2").code == 0
    assert imread("a$.png").std() > 0.1


def test_stdin_decodes_without_ray_or_the_other_heavy_libraries():
    absent = "import sys; sys.modules.update(dict.fromkeys(['ray', 'pyarrow', 'duckdb', 'matplotlib', 'sigmf']))"
    absent += "; import subprocess; sys.modules['fcntl'] = None"  # as on Windows
    program = f"{absent}; import lzn.cli.commands.gateway, lzn.cli; sys.exit(lzn.cli.main())"
    command = [sys.executable, "-c", program, "decode", "-", "--format", "cu8", "--rate", "250k", "--json"]
    done = subprocess.run(command, input=RAW["cu8"].tobytes(), capture_output=True, check=True)
    assert payloads(map(json.loads, done.stdout.splitlines())) == payloads(FRAMES)


def sigmf_beacons(captures, **described):
    on_air(beacons(3), duration_s=0.3).tofile("a.sigmf-data")
    core = {"datatype": "cf32_le", "sample_rate": 250e3, "version": "1.0.0"} | described
    parts = [{f"core:{key}": value for key, value in part.items()} for part in (core, *captures)]
    Path("a.sigmf-meta").write_text(json.dumps({"global": parts[0], "captures": parts[1:]}))


@pytest.mark.parametrize("first", [{}, {"global_index": 0}])
@pytest.mark.parametrize("dated", [True, False])
def test_a_jump_in_the_global_index_is_a_gap_of_its_size(cli, first, dated):
    date = {"datetime": "2026-01-01T00:00:00Z"} if dated else {}
    sigmf_beacons([{"sample_start": 0} | first | date, {"sample_start": 25_000, "global_index": 525_000}])
    rows = cli("decode", "a.sigmf-meta", "--json", "--out", "store").rows
    assert [row["time"] and row["time"][17:22] for row in rows] == (
        ["00.03", "02.13", "02.23"] if dated else [None] * 3
    )
    assert [(gap["duration_s"], gap["cause"]) for gap in cli("query", "store", "--json", "FROM gaps").rows] == [
        (2, "lost")
    ]


def test_times_and_annotations_count_from_the_right_sample(cli):
    sigmf_beacons([{"sample_start": 1_025_000, "datetime": "2026-01-01T00:00:01Z"}], offset=1_000_000)
    assert cli("decode", "a.sigmf-meta", "--json", "--annotate").rows[0]["time"][17:22] == "00.93"
    assert json.loads(Path("a.sigmf-meta").read_text())["annotations"][0]["core:sample_start"] == 1_007_500


def test_a_names_letter_case_does_not_matter(cli):
    Path("G002_868.1M_250K.CS16").write_bytes(CS16.encode(on_air(beacons(1))))
    assert [row["frequency_hz"] for row in cli("decode", "G002_868.1M_250K.CS16", "--json").rows] == [868.1e6]
