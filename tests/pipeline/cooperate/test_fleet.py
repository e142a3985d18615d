"""Cooperation in a fleet that is too large for every gateway to be compared with every other."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np

from bench.scenarios import lone
from bench.together import fleet_streams
from lzn.pipeline.cooperate import archive
from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.receiver.lockstep import in_lockstep
from lzn.pipeline.records import Channel, ChannelPlan, Held, Run, SampleRef, StreamUpdate, silence
from tests.helpers import reception

RUN, CHANNEL = Run(250e3), Channel(sfs=(7,), cooperates=True)


def update(gateway, second, payload=None, remote=True):
    """Gateways 0 to 4 are one neighbourhood, 5 to 9 the next, and so on."""
    first, stop = 250_000 * second, 250_000 * (second + 1)
    held = Held(CHANNEL, 1.0, 0, stop, 10**6, 10**6)
    clue = held if remote else SampleRef(CHANNEL, 1.0, first, stop, lambda: silence(stop - first, 1))
    heard = reception(payload=payload or b"%d %d" % (gateway // 5, second), sample=first, sync_sample=first + 2560.0)
    return StreamUpdate(str(gateway), RUN, [(0, 10**18)], [clue], [heard], stop)


def test_the_work_grows_with_the_fleet_and_not_with_its_square(monkeypatch):
    fits = []
    for n_gateways in (50, 200):
        monkeypatch.setattr(archive, "fit_clock_map", fitting := Mock(wraps=archive.fit_clock_map))
        cooperator = Cooperator(2.0)
        for second in range(5):
            cooperator.add([update(gateway, second) for gateway in range(n_gateways)], second)
        assert len(cooperator.neighbours()) == n_gateways
        assert all(int(one.args[0].gateway) // 5 == int(one.args[1].gateway) // 5 for one in fitting.call_args_list)
        fits.append(fitting.call_count)
    assert fits[1] <= 4 * fits[0]


def test_history_that_has_no_room_is_counted():
    counts = []
    for most_bytes in (1 << 30, 1 << 24):
        cooperator = Cooperator(2.0, most_bytes=most_bytes)
        for second in range(10):
            cooperator.add([update(gateway, second, remote=False) for gateway in range(5)], second)
        counts.append(cooperator.take_given_up()["history"])
    assert counts[0] == 0 < counts[1]


def test_neighbours_in_a_large_fleet_decode_together(monkeypatch):
    monkeypatch.setattr(archive, "SMALL_FLEET", 1)
    random, frames = np.random.default_rng(0), lone(3, 30, sf=8, snr_db=-18.5)
    frames = [replace(one, snr_db=random.uniform(0, 5)) if k % 10 == 0 else one for k, one in enumerate(frames)]
    turns = in_lockstep(fleet_streams(frames, 4)[0], ChannelPlan((Channel(sfs=(8,)),)))
    heard = {one.payload for _, _, batch in turns for one in batch.receptions}
    assert heard <= {one.payload for one in frames} and len(heard) >= 27
