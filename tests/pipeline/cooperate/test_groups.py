"""A fleet that is divided between several cooperators."""

from collections import Counter

import numpy as np

from lzn.pipeline.cooperate import groups
from lzn.pipeline.cooperate.groups import Groups
from tests.pipeline.cooperate.test_fleet import update


def test_neighbours_end_up_in_one_group_and_then_stay(monkeypatch):
    monkeypatch.setattr(groups, "FULL_LOAD", 100)
    fleet, order = Groups(), np.random.default_rng(0).permutation(400).tolist()
    placed = [{gateway: fleet.group_for(update(gateway, second)) for gateway in order} for second in range(12)]

    def n_whole(groups_of):
        return sum(len({groups_of[5 * k + one] for one in range(5)}) == 1 for k in range(80))

    assert n_whole(placed[0]) < 70 and n_whole(placed[-1]) == 80 and placed[-1] == placed[-3]
    assert len(sizes := Counter(placed[-1].values())) > 2 and max(sizes.values()) <= 150
    for gateway, group in placed[-1].items():
        assert str(gateway) not in fleet.left[group]
        assert all(str(gateway) in fleet.left[one[gateway]] for one in placed if one[gateway] != group)


def test_samples_weigh_more_than_frames_and_a_gateway_that_leaves_makes_room():
    fleet = Groups()
    assert [fleet.group_for(update(5 * k, 0, remote=False)) for k in range(65)] == [0] * 64 + [1]
    fleet.drop("0")
    assert fleet.group_for(update(1000, 0, remote=False)) == 0 and "0" in fleet.left[0]
