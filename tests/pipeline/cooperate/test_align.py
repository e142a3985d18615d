"""Retiming against its double-precision twin, and the clock map between two clocks."""

import numpy as np
import pytest

from lzn.pipeline.cooperate.align import retime
from lzn.pipeline.cooperate.clocks import ClockMap
from lzn.pipeline.records import Excerpt


@pytest.mark.parametrize("count", [0, 1, 777])
def test_retiming_equals_sampling_the_same_tones_at_the_other_clock(count):
    def tones(positions):
        return np.exp(2j * np.pi * np.outer(positions, [-0.37, 0.05, 0.3])).mean(axis=1)

    clock_map, ours = ClockMap(5000.0, 140.37, 1 + 40e-6, 1234.0, 1.0), np.arange(5000, 5000 + count)
    theirs = Excerpt(tones(np.arange(100, 1100)).astype(np.complex64), 100)
    expected = tones(clock_map.position(ours)) * np.exp(-2j * np.pi * 1234 / 250e3 * (ours - 5000))
    np.testing.assert_allclose(
        retime(theirs, clock_map, 5000, 5000 + count, 250e3).samples, expected, atol=0.015
    )  # -36 dB
    assert clock_map.reversed().position(clock_map.position(9e6)) == pytest.approx(9e6, abs=1e-6)
    assert not retime(theirs, clock_map, 9000, 9100, 250e3).samples.any()
