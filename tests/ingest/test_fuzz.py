"""Damaged input gives InputError or a result, and nothing else. All are seeded."""

import io
import json
import random
import struct
import tarfile
import tomllib
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lzn.ingest.live.raw_stream import BareStream
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.sample_formats import CS8
from lzn.ingest.source import Source
from lzn.ingest.zeromq import wire_format as wire
from lzn.ingest.zeromq.gnuradio_tags import read_tags
from lzn.pipeline.records import Chunk, InputError, Run, to_time
from lzn.settings.config import parse_config
from lzn.sinks.rows import as_row
from tests.helpers import noise, reception

META = {
    "global": {"core:datatype": "cf32_le", "core:sample_rate": 250e3, "core:offset": 0, "core:trailing_bytes": 0},
    "captures": [
        {"core:sample_start": 0, "core:datetime": "2026-01-01T00:00:00Z", "core:frequency": 868e6},
        {"core:sample_start": 20, "core:global_index": 50, "core:header_bytes": 8},
    ],
}
ODD = [None, True, -1, 0, 1e-320, 1.5, 10**30, 10**400, float("nan"), float("inf"), "", "x", "\0", "²", [], [[]], {}]
ODD += ["9999-12-31T23:59:59-23:00", "0001-01-01T00:00:00+23:00", "1970-01-01T00:00:00+05:00", "9" * 5000, 2**62]


def damaged(content, count=300):
    chance = random.Random(0)
    for _ in range(count):
        changed = bytearray(content[: chance.choice([None] * 5 + [chance.randrange(len(content))])])
        for _ in range(chance.randint(1, 3) if changed else 0):
            at = chance.choice([chance.randrange(len(changed)), chance.randrange(min(len(changed), 128))])
            changed[at : at + 1] = chance.choice([chance.randbytes(1), b"\xff", b"\0", b"(", b"9"])
        yield bytes(changed)


def with_odd_values(tree):
    yield from ODD
    for key in tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ():
        for value in with_odd_values(tree[key]):
            yield tree | {key: value} if isinstance(tree, dict) else [*tree[:key], value, *tree[key + 1 :]]


def reads(path):
    try:
        for recording in open_recordings(Source(str(path), rate_hz=250e3 if path.suffix == ".npy" else None)):
            for chunk in recording.chunks():
                to_time(chunk.time_ns or 0)
    except InputError:
        return False
    return True


def sound_file(name):
    file, members = io.BytesIO(), {"a.sigmf-meta": json.dumps(META).encode(), "a.sigmf-data": noise(50).tobytes()}
    if name.endswith(".npy"):
        np.save(file, noise(50))
    elif name.endswith(".wav"):
        with wave.open(file, "wb") as audio:
            audio.setparams((2, 2, 250_000, 0, "NONE", ""))
            audio.writeframes(bytes(200))
    elif name.endswith(".zip"):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in members.items():
                archive.writestr(zipfile.ZipInfo(member), content, zipfile.ZIP_DEFLATED)
    else:
        with tarfile.open(fileobj=file, mode="w:" + name.partition(".sigmf")[2][1:]) as archive:
            for member, content in members.items():
                info = tarfile.TarInfo(member)
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


@pytest.mark.parametrize("name", ["a.npy", "a.wav", "a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_files(tmp_path, name):
    path, content = tmp_path / name, sound_file(name)
    outcomes = [(path.write_bytes(one), reads(path))[1] for one in (content, *damaged(content))]
    assert outcomes[0] and not all(outcomes)


def test_an_encrypted_archive_is_named(cli):
    content = bytearray(sound_file("a.sigmf.zip"))
    content[content.index(b"PK\1\2") + 8] |= 1
    Path("a.sigmf.zip").write_bytes(content)
    cli("decode", "a.sigmf.zip").refused("encrypted")


def test_sigmf_metadata(tmp_path):
    noise(50).tofile(tmp_path / "a.sigmf-data")
    path = tmp_path / "a.sigmf-meta"
    outcomes = [(path.write_text(json.dumps(meta)), reads(path))[1] for meta in (META, *with_odd_values(META))]
    assert outcomes[0] and not all(outcomes)


def test_configs():
    page = (Path(__file__).parents[2] / "docs" / "service.md").read_text()
    document, refused = tomllib.loads(page.split("```toml")[1].split("```")[0]), 0
    for changed in filter(lambda one: isinstance(one, dict), with_odd_values(document)):
        try:
            parse_config(changed)
        except InputError:
            refused += 1
    assert refused > 500


def test_messages_and_payloads():
    described = wire.pack("roof", Chunk(Run(250e3, 868e6), 5, noise(8), 10**18), CS8)
    tag = struct.pack("<Q", 0) + b"\2\0\7rx_time" + struct.pack(">BIBQBd", 12, 2, 11, 1767225600, 4, 0.5) + b"\1"
    tagged, causes = struct.pack("<HBQQ", 0x5FF0, 1, 0, 1) + tag + noise(8).tobytes(), []
    for message in (*damaged(described, 2000), *damaged(tagged, 2000), described[:6] + b"\xff\xff" + bytes(70_000)):
        try:
            tags = read_tags(memoryview(message))
            chunk = (
                BareStream(Source("", "cf32", 250e3)).take_tagged(tags) if tags else wire.unpack(memoryview(message))
            )
            to_time(chunk.time_ns if chunk else 0)
        except InputError as error:
            causes.append(str(error))
        for sync_word in (0x34, 0x2B):
            as_row(reception(payload=message[4:][: message[-1] if message else 0], sync_word=sync_word))
    assert 0 < max(map(len, causes)) < 400
