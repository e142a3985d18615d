import csv
import io
import os
import re
import shutil
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import duckdb
import pandas
import polars
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.records import Changes, Frame, InputError
from lzn.sinks.parquet import table
from lzn.sinks.parquet.store import Store
from tests.helpers import beacons, on_air, reception, uplink

READERS = {
    "pyarrow": lambda folder: pyarrow.dataset.dataset(folder, partitioning="hive").to_table()["payload"].to_pylist(),
    "pandas": lambda folder: list(pandas.read_parquet(folder)["payload"]),
    "polars": lambda folder: list(polars.read_parquet(folder)["payload"]),
    "duckdb": lambda folder: [
        row[0] for row in duckdb.connect().sql(f"SELECT payload FROM '{folder}/*/*.parquet'").fetchall()
    ],
}
HOSTILE = "=cmd|\"<script>x</script>'; --"


def fill(folder, receptions):
    store, merger = Store(str(folder)), Merger()
    for heard in receptions:
        changes = merger.add([heard], 0.0)
        store.write(changes)
    store.close()


def numbered(k, at_s=None):
    return Frame(f"id{k}", (reception(at_s=k if at_s is None else at_s, payload=b"%d" % k),))


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_opens_it_empty_and_with_untimed_rows(tmp_path, reader):
    fill(tmp_path, [])
    assert READERS[reader](tmp_path / "frames") == []
    fill(tmp_path, [reception(), reception("b"), reception(payload=b"", time=None, frequency_hz=None)])
    assert sorted(READERS[reader](tmp_path / "frames")) == [b"", b"hello"]
    assert len(READERS[reader](tmp_path / "receptions")) == 3


def test_a_limit_keeps_the_first_frames_and_then_those_without_a_time(cli):
    fill("store", [reception(at_s=k, payload=b"text %d" % k) for k in (1, 0)] + [reception(time=None)])
    for limit in range(5):
        rows = cli("query", "store", "--json", "--limit", limit).rows
        assert [row["text"] for row in rows] == ["text 0", "text 1", "hello"][:limit]


def test_a_reader_with_the_previous_footer_or_size_still_reads_its_rows(tmp_path):
    store = Store(str(tmp_path))
    footer, size = None, 0
    for k in range(40):
        store.write(Changes(frames=[numbered(k)]))
        store.flush()
        (path,) = tmp_path.glob("frames/day=2026-01-01/*")
        if footer:
            assert pq.ParquetFile(path, metadata=footer).read()["frame_id"].to_pylist() == [f"id{n}" for n in range(k)]
            assert len(pq.read_table(pyarrow.BufferReader(path.read_bytes()[:size]))) in (k, k + 1)
        footer, size = pq.read_metadata(path), path.stat().st_size
    assert size < 40_000 and footer.metadata[b"lzn.format_version"] == b"1"


def test_readers_never_see_a_row_missing_or_twice_while_it_grows(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "FILE_ROWS", 7)
    store = Store(str(tmp_path))
    for k in range(0, 24, 2):  # a reader may straddle one flush, as it may in service
        writer = threading.Thread(
            target=lambda k=k: (store.write(Changes(frames=[numbered(k), numbered(k + 1)])), store.flush())
        )
        writer.start()
        for read in READERS.values():
            assert sorted(map(int, read(tmp_path / "frames"))) in (list(range(k)), list(range(k + 2)))
        writer.join()


def test_a_month_with_restarts_leaves_a_file_a_day(tmp_path):
    for k in range(60):
        store = Store(str(tmp_path))
        store.write(Changes(frames=[numbered(k, 43_200 * (k - 1) + 600)]))
        store.close()
    files = [path for path in tmp_path.glob("frames/*/*") if pq.read_metadata(path).num_rows]
    assert len(files) == 30 and len(READERS["pyarrow"](tmp_path / "frames")) == 60


def test_a_late_reception_joins_its_stored_frame_across_midnight_and_a_restart(tmp_path):
    fill(tmp_path, [reception("a", 43_199.9, snr_db=0.0)])
    store, merger = Store(str(tmp_path)), Merger()
    merger.restore(store.recent(), 0.0)
    store.write(merger.add([reception("b", 43_200.4)], 0.0))
    store.close()
    (frame,) = pq.read_table(tmp_path / "frames").to_pylist()
    assert (frame["gateways"], frame["snr_db"]) == (["a", "b"], 5.0)
    assert pq.read_table(tmp_path / "receptions")["frame_id"].to_pylist() == [frame["frame_id"]] * 2


