"""Antennas and gateways as one receiver. `python -m bench.together` has the same scenarios at full size."""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from bench import together
from bench.scenarios import crowd, lone, random_frame
from lzn.pipeline.cooperate import cooperator
from lzn.pipeline.deduplicate.across_gateways import merge
from lzn.pipeline.locate.earth import from_metres, to_metres
from lzn.pipeline.records import Channel, Position, Site
from lzn.pipeline.simulate.path import RadioPath
from lzn.sinks.parquet.location import Location
from lzn.sinks.parquet.table import Edits, Table
from tests.helpers import reception, uplink
from tests.stored import fill


@pytest.mark.parametrize(
    ("count", "fields", "jammer_db"),
    [
        (2, {"snr_db": -17}, -math.inf),
        (4, {"snr_db": -19.5}, -math.inf),
        (4, {"snr_db": -14}, 25),
        (3, {"snr_db": 40}, -math.inf),
    ],
)
def test_antennas(count, fields, jammer_db):
    result, _ = together.on_antennas(lone(1, 25, sf=8, **fields), count, jammer_db)
    assert result.share >= 0.95 and not result.false


def test_antennas_cancel_in_a_crowd_and_take_inverted_frames():
    result, _ = together.on_antennas(crowd(1, 40, 100, sf=8), 2)
    assert result.share == 1 and not result.false
    frames = lone(1, 10, sf=8, snr_db=-18, inverted=True)
    blocks = together.antenna_air(frames, 4, 250e3, together.duration_s(frames), 0)
    assert (
        together.score(frames, together.receive(blocks, [Channel(sfs=(8,), polarities=(True,), antennas=4)])[0]).share
        == 1
    )


@pytest.mark.parametrize("kind", ["silent", "unplugged", "noisy", "copied"])
def test_a_bad_antenna_does_no_harm(kind):
    alone, beside = together.with_a_bad_antenna(lone(1, 20, sf=8, snr_db=-15.5), kind)
    assert beside.share >= alone.share > 0.8 and not beside.false


@pytest.mark.parametrize("taught", [True, False])
def test_four_gateways_decode_what_none_can_alone(taught):
    alone, every, false = together.on_gateways(lone(1, 30, sf=8, snr_db=-19), taught)
    assert alone < 0.1 and every >= 0.9 and not false


def test_four_gateways_that_fade():
    frames = [replace(one, path=RadioPath(4.0, seed=k)) for k, one in enumerate(lone(1, 30, sf=8, snr_db=-16))]
    alone, every, false = together.on_gateways(frames)
    assert every >= 0.85 > alone + 0.1 and not false


def test_what_another_gateway_decodes_is_cancelled_here():
    alone, helped = together.under_a_lost_frame(10, 28)
    assert alone.share < helped.share == 1 and not helped.false


@pytest.mark.parametrize("seed", range(4))
def test_together_is_no_worse_on_a_random_path(seed):
    alone, antennas, fleet, sent = together.on_a_random_path(seed)
    assert sent >= fleet >= alone[0] | alone[1] and sent >= antennas and len(antennas) >= max(map(len, alone))


def test_an_idle_fleet_seldom_reads_its_samples_again(monkeypatch):
    tries = []
    monkeypatch.setattr(cooperator, "read_together", lambda *arguments: tries.append(arguments))
    frames = [random_frame(np.random.default_rng(k), sf=8, start_s=1 + 14 * k) for k in range(2)]
    assert len(together.heard_by_all(together.fleet_streams(frames, 4)[0], Channel())) == 8 and len(tries) <= 4


def test_a_simulated_fleet_is_decoded_together_and_located(cli):
    cli("simulate", "air.sigmf-meta", "--gateways", "4", "--clock", "gps", "--snr", "0", "--frames", "40")
    files = [f"air-{k}.sigmf-meta" for k in range(1, 5)]
    assert len(cli("decode", *files, "--clock", "gps", "--sf", "7", "--out", "store", "--json").rows) == 160
    truth = {row["payload"]: row for row in map(json.loads, Path("air.truth.jsonl").read_text().splitlines())}
    rows = cli(
        "query", "store", "--json", "SELECT payload, positions.* FROM frames JOIN positions USING (frame_id)"
    ).rows
    places = ([Site(one["latitude"], one["longitude"]) for one in (row, truth[row["payload"]])] for row in rows)
    errors_m = np.array([math.hypot(*to_metres(*pair)[:2]) for pair in places])
    assert len(rows) == 40 and np.median(errors_m) < 30 and np.mean(errors_m < [row["error_m"] for row in rows]) > 0.75
    assert cli("query", "store", "--json", "--sf", "8", "FROM positions").rows == []
    assert cli("decode", *files, "--sf", "7", "--out", "free").code == 0
    assert cli("query", "free", "--json", "FROM positions").rows == []


def test_recordings_help_each_other_unless_they_are_kept_apart(cli):
    cli("simulate", "air.cs16", "--gateways", "4", "--sf", "8", "--cr", "4", "--snr", "-18.5")
    flags = [*(f"air-{k}.cs16" for k in range(1, 5)), "--sf", "8", "--json"]
    assert len({row["payload"] for row in cli("decode", *flags).rows}) >= 9
    assert len(cli("decode", *flags, "--apart").rows) <= 3


def test_a_still_devices_places_are_averaged(cli):
    random, origin, positions = np.random.default_rng(0), Site(48.0, 11.0), []
    fill("store", heard := [reception(at_s=k, payload=uplink(1 + k % 2, k)) for k in range(200)])
    for k, frame in enumerate(merge(heard)):
        east_m, north_m = random.normal(0, 100 / 2.146, 2)
        place = from_metres(east_m + k % 2 * 5 * k, north_m, origin)
        positions.append(Position(frame.frame_id, frame.best.time, *place[:2], 100, 4))
    Table(Location("store"), "positions").apply(Edits({one.frame_id: asdict(one) for one in positions}))
    still, moving = cli("query", "store", "--summary", "place", "--json").rows
    assert (
        still["still"]
        and math.hypot(*to_metres(Site(still["latitude"], still["longitude"]), origin)) < still["error_m"] < 13
    )
    assert (moving["still"], moving["error_m"], moving["frames"]) == (False, 100, 100)
    assert moving["longitude"] == pytest.approx(positions[-1].longitude)
