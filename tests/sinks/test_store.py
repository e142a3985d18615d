import contextlib
import itertools
import math
import random
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import polars
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.pipeline.locate.earth import LIGHT_M_PER_S, from_metres
from lzn.pipeline.receiver.failure_budget import FAILURES_PER_MINUTE
from lzn.pipeline.records import Batch, FailedFrame, InputError, Site, to_ns
from lzn.sinks.delivery import Delivery, Wanted
from lzn.sinks.live.fan_out import Destinations
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.publisher import OVER_S
from lzn.sinks.parquet.store import Store
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.query import Database, Memory
from tests.helpers import START, beacons, on_air, payloads, reception, until
from tests.service import toml
from tests.stored import READERS, Clock, fill, kill, tables

MIDNIGHT_S = 43_200
PLACES_M = {"a": (0, 0), "b": (3000, 0), "c": (0, 3000), "d": (3000, 3000)}
SITES = {name: from_metres(*place, Site(48, 11))._replace(timed=True) for name, place in PLACES_M.items()}


def numbered(k, at_s=None, gateway="a"):
    return reception(gateway, k if at_s is None else at_s, b"%d" % k)


def numbers(folder, reader="duckdb"):
    return sorted(map(int, READERS[reader](Path(folder) / "frames")))


def asked(address):
    """Return the frames' payloads, as `lzn query` has them."""
    return sorted(row[0] for row in Database(Memory(str(address)), Filters()).ask("SELECT payload FROM frames")[1])


@contextlib.contextmanager
def dying_at(step, monkeypatch):
    """Make the store's change of this number the last thing that its process does."""
    steps = itertools.count()

    def mortal(change):
        def changed(*arguments, **options):
            if next(steps) >= step:
                raise SystemExit
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch, contextlib.suppress(SystemExit):
        for name in ("write", "delete", "delete_folder"):
            patch.setattr(Location, name, mortal(getattr(Location, name)))
        yield


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_opens_it_empty_and_with_untimed_rows(tmp_path, reader):
    fill(tmp_path, [])
    assert READERS[reader](tmp_path / "frames") == []
    fill(tmp_path, [reception(), reception("b"), reception(payload=b"", time=None, frequency_hz=None)])
    assert sorted(READERS[reader](tmp_path / "frames")) == [b"", b"hello"]
    assert len(READERS[reader](tmp_path / "receptions")) == 3


def traffic(chance):
    """Frames around a midnight, among four timed gateways and one whose clock is off, with beacons and untimed ones."""
    sent = [(MIDNIGHT_S + chance.uniform(-500, 500), b"%d" % k) for k in range(12)]
    sent += [(MIDNIGHT_S - 8 + 1.5 * k + chance.uniform(0, 0.3), b"beacon") for k in range(10)]
    heard = [reception("a", payload=b"untimed %d" % k, time=None) for k in range(2)]
    for at_s, payload in sent:
        place = chance.uniform(0, 3000), chance.uniform(0, 3000)
        for name in (name for name in "abcde" if chance.random() < 0.75):
            one = reception(name, at_s + 0.7 * (name == "e"), payload, snr_db=chance.uniform(-5, 5))
            delay_ns = round(math.dist(place, PLACES_M.get(name, place)) / LIGHT_M_PER_S * 1e9 + chance.gauss(0, 30))
            heard.append(replace(one, sync_time_ns=to_ns(one.time) + delay_ns))
    return [*heard, *(replace(one, receiver="paper") for one in heard[:6])]


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
@pytest.mark.parametrize("sites", [SITES, {}])
def test_any_split_and_order_with_kills_gives_the_same_tables(tmp_path_factory, sites, seed):
    chance, (whole, split) = random.Random(seed), (tmp_path_factory.mktemp("store") for _ in "ab")
    fill(whole, heard := traffic(chance), sites=sites)
    heard += chance.sample(heard, 10)
    chance.shuffle(heard)
    fill(split, sites=sites)
    for first, stop in itertools.pairwise([0, *sorted(chance.sample(range(len(heard)), 5)), len(heard)]):
        store = Store(str(split), clock=(clock := Clock()))
        store.write(heard[first:stop])
        with dying_at(chance.randrange(14), pytest.MonkeyPatch()):
            store.flush()
            clock.now_s += 1000
            store.step()
        kill(store)
    assert asked(split) == asked(whole)
    fill(split)
    assert tables(split) == tables(whole) and (len(tables(whole)["positions"]) > 5) == bool(sites)


