"""Containers other than the plainest, and several antennas from every source."""

import gzip
import json
import socket
import struct
import subprocess
import sys
import threading
import types
import wave
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import lzn
from bench.scenarios import duration_s, lone
from lzn.ingest.sample_formats import CS16
from lzn.pipeline.simulate.fleet import antenna_air
from tests.helpers import LZN, beacons, free_address, on_air, payloads

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FRAMES = beacons(2)
SAMPLES = on_air(FRAMES)
FAINT = lone(5, 4, sf=8, snr_db=-18.5)
#: (instant, antenna). No one of them decodes a frame.
ARRAY = 0.1 * np.concatenate(list(antenna_air(FAINT, 4, 250e3, duration_s(FAINT), 0)))


def heard(cli, *arguments):
    return payloads(cli("decode", *arguments, "--json").rows)


@pytest.mark.parametrize("codec", [gzip, zstd], ids=["gz", "zst"])
def test_compressed_recordings(cli, codec):
    suffix = ".gz" if codec is gzip else ".zst"
    Path(f"a_250k.cs16{suffix}").write_bytes(whole := codec.compress(CS16.encode(SAMPLES)))
    assert heard(cli, f"a_250k.cs16{suffix}") == payloads(FRAMES)
    cli("simulate", "b.sigmf-meta", "--frames", "2")
    Path(f"b.sigmf-data{suffix}").write_bytes(codec.compress(Path("b.sigmf-data").read_bytes()))
    Path("b.sigmf-data").unlink()
    assert len(heard(cli, "b.sigmf-meta")) == 2
    Path(f"a_250k.cs16{suffix}").write_bytes(whole[:-100])
    result = cli("decode", f"a_250k.cs16{suffix}", "--json")
    assert "cut short" in result.err and result.rows[0]["text"] == "frame 0"
    Path(f"c.cs16{suffix}").write_bytes(b"not compressed")
    cli("decode", f"c.cs16{suffix}", "--rate", "250k").refused("compressed")


@pytest.mark.parametrize(("bits", "dtype"), [(16, "<i2"), (24, "<i4")])
def test_sdrangel(cli, bits, dtype):
    head = struct.pack("<IQQII", 250_000, 868_100_000, 1_767_268_800_500, bits, 0)
    values = (SAMPLES.view(np.float32) * 2 ** (bits - 1)).astype(dtype).tobytes()
    Path("a.sdriq").write_bytes(head + struct.pack("<I", zlib.crc32(head)) + values)
    first, _ = cli("decode", "a.sdriq", "--json").rows
    assert (first["frequency_hz"], first["time"][:22], round(first["power_dbfs"])) == (
        868.1e6,
        "2026-01-01T12:00:00.53",
        -20,
    )
    Path("a.sdriq").write_bytes(head + bytes(4) + values)
    cli("decode", "a.sdriq").refused("header")


def test_matlab(cli):
    scipy.io.savemat("a.mat", {"x": SAMPLES.astype(complex), "Fs": 250e3, "note": "hi"}, do_compression=True)
    assert heard(cli, "a.mat") == payloads(FRAMES)
    scipy.io.savemat("b.mat", {"x": SAMPLES, "y": SAMPLES})
    cli("decode", "b.mat").refused("x, y")


def test_a_real_wav(cli):
    with wave.open("a.wav", "wb") as file:
        file.setparams((1, 2, 192_000, 0, "NONE", ""))
        frames = beacons(2, 0.3, bandwidth_hz=31_250.0, offset_hz=30e3)
        file.writeframes((20_000 * on_air(frames, 192e3).real).astype("<i2").tobytes())
    assert heard(cli, "a.wav", "--bw", "31.25k", "--offset", "30k") == payloads(frames)
    assert "--bw 31.25k --offset 3" in cli("scan", "a.wav").out


def test_swapped_i_and_q(cli):
    samples = on_air(beacons(2, offset_hz=200e3), 1e6)
    (samples.imag + 1j * samples.real).astype(np.complex64).tofile("a.cf32")
    flags = "a.cf32", "--rate", "1M", "--offset", "200k"
    rows = cli("decode", *flags, "--swap-iq", "--json").rows
    assert [(row["inverted"], round(row["cfo_hz"], -2)) for row in rows] == [(False, 1500)] * 2 and not heard(
        cli, *flags
    )


