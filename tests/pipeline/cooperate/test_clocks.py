"""The map between two gateways' clocks, from frames whose true places are known."""

import numpy as np
import pytest

from lzn.pipeline.cooperate.archive import Archive
from lzn.pipeline.cooperate.hints import agreeing
from lzn.pipeline.records import Channel, Hints, Run, SampleRef, StreamUpdate, silence
from tests.helpers import reception

RATE_HZ, CHANNEL = 250e3, Channel(frequency_hz=868.1e6, sfs=(7,), cooperates=True)
LATE_S, FAST_PPM, SHIFT_HZ = 1.3, 4.0, 900.0


def theirs(position):
    return position * (1 + FAST_PPM * 1e-6) + LATE_S * RATE_HZ


def frame(anchor, payload, **fields):
    return reception(payload=payload, sample=anchor - 2560, sync_sample=anchor, **{"clock_ppm": 0.0} | fields)


def fleet(anchors, late_s=(), hints=((), ())):
    """Gateway b hears each frame of a by its own clock and tuning, and some of them so much later."""
    archive, histories, late_s = Archive(2.0, 1 << 30, ()), [], dict(late_s)
    ours = [frame(anchor, b"%d" % k, cfo_hz=0.0) for k, anchor in enumerate(anchors)]
    others = [
        frame(theirs(anchor) + late_s.get(k, 0) * RATE_HZ, b"%d" % k, cfo_hz=SHIFT_HZ, clock_ppm=-FAST_PPM)
        for k, anchor in enumerate(anchors)
    ]
    for name, decoded, rows in zip("ab", (ours, others), hints, strict=True):
        clues = [SampleRef(CHANNEL, 1.0, 0, 10**7, lambda: silence(0, 1)), Hints(CHANNEL, np.reshape(rows, (-1, 5)))]
        histories.append(archive.enter(StreamUpdate(name, Run(RATE_HZ), [], clues, decoded, 1e7), 0.0)[CHANNEL])
    return archive, *histories


@pytest.mark.parametrize("late_s", [{}, {2: 0.4}], ids=["direct", "one is a relay's copy"])
def test_shared_frames_give_the_offset_the_rate_and_the_tuning(late_s):
    archive, a, b = fleet([k * 5e5 for k in range(1, 7)], late_s)
    clock_map = archive.clock_map(a, b, 1.6e6)
    assert clock_map.position(1.9e6) == pytest.approx(theirs(1.9e6), abs=0.05)
    assert clock_map.shift_hz == pytest.approx(SHIFT_HZ) and clock_map.reach_samples < 20


def test_there_is_no_map_without_a_shared_frame_or_long_after_the_only_one():
    archive, a, b = fleet([])
    assert archive.clock_map(a, b, 1e6) is None
    archive, a, b = fleet([1e6])
    assert archive.clock_map(a, b, 1e6 + RATE_HZ) and archive.clock_map(a, b, 1e6 + 600 * RATE_HZ) is None


def test_a_frame_counts_as_shared_only_within_the_clocks_uncertainty():
    archive, *_ = fleet([1e6, 2e6, 3e6], {1: 1.0})
    assert archive.neighbours.shared["a"] == {"b": 2} and archive.neighbours.shared["b"] == {"a": 2}


def test_hints_agree_only_where_their_peaks_fall_in_one_bin():
    boundary, shift_samples = 1.7e6, 2 * SHIFT_HZ / 125e3 * 128  # a higher carrier looks like an earlier symbol
    there = theirs(boundary) - shift_samples
    others = [(7, 0, there + 256, 0, 4.4), (7, 0, there + 100, 0, 9), (7, 1, there, 0, 9), (7, 0, there + 2560, 0, 9)]
    archive, a, b = fleet([1e6, 2e6], hints=([(7, 0, boundary, 0, 4.0)], others))
    ((history, hypothesis, levels),) = agreeing(a, b, archive.clock_map(a, b, boundary), 1e6, 2e6)
    assert (history, hypothesis.boundary, levels) == (b, there + 256, {"a": 4.0, "b": 4.4})


def test_after_a_clock_has_stepped_the_later_frames_count():
    archive, a, b = fleet([k * 2e5 for k in range(1, 10)], dict.fromkeys((6, 7, 8), 0.01))
    assert archive.clock_map(a, b, 1.9e6).position(1.9e6) == pytest.approx(theirs(1.9e6) + 2500, abs=0.05)
    assert archive.clock_map(a, b, 5e5).position(5e5) == pytest.approx(theirs(5e5), abs=0.05)