def test_a_row_reaches_lzn_at_once_and_other_readers_within_a_minute(tmp_path):
    store = Store(str(tmp_path), clock=(clock := Clock(START.timestamp())))
    snapshots, written = [], {}
    for k in range(200):
        store.write([numbered(k), *([numbered(k - 3, gateway="slow")] if k >= 3 else [])])
        clock.now_s += 1
        store.step()
        if k % 29 == 0 or k == 199:
            assert asked(tmp_path) == sorted(b"%d" % n for n in range(k + 1))
            published = numbers(tmp_path)
            assert set(published) >= set(range(k - 58)) and len(set(published)) == len(published)
            written |= {path: path.read_bytes() for path in tmp_path.glob("[a-z]*/*/*") if path not in written}
            snapshots.append(
                (published, polars.scan_parquet(tmp_path / "frames"), pyarrow.dataset.dataset(tmp_path / "frames"))
            )
            snapshots[-1][1].collect()
    store.close()
    assert all(path.read_bytes() == content for path, content in written.items())
    for published, lazy, dataset in snapshots:
        assert sorted(map(int, dataset.to_table()["payload"].to_pylist())) == published
        assert set(map(int, lazy.collect()["payload"])) >= set(published)


def test_readers_never_see_a_row_missing_or_twice_while_it_grows_and_is_compacted(tmp_path):
    store = Store(str(tmp_path), clock=(clock := Clock()))

    def work(k):
        store.write([numbered(k), numbered(max(k - 1, 0), gateway="late")])
        store.flush()
        clock.now_s += 1000 * (k % 3 == 0)
        store.step()

    answers = 0
    for k in range(16):
        (writer := threading.Thread(target=work, args=(k,))).start()
        for reader in READERS:
            try:
                found = numbers(tmp_path, reader)
            except Exception:  # a reader may fail while files are compacted, but may not be wrong
                continue
            assert found in (list(range(k)), list(range(k + 1)))
            answers += 1
        writer.join()
    assert answers > 32 and len(list(tmp_path.glob("frames/day=2026-01-01/*"))) == 1


@pytest.mark.parametrize("swaps", [True, False])
def test_a_kill_at_any_step_of_a_compaction_loses_nothing(tmp_path, monkeypatch, swaps):
    monkeypatch.setattr(Location, "can_swap", lambda _: swaps)
    for k in range(3):
        fill(tmp_path / "before", [numbered(k)])
    (tmp_path / "before/frames/day=2026-01-01/notes.txt").write_text("mine")
    for step in range(12):
        shutil.copytree(tmp_path / "before", folder := tmp_path / str(step))
        store = Store(str(folder), clock=Clock(Clock()() + 2 * OVER_S))
        with dying_at(step, monkeypatch):
            store.step()
        assert asked(folder) == [b"0", b"1", b"2"]
        with contextlib.suppress(*[Exception] * (not swaps)):
            found = None
            found = numbers(folder)
        assert found in ([0, 1, 2], None)
        Store(str(folder), clock=Clock(Clock()() + 2 * OVER_S)).close()
        assert numbers(folder) == [0, 1, 2] and len(list(folder.glob("frames/day=2026-01-01/*"))) == 2


def test_a_month_with_restarts_leaves_a_file_a_day(tmp_path):
    for k in range(60):
        fill(tmp_path, [numbered(k, 43_200 * (k - 1) + 600)])
    Store(str(tmp_path), clock=Clock(Clock()() + OVER_S)).close()
    files = [path for path in tmp_path.glob("frames/*/*") if pq.read_metadata(path).num_rows]
    assert len(files) == 30 and numbers(tmp_path) == list(range(60))


