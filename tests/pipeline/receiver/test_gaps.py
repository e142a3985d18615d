"""Every second that a gateway's counters show is either pushed to an engine or in a gap."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, Run


class Idle:
    def __init__(self, *_):
        self.push = self.finish = lambda *_: Batch()


@given(st.sets(st.tuples(st.integers(1, 9), st.integers(0, 2))))
def test_a_loss_in_any_channel_is_in_the_gaps_once(lost):
    stream, gaps = GatewayStream("g", ChannelPlan((Channel(),), at_centre=True), Idle), []
    for second in range(11):
        for channel in range(3):
            run, samples = Run(250e3, None, 0, 200e3 * channel, 125e3), np.zeros(250_000 * (second < 10), np.complex64)
            if (second, channel) not in lost:
                gaps += stream.push(Chunk(run, 250_000 * second, samples, 10**9 * second)).gaps
    covered = [round(gap.time.timestamp()) + k for gap in gaps for k in range(round(gap.duration_s))]
    assert sorted(covered) == sorted({second for second, _ in lost})
    assert sum(gap.duration_s for gap in gaps) == pytest.approx(len(covered))
