"""A publication merges only the stored frames that may have changed, and gives the same tables as if it merged all."""

import random
import shutil
from unittest.mock import Mock

from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.sinks.parquet import merging
from tests.helpers import reception
from tests.pipeline.deduplicate.test_doubt import fleet_traffic
from tests.stored import fill, tables


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), late_s=st.sampled_from([0, 200]))
def test_a_fleet_with_all_kinds_of_clocks_gives_the_same_tables_in_parts(tmp_path_factory, seed, late_s):
    chance, (whole, split) = random.Random(seed), (tmp_path_factory.mktemp("store") for _ in "ab")
    heard = sorted(fleet_traffic(chance), key=lambda one: one.sync_s + chance.uniform(0, late_s))
    fill(whole, heard)
    for first in range(0, len(heard), 30):
        fill(split, heard[first : first + 30])
    assert tables(split) == tables(whole)


def test_frames_of_steady_gateways_are_not_merged_again(tmp_path, monkeypatch):
    fill(tmp_path, [reception(name, k, b"%d" % k) for k in range(50) for name in "ab"])
    monkeypatch.setattr(merging, "merge", spy := Mock(wraps=merging.merge))
    fill(tmp_path, [reception("c", 49, b"49"), reception("a", 50, b"50")])
    assert sorted(one.payload for call in spy.call_args_list for one in call.args[0]) == [b"49"] * 3 + [b"50"]
    assert len(tables(tmp_path)["frames"]) == 51


def test_two_rows_that_two_writers_left_for_one_frame_are_joined_by_the_next_publication(tmp_path):
    ours, theirs, whole = (tmp_path / name for name in ("ours", "theirs", "whole"))
    heard = [reception("a"), reception("b", 0.01), reception("c", 60, b"later")]
    fill(whole, heard)
    fill(ours, heard[:1])
    fill(theirs, heard[1:2])
    for name in ("frames", "receptions"):
        shutil.copytree(theirs / name, ours / name, dirs_exist_ok=True)
    fill(ours, heard[2:])
    assert tables(ours) == tables(whole)
