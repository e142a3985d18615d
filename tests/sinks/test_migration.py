"""Stores that earlier releases wrote. tests/stores/README.md says how each was made."""

import fcntl
import shutil
from pathlib import Path

import pyarrow.fs
import pyarrow.parquet as pq
import pytest

from lzn.pipeline.records import InputError
from lzn.sinks.parquet.location import Location
from tests.helpers import reception
from tests.sinks.test_store import asked, dying_at
from tests.stored import READERS, fill, tables

STORES = Path(__file__).parents[1] / "stores"
#: The payloads of each, of which the last is only in its journal.
SENT = {"eb3f0ec": [b"hello", b"untimed", b"journalled"], "ac6b30d": [b"hello", b"untimed", b"journalled"]}
MESH = bytes.fromhex("ffffffff0d0c0b0a040000006108002280e6930e6c0b")


def unpack(commit, folder):
    shutil.copytree(STORES / commit, folder)
    return folder


def assert_whole(address, commit):
    found, stored = tables(address), STORES / commit
    assert sorted(row["payload"] for row in found["frames"]) == sorted([*SENT[commit], MESH])
    for name in (path.name for path in stored.glob("[a-z]*") if path.name != "timings"):
        for old in (row for path in stored.glob(f"{name}/*/*") for row in pq.ParquetFile(path).read().to_pylist()):
            assert any(old.items() <= row.items() for row in found[name]), old
    mesh = next(row for row in found["receptions"] if row["payload"] == MESH)
    assert (mesh["protocol"], mesh["address"], mesh["hops"], mesh["relay"]) == ("meshtastic", "0a0b0c0d", 2, "22")
    times_ns = {row["sync_time_ns"] for name in ("frames", "receptions") for row in found[name] if row["time"]}
    assert times_ns == ({1, 2, 3, 4} if commit == "ac6b30d" else {None})


@pytest.mark.parametrize("commit", SENT)
def test_it_is_read_as_it_is_and_migrated_when_it_is_written_to(cli, commit):
    folder = unpack(commit, Path("store"))
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    rows = cli("query", "store", "--json").rows
    assert len(rows) == 4 and before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    fill(folder)
    assert_whole(folder, commit)
    assert cli("query", "store", "--json").rows == rows and not (folder / "timings").exists()
    fill(folder, [reception("c", 0.1), reception("a")])
    assert [sorted(read("store/frames")) for read in READERS.values()] == [sorted([*SENT[commit], MESH])] * 4
    hello = cli("query", "store", "--json").rows[0]
    assert (hello["frame_id"], hello["gateways"]) == (rows[0]["frame_id"], ["a", "b", "c"])


@pytest.mark.parametrize("swaps", [True, False])
def test_a_kill_at_any_step_loses_nothing(tmp_path, monkeypatch, swaps):
    monkeypatch.setattr(Location, "can_swap", lambda _: swaps)
    for step in range(0, 26, 2):
        folder = unpack("ac6b30d", tmp_path / str(step))
        with dying_at(step, monkeypatch):
            fill(folder)
        assert asked(folder) == sorted([*SENT["ac6b30d"], MESH])
        assert not swaps or {MESH, b"hello"} <= set(READERS["polars"](folder / "frames"))
        fill(folder)
        assert_whole(folder, "ac6b30d")


@pytest.mark.parametrize("commit", SENT)
def test_on_s3(s3, monkeypatch, commit):
    location = Location(s3)
    for table in (STORES / commit).glob("[a-z]*"):
        pyarrow.fs.copy_files(table, f"{location.root}/{table.name}", destination_filesystem=location.filesystem)
    shutil.copytree(STORES / commit / ".lzn", location.format_1_scratch)
    with dying_at(5, monkeypatch):
        fill(s3)
    assert asked(s3) == sorted([*SENT[commit], MESH])
    fill(s3)
    assert_whole(s3, commit)


def test_it_waits_for_an_earlier_version_to_stop_writing(tmp_path):
    folder = unpack("ac6b30d", tmp_path / "store")
    with next(folder.glob(".lzn/*.journal")).open() as journal, pytest.raises(InputError, match="stop it first"):
        fcntl.flock(journal, fcntl.LOCK_EX)
        fill(folder)


def test_the_first_store_of_format_1_still_opens(cli):
    shutil.copytree(STORES / "v1", "store")
    assert [(row["text"], row["sync_time_ns"]) for row in cli("query", "store", "--json").rows] == [("hello", None)]
    fill("store", [reception("later", 5, b"new", sync_time_ns=5)])
    assert [sorted(read("store/frames")) for read in READERS.values()] == [[b"hello", b"new"]] * 4
