import csv
import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import duckdb
import pytest

from tests.helpers import reception, uplink
from tests.stored import fill

HOSTILE = "=cmd|\"<script>x</script>'; --"


def test_a_limit_keeps_the_first_frames_and_then_those_without_a_time(cli):
    fill("store", [reception(at_s=k, payload=b"text %d" % k) for k in (1, 0)] + [reception(time=None)])
    for limit in range(5):
        rows = cli("query", "store", "--json", "--limit", limit).rows
        assert [row["text"] for row in rows] == ["text 0", "text 1", "hello"][:limit]


def test_a_limit_looks_at_as_many_days_as_it_needs(cli):
    fill("store", [reception(at_s=86_400 * k, payload=b"text %d" % k, sf=7 + k % 2) for k in range(9)])
    rows = cli("query", "store", "--json", "--limit", 3, "--sf", 8).rows
    assert [row["text"] for row in rows] == ["text 1", "text 3", "text 5"]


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
    assert query("--summary", "device")[-1].items() >= {
        "device": "26011e03", "frames": 3, "lost": 2, "median_snr_db": 5.0, "last_seen": "2026-01-01T12:50:00.000000Z",
    }.items()  # fmt: skip
    assert query("SELECT max(time) - min(time) AS span FROM frames") == [{"span": "0:49:59"}]
    assert [sum(row.get("frames", 0) for row in query("--summary", by)) for by in ("sf", "hour")] == [6, 6]
    assert query("--sf", "9", "SELECT count(*) AS n FROM receptions") == [{"n": 1}]
    for sql in ("SELECT * REPLACE (hex(payload) AS payload), '{' AS content FROM frames", "FROM frames a, frames b"):
        assert "text" not in query(sql)[0]
    assert "text" in query("FROM receptions")[0]
    cli("query", "store", "SELECT nothing FROM frames").refused("nothing")


def test_csv_is_safe_in_a_spreadsheet(cli, traffic):
    (row,) = csv.DictReader(
        io.StringIO(cli("query", "store", "--csv", "SELECT * FROM receptions WHERE snr_db < 0").out)
    )
    assert (row["gateway"], row["dev_addr"], row["snr_db"]) == ("'" + HOSTILE.replace(";", ";'"), "0x26011e03", "-3")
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
    assert page.count("<svg") == 2 and page.count("<h2>") == 9 and "<script" not in page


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