def write_sigmf(name, samples):
    samples.tofile(f"{name}.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 250e3, "core:num_channels": samples[0].size}
    meta = sigmf.SigMFFile(data_file=f"{name}.sigmf-data", global_info=fields)
    meta.add_capture(0)
    meta.tofile(name)
    return f"{name}.sigmf-meta"


def test_antennas_from_files_and_arrays(cli):
    ARRAY.tofile("bare.cf32")
    np.save("rows.npy", ARRAY.T.copy())
    scipy.io.savemat("columns.mat", {"iq": ARRAY})
    sigmf.SigMFCollection([write_sigmf(f"one{k}", ARRAY[:, k].copy()) for k in range(4)]).tofile("all")
    for arguments in (
        "bare.cf32 --antennas 4",
        "rows.npy",
        "columns.mat",
        write_sigmf("x", ARRAY),
        "all.sigmf-collection",
    ):
        rows = cli("decode", *arguments.split(), "--rate", "250k", "--sf", "8", "--json").rows
        assert payloads(rows) == payloads(FAINT) and all(row["combined"] for row in rows), arguments
    assert payloads(lzn.decode(ARRAY.T, 250e3)) == payloads(FAINT) and not lzn.decode(ARRAY[:, 0], 250e3)
    cli("decode", "x.sigmf-meta", "--antennas", "2").refused("4 antenna")


@pytest.mark.parametrize("flags", [(), ("--offset", "0", "--bits", "16")], ids=["whole", "one channel"])
def test_antennas_through_a_gateway(cli, flags):
    address = free_address()
    command = [*LZN, "gateway", write_sigmf("x", ARRAY), "--bind", address, "--socket", "push", *flags]
    with subprocess.Popen(command) as gateway:
        assert heard(cli, address, "--socket", "pull", "--sf", "8", "--idle-exit", "2") == payloads(FAINT)
    assert gateway.returncode == 0


def test_a_krakensdr(cli):
    asked = []

    def block(index, samples, kind=0):
        head = bytearray(1024)
        for offset, code, value in (
            (0, "I", 0x2BF7B95A), (4, "I", kind), (28, "I", 4), (40, "Q", 868_100_000), (56, "Q", 250_000),
            (64, "I", len(samples)), (84, "I", index),
        ):  # fmt: skip
            struct.pack_into(code, head, offset, value)
        return bytes(head) + samples.T.tobytes()

    def serve(server):
        with server.accept()[0] as link:
            for message in [block(0, ARRAY[:999], 3), *map(block, range(1, 4), np.array_split(ARRAY, 3))]:
                asked.append(link.recv(99))
                link.sendall(message)
            while link.recv(99):
                pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        rows = cli("decode", f"kraken://127.0.0.1:{server.getsockname()[1]}", "--idle-exit", "2", "--json").rows
    assert payloads(rows) == payloads(FAINT) and rows[0]["frequency_hz"] == 868.1e6
    assert asked == [b"streaming"] + [b"IQDownload"] * 3


def test_soapy_channels_start_at_a_stated_time_and_keep_the_hardwares(cli, monkeypatch):
    calls, start_ns, firsts = {}, 1_800_000_000_123_456_789, list(range(0, len(ARRAY), 50_000))

    class Device:
        def readStream(self, handle, buffers, count, timeoutUs):
            if not firsts:
                return types.SimpleNamespace(ret=threading.Event().wait(0.05) or -1, flags=0)
            part = ARRAY[(first := firsts.pop(0)) :][:50_000]
            for buffer, branch in zip(buffers, part.T, strict=True):
                buffer[: len(part)] = branch
            return types.SimpleNamespace(ret=len(part), flags=4, timeNs=start_ns + 4000 * first)

        def __getattr__(self, name):
            answers = {"getNumChannels": 4, "hasHardwareTime": True, "getHardwareTime": 5}
            return lambda *arguments: calls.update({name: arguments}) or answers.get(name)

    constants = dict(
        SOAPY_SDR_RX=1, SOAPY_SDR_CF32="", SOAPY_SDR_OVERFLOW=-4, SOAPY_SDR_TIMEOUT=-1, SOAPY_SDR_HAS_TIME=4
    )
    monkeypatch.setitem(sys.modules, "SoapySDR", types.SimpleNamespace(Device=lambda _: Device(), **constants))
    flags = "--rate 250k --center 868M --antennas 4 --idle-exit 1.5 --json"
    rows = cli("decode", "soapy:", *flags.split()).rows
    assert payloads(rows) == payloads(FAINT) and calls["activateStream"][1:] == (4, 200_000_005)
    assert rows[0]["sync_time_ns"] - start_ns == pytest.approx(4000 * rows[0]["sync_sample"], abs=4)


def test_nanoseconds_survive_sigmf_a_gateway_and_the_store(cli):
    frame = replace(FRAMES[0], snr_db=30, start_s=0.030_000_321)
    meta = json.loads((path := Path(write_sigmf("a", on_air([frame], 250e3)))).read_text())
    meta["captures"][0]["core:datetime"] = "2027-01-15T08:00:00.000000789Z"
    path.write_text(json.dumps(meta))
    with subprocess.Popen([*LZN, "gateway", path, "--bind", (address := free_address()), "--offset", "0"]):
        rows = cli("decode", address, "--idle-exit", "2", "--out", "store", "--json").rows
    rows += cli("decode", path, "--json").rows + cli("query", "store", "--json").rows
    rows += cli("query", "store", "--json", "SELECT sync_time_ns FROM receptions").rows
    after_ns = [row["sync_time_ns"] - 1_800_000_000 * 10**9 for row in rows]
    assert after_ns == pytest.approx([789 + frame.sync_s * 1e9] * 4, abs=100)  # about a hundredth of a chip