def test_a_late_reception_joins_its_frame_with_the_services_clock_uncertainty(tmp_path):
    with contextlib.closing(Store(str(tmp_path), uncertainty_s=10)) as store:
        store.write([reception("a", MIDNIGHT_S - 0.1, snr_db=0.0)])
    (before,) = tables(tmp_path)["frames"]
    fill(tmp_path, [reception("b", MIDNIGHT_S + 6)])
    (frame,) = pq.read_table(tmp_path / "frames").to_pylist()
    assert (frame["gateways"], frame["snr_db"], frame["frame_id"]) == (["a", "b"], 5.0, before["frame_id"])
    assert pq.read_table(tmp_path / "receptions")["frame_id"].to_pylist() == [frame["frame_id"]] * 2


def test_a_killed_writers_rows_are_recovered_once(tmp_path):
    program = (
        "import os, sys; from tests.helpers import reception; from lzn.sinks.parquet.store import Store;"
        "stores = [Store(sys.argv[1]) for _ in 'ab'];"
        "[s.write([reception(payload=b'%d' % k)]) for k, s in enumerate(stores)]; os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path], cwd=Path(__file__).parents[2]).returncode == 9
    for segment in tmp_path.glob(".lzn/*.pending"):
        segment.write_bytes(segment.read_bytes() + b'\n{"frames": [{"cut sho')
    assert asked(tmp_path) == [b"0", b"1"]
    for _ in range(2):
        fill(tmp_path)
        assert numbers(tmp_path) == [0, 1]


def test_writers_at_the_same_time_merge_their_frames_and_keep_each_others_sites(tmp_path):
    stores = [Store(str(tmp_path), clock=Clock()) for _ in range(2)]
    for store, latitude in zip(stores, (48, 49), strict=True):
        store.write(sites={"a": Site(latitude, 11)})
        store.step()

    def work(store, name):
        for k in range(6):
            store.write([numbered(k, gateway=name)])
            store.flush()
        store.close()

    threads = [threading.Thread(target=work, args=pair) for pair in zip(stores, "ab", strict=True)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    found = tables(tmp_path)
    assert [row["gateways"] for row in found["frames"]] == [["a", "b"]] * 6 and found["sites"][0]["latitude"] == 49


def test_a_store_that_is_stuck_or_fails_holds_nothing_up_and_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr("lzn.sinks.parquet.store.SEGMENT_S", 0)
    monkeypatch.setattr("lzn.sinks.parquet.store.STRAGGLERS_S", 0)
    monkeypatch.setattr("lzn.sinks.parquet.store._RETRY_S", 0)
    store, stuck, mended = Store(str(tmp_path)), threading.Event(), threading.Event()

    def failing(*_):
        stuck.set()
        mended.wait()
        raise OSError("no route")

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", failing)
        store.write([numbered(0)])
        assert stuck.wait(60)
        store.write([numbered(1)])
        assert asked(tmp_path) == [b"0", b"1"] and not numbers(tmp_path)
    mended.set()
    until(lambda: numbers(tmp_path) == [0, 1])
    store.close()


def test_a_full_disk_is_named_and_loses_nothing(tmp_path, monkeypatch):
    store = Store(str(tmp_path), clock=Clock())
    store.write([numbered(0)])
    store.flush()
    store.write([numbered(1)])
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Location, "write", lambda *_: Path("/dev/full").write_bytes(b"x"))
        store.close()
    assert numbers(tmp_path) == [0]
    fill(tmp_path)
    assert numbers(tmp_path) == [0, 1]


def test_damage_fails_only_a_query_that_needs_it_and_a_stray_file_nothing(cli):
    fill("store", [numbered(0), numbered(1, 86_400)])
    (damaged,) = Path("store").glob("frames/day=2026-01-01/*")
    damaged.write_bytes(b"")
    for stray in ("notes.parquet", "day=2026-01-02/notes.parquet", "day=2026-01-02/x.txt", "old/x.parquet"):
        (path := Path("store/frames", stray)).parent.mkdir(exist_ok=True)
        path.write_text("stray")
    fill("store", [numbered(2), numbered(3, 86_401)])
    cli("query", "store").refused(damaged.name, "damaged", "backup")
    assert payloads(cli("query", "store", "--json", "--since", "2026-01-02").rows) == [b"1", b"3"]
    assert len(cli("query", "store", "--json", "FROM frames WHERE day = '2026-01-02'").rows) == 2
    assert len(cli("query", "store", "--json", "FROM receptions").rows) == 4
    Path("a.toml").write_text(toml(output={"path": "store"}, listen={"address": "tcp://127.0.0.1:1"}))
    assert damaged.name in cli("serve", "a.toml", "--check").err


@pytest.mark.parametrize("count", [5, 12_000])
def test_no_flipped_bit_changes_an_answer_in_silence(tmp_path, count):
    chance = random.Random(0)
    fill(tmp_path, [reception(at_s=k / 10, payload=chance.randbytes(40)) for k in range(count)])
    (path,) = tmp_path.glob("frames/day=2026-01-01/*")
    right, content, refusals = asked(tmp_path), path.read_bytes(), 0
    for at in chance.sample(range(len(content)), 20):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1 << at % 8]) + content[at + 1 :])
        try:
            assert asked(tmp_path) == right
        except InputError as error:
            refusals += path.name in str(error)
    assert refusals > 8


