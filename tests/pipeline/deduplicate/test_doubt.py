import random

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.pipeline.deduplicate.across_gateways import merge
from lzn.pipeline.deduplicate.doubt import find_doubts
from tests.helpers import reception

#: Each neighbourhood's second gateway has this offset at each time. Only the first three are steady.
CLOCKS = {
    "ab": lambda at_s: 0.0,
    "cd": lambda at_s: 1.3,
    "ef": lambda at_s: -0.7 + 1e-4 * at_s,
    "gh": lambda at_s: 0.2 + 0.9 * (at_s > 150),
    "ij": lambda at_s: 0.5 + 0.6 * (at_s % 30 < 3),  # a relay's delay
    "kl": lambda at_s: 0.4,  # it hears a beacon that repeats
    "mn": lambda at_s: 0.3 + 0.07 * (at_s % 20 < 4),
}


def fleet_traffic(chance):
    sent = [(chance.uniform(0, 300), b"%d" % k, chance.choice(list(CLOCKS))) for k in range(150)]
    sent += [(100 + 0.9 * k, b"beacon", "kl") for k in range(6)] + [(50.0 * k, b"meter", "cd") for k in range(6)]
    return [
        reception(name, at_s + CLOCKS[names](at_s) * (name == names[1]) + chance.uniform(0, 0.003), payload)
        for at_s, payload, names in sent
        for name in names
        if chance.random() < 0.9
    ]


def in_doubt(heard):
    numbers = (
        np.unique([getattr(one, name) for one in heard], return_inverse=True)[1] for name in ("payload", "gateway")
    )
    doubts = find_doubts(*numbers, np.array([one.sync_s for one in heard]), 2.0)
    return [one for one, flag in zip(heard, doubts.in_doubt, strict=True) if flag]


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.floats(0, 1))
def test_payloads_that_are_not_in_doubt_bear_on_no_others(seed, share):
    chance = random.Random(seed)
    heard = fleet_traffic(chance)
    kept = {one.payload for one in in_doubt(heard)} | {one.payload for one in heard if chance.random() < share / 2}
    expected = [frame for frame in merge(heard) if frame.best.payload in kept]
    assert merge(one for one in heard if one.payload in kept) == expected


def test_only_gateways_whose_votes_differ_or_who_hear_repeats_are_in_doubt():
    assert {one.gateway for one in in_doubt(fleet_traffic(random.Random(1)))} == set("ghijklmn")