def test_a_crashed_writers_rows_are_recovered_once(tmp_path):
    program = (
        "import os, sys; from tests.pipeline.deduplicate.test_across_gateways import *;"
        "from lzn.sinks.parquet.store import Store;"
        "stores = [Store(sys.argv[1]) for _ in 'ab'];"
        "[s.write(Merger().add([reception(payload=b'%d' % k)], 0)) for k, s in enumerate(stores)]; os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path], cwd=Path(__file__).parents[2]).returncode == 9
    for journal in tmp_path.glob(".lzn/*.journal"):
        journal.write_bytes(journal.read_bytes() + b'\n{"frames": [{"cut sho')
    for _ in range(2):
        Store(str(tmp_path)).close()
        assert sorted(READERS["duckdb"](tmp_path / "frames")) == [b"0", b"1"]


def test_two_writers_share_one_place(tmp_path):
    stores = [Store(str(tmp_path)) for _ in range(2)]
    for k in range(6):
        stores[k % 2].write(Changes(frames=[numbered(k)]))
        stores[k % 2].flush()
    assert sorted(map(int, READERS["polars"](tmp_path / "frames"))) == list(range(6))


def test_a_full_disk_is_named_and_loses_nothing(tmp_path):
    store = Store(str(tmp_path))
    store.write(Changes(frames=[numbered(0)]))
    store.flush()
    store.write(Changes(frames=[numbered(1)]))
    (draft,) = (tmp_path / ".lzn" / f"{path.stem}.draft" for path in tmp_path.glob("frames/day=2026-01-01/*"))
    draft.symlink_to("/dev/full")
    with pytest.raises(InputError, match="No space left"):
        store.close()
    assert READERS["pyarrow"](tmp_path / "frames") == [b"0"]
    Store(str(tmp_path)).close()
    assert READERS["pyarrow"](tmp_path / "frames") == [b"0", b"1"]


def test_a_later_format_is_refused(cli):
    fill("store", [reception()])
    for path in Path("store").glob("frames/*/*"):
        pq.write_table(pq.ParquetFile(path).read().replace_schema_metadata({"lzn.format_version": "2"}), path)
    cli("query", "store").refused("version 2", "upgrade")


def test_decoding_a_file_twice_stores_it_once(cli):
    on_air(beacons(3)).tofile("a.cf32")
    for _ in range(2):
        assert len(cli("decode", "a.cf32", "--rate", "250k", "--out", "store", "--json").rows) == 3
    assert len(cli("query", "store", "--json").rows) == 3


@pytest.fixture
def traffic(cli):
    heard = [reception("roof", 600 * fcnt, uplink(0x26011E03, fcnt)) for fcnt in (1, 2, 5)]
    heard += [reception(HOSTILE, 600, uplink(0x26011E03, 1), snr_db=-3.0), reception(HOSTILE, 9, sf=9, recovered=True)]
    heard += [reception("roof", 1, bytes.fromhex("ffffffff7856341202010000") + b"four", sync_word=0x2B)]
    heard += [reception("roof", 2, b"\0" + bytes(8) + bytes(range(8)) + bytes(6))]
    fill("store", heard)


def test_filters_and_summaries(cli, traffic):
    def query(*arguments):
        return cli("query", "store", "--json", *arguments).rows

    assert [
        (row["fcnt"], row["fport"]) for row in query("--device", "26011E03", "--since", "2026-01-01T12:15:00Z")
    ] == [(2, 7), (5, 7)]
    assert [row["gateways"] for row in query("--gateway", HOSTILE, "--sf", "7")] == [[HOSTILE, "roof"]]
    mesh, join = query("--until", "2026-01-01T13:00:05+01:00")
    assert (mesh["mesh_from"], mesh["mesh_to"], mesh["mesh_id"]) == ("12345678", "ffffffff", 0x102)
    assert (join["message_type"], join["dev_eui"], join["dev_addr"]) == ("join_request", "0706050403020100", None)
    assert query("--summary", "device")[-1] == {
        "device": "26011e03", "frames": 3, "lost": 2, "median_snr_db": 5.0, "last_seen": "2026-01-01T12:50:00.000000Z",
    }  # fmt: skip
    assert query("SELECT max(time) - min(time) AS span FROM frames") == [{"span": "0:49:59"}]
    assert [sum(row.get("frames", 0) for row in query("--summary", by)) for by in ("sf", "hour")] == [6, 6]
    assert query("--sf", "9", "SELECT count(*) AS n FROM receptions") == [{"n": 1}]
    for sql in ("SELECT * REPLACE (hex(payload) AS payload), '{' AS content FROM frames", "FROM frames a, frames b"):
        assert "protocol" not in query(sql)[0]
    assert "protocol" in query("FROM receptions")[0]
    cli("query", "store", "SELECT nothing FROM frames").refused("nothing")


def test_csv_is_safe_in_a_spreadsheet(cli, traffic):
    (row,) = csv.DictReader(
        io.StringIO(cli("query", "store", "--csv", "SELECT * FROM receptions WHERE snr_db < 0").out)
    )
    assert (row["gateway"], row["dev_addr"], row["snr_db"]) == (f"'{HOSTILE}", "0x26011e03", "-3")
    cells = next(
        csv.reader(cli("query", "store", "--csv", "SELECT 1, 'x;=3+3; @y'").out.splitlines()[1:], delimiter=";")
    )
    assert cells == ['1,"x', "'=3+3", "' @y\""]
    assert "\x1b" not in cli("query", "store", "SELECT chr(27) || '[2J'").out


def test_the_report_stands_alone_and_escapes_names(cli, traffic):
    assert cli("report", "store").code == 0
    page = Path("report.html").read_text()
    assert "&lt;script&gt;" in page and not re.search(r"<script|src=|href=|url\(", page)
    assert "<b>6</b>transmissions" in page and "<b>1</b>recovered" in page and "<td>20%</td>" in page
    assert "gained <b>1</b> of 6" in page
    assert cli("report", "store", "--gateway", "roof", "--since", "2026-01-01T12:00:02Z").code == 0
    assert "gained <b>0</b> of 4" in Path("report.html").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is absent")
def test_the_report_in_a_browser(cli, traffic):
    cli("report", "store")
    quiet = "headless disable-gpu disable-quic no-first-run "
    quiet += "disable-background-networking disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in quiet.split()), "--user-data-dir=profile", "--dump-dom"]
    page = subprocess.run(
        [*command, Path("report.html").resolve().as_uri()], capture_output=True, text=True, timeout=90
    ).stdout
    assert page.count("<svg") == 2 and page.count("<h2>") == 5 and "<script" not in page


def test_a_store_of_format_1_still_opens(cli):
    shutil.copytree(Path(__file__).parents[1] / "stores" / "v1", "store")
    assert [(row["text"], row["sync_time_ns"]) for row in cli("query", "store", "--json").rows] == [("hello", None)]
    fill("store", [reception("later", 5, b"new", sync_time_ns=5)])
    assert [sorted(read("store/frames")) for read in READERS.values()] == [[b"hello", b"new"]] * 4
    assert cli("query", "store", "--json", "SELECT max(sync_time_ns) AS ns FROM frames").rows == [{"ns": 5}]
    rows = cli("query", "store", "--json").rows
    assert [(bytes.fromhex(row["payload"]), row["gateways"]) for row in rows] == [
        (b"hello", ["a", "b"]),
        (b"new", ["later"]),
    ]


@pytest.mark.parametrize(
    ("heard", "lost"),
    [
        ([(k + late_s, k) for k in range(10) for late_s in (0, 3.5)], 0),
        (list(enumerate([65533, 65534, 0, 1, 3])), 2),
        ([(100 * k, fcnt) for k, fcnt in enumerate([40000, 40002, 0, 1, 2, 5, 0, 2])], 4),
    ],
    ids=["copies", "a wrap", "restarts"],
)
def test_loss_by_the_summary_and_by_the_manuals_query(cli, heard, lost):
    fill("frames", [reception("a", at_s, uplink(1, fcnt, b"\1%d" % (at_s // 100))) for at_s, fcnt in sorted(heard)])
    assert cli("query", "frames", "--summary", "device", "--json").rows[0]["lost"] == lost
    sql = (Path(__file__).parents[2] / "docs" / "querying.md").read_text().split('"""')[1]
    assert duckdb.connect().sql(sql).fetchall() == [("00000001", lost)]


def test_a_clock_that_was_fast_does_not_hide_the_recent_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_ROWS_RECALLED", 1)
    late = [reception("a", 10), reception("b", 11, b"other")]
    fill(tmp_path, [reception("b", 3600, b"an hour fast"), reception("c", 400 * 86400, b"a year fast"), *late])
    recalled = {frame.receptions[0].payload for frame in Store(str(tmp_path)).recent()}
    assert recalled == {b"hello", b"other", b"a year fast"}


def test_a_finished_file_shrinks_to_its_plain_size(tmp_path, monkeypatch):
    def padding():
        paths = sorted(tmp_path.glob("frames/day=2026-01-01/*"))
        return [path.stat().st_size > 1.05 * len(table.plain(pq.ParquetFile(path).read())) for path in paths]

    store = Store(str(tmp_path))
    for k in range(5):
        monkeypatch.setattr(table, "STILL_S", 0 if k == 3 else 1000)
        store.write(Changes(frames=[numbered(k)]))
        store.flush()
        assert padding() == [k not in (0, 3)]
    store.close()
    assert padding() == [False] and len(READERS["polars"](tmp_path / "frames")) == 5


def test_days_past_the_retention_are_deleted(tmp_path):
    ages = {b"old": 9, b"kept": 7, b"new": 0}
    fill(tmp_path, [reception(payload=name, time=datetime.now(UTC) - timedelta(age)) for name, age in ages.items()])
    fill(tmp_path, [reception(payload=b"untimed", time=None)])
    Store(str(tmp_path), keep_days=7).close()
    assert [sorted(READERS["duckdb"](tmp_path / name)) for name in ("frames", "receptions")] == [
        [b"kept", b"new", b"untimed"]
    ] * 2