def test_a_later_format_is_refused(cli):
    fill("store", [reception()])
    for path in Path("store").glob("frames/*/*"):
        pq.write_table(pq.ParquetFile(path).read().replace_schema_metadata({"lzn.format_version": "3"}), path)
    cli("query", "store").refused("version 3", "upgrade")
    with pytest.raises(InputError, match="version 3"):
        fill("store")


def test_decoding_recordings_again_stores_nothing_twice_and_keeps_the_receivers_apart(cli):
    for name in "ab":
        on_air(beacons(3)).tofile(f"{name}.cf32")
    flags = ["--rate", "250k", "--out", "store", "--start", "2026-01-01T00:00:00Z"]
    for arguments in (["a.cf32", "b.cf32"], ["b.cf32"], ["a.cf32", "--receiver", "paper"]):
        assert cli("decode", *arguments, *flags).code == 0
    found = sorted((row["receiver"], row["gateways"]) for row in cli("query", "store", "--json").rows)
    assert found == [("best", ["a", "b"])] * 3 + [("paper", ["a"])] * 3


def test_failures_are_stored_up_to_a_limit_and_go_once_they_are_decoded(tmp_path):
    failures = [FailedFrame(reception(at_s=k / 2, payload=b""), "payload") for k in range(121)]
    with contextlib.closing(Delivery(Wanted(Destinations(quiet=True), str(tmp_path)), None, live=False)) as delivery:
        delivery.take(Batch(failures=failures))
    fill(tmp_path, [reception(at_s=0.5)])
    rows = sorted(tables(tmp_path)["failures"], key=lambda row: row["time"])
    assert len(rows) == FAILURES_PER_MINUTE and rows[1]["time"] == START + timedelta(seconds=1)
    assert (rows[-1]["reason"], rows[-1]["skipped"]) == ("payload", 120 - FAILURES_PER_MINUTE)


def test_a_frame_that_fails_is_stored_with_its_header(cli):
    samples = on_air(beacons(1, label=bytes(40)))
    samples[22_000:27_000] = 0
    samples.tofile("a.cf32")
    cli("decode", "a.cf32", "--rate", "250k", "--out", "store")
    (row,) = cli("query", "store", "--json", "FROM failures").rows
    assert (row["gateway"], row["sf"], row["cr"], row["length"]) == ("a", 7, 1, 42)


def test_days_past_the_retention_are_deleted(tmp_path):
    ages = {b"old": 9, b"kept": 7, b"new": 0}
    fill(tmp_path, [reception(payload=name, time=datetime.now(UTC) - timedelta(age)) for name, age in ages.items()])
    fill(tmp_path, [reception(payload=b"untimed", time=None)])
    Store(str(tmp_path), keep_days=7).close()
    assert [sorted(READERS["duckdb"](tmp_path / name)) for name in ("frames", "receptions")] == [
        [b"kept", b"new", b"untimed"]
    ] * 2
