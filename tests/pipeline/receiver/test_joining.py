"""The channels that a gateway sends singly go through one engine."""

import functools
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from bench.scenarios import record
from lzn.ingest.channels import THIN_OVERSAMPLING, Cutter
from lzn.pipeline.channelise import columns
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, Run
from lzn.pipeline.simulate.transmitter import Transmission

OFFSETS_HZ, RATE_HZ = (-300e3, 0.0, 200e3), 1e6
PLAN = ChannelPlan(tuple(Channel(offset_hz, sfs=(7,)) for offset_hz in OFFSETS_HZ))
FRAMES = [Transmission(b"%d" % k, 0.05 + 0.11 * k, offset_hz=OFFSETS_HZ[k % 3]) for k in range(30)]


@functools.cache
def sent_singly(oversampling=2):
    cut, whole = Cutter(PLAN, oversampling), Chunk(Run(RATE_HZ, 868e6), 0, record(FRAMES, rate_hz=RATE_HZ), 10**18)
    return [part for chunk in [*whole.split(100_000), whole.ending()] for part in cut(chunk)]


def decoded(chunks):
    """Return all that came out, and the number of channels in each engine."""
    stream, batch = GatewayStream("g", PLAN, engine := Mock(wraps=Receiver)), Batch()
    for _, part in stream.drive((chunk, False) for chunk in chunks):
        batch += part
    return batch, [len(call.args[1]) for call in engine.call_args_list]


def lost(batch):
    return [frame for frame in FRAMES if frame.payload not in {heard.payload for heard in batch.receptions}]


@pytest.mark.parametrize(("oversampling", "n_resampled"), [(2, 0), (THIN_OVERSAMPLING, 3)])
def test_one_engine_gives_each_frame_its_channel_and_its_place(monkeypatch, oversampling, n_resampled):
    monkeypatch.setattr(columns, "Channeliser", resampler := Mock(wraps=columns.Channeliser))
    batch, engines = decoded(sent_singly(oversampling))
    assert engines == [3] and resampler.call_count == n_resampled and not batch.gaps
    for heard, frame in zip(sorted(batch.receptions, key=lambda one: one.sample), FRAMES, strict=True):
        assert (heard.payload, heard.offset_hz) == (frame.payload, frame.offset_hz)
        assert heard.frequency_hz == 868e6 + frame.offset_hz
        assert heard.sync_sample == pytest.approx(frame.sync_s * RATE_HZ, abs=2)
        assert heard.sync_time_ns == pytest.approx(10**18 + round(frame.sync_s * 1e9), abs=2000)


def test_messages_of_any_sizes_change_nothing():
    random = np.random.default_rng(0)
    chunks = sent_singly()
    uneven = chunks[:3] + [part for chunk in chunks[3:] for part in chunk.split(int(random.integers(3000, 30_000)))]
    places = [[(one.payload, one.sync_sample) for one in decoded(own)[0].receptions] for own in (chunks, uneven)]
    assert sorted(places[0]) == sorted(places[1])


def test_what_one_channel_loses_is_a_gap_and_costs_the_others_nothing():
    def is_lost(chunk):
        return chunk.run.shift_hz == 0 and 1.0 < chunk.position / chunk.run.rate_hz < 1.5

    batch, engines = decoded(chunk for chunk in sent_singly() if not is_lost(chunk))
    (gap,) = batch.gaps
    assert gap.duration_s == pytest.approx(sum(chunk.duration_s for chunk in filter(is_lost, sent_singly())))
    assert gap.time.timestamp() == pytest.approx(next(filter(is_lost, sent_singly())).time_ns / 1e9, abs=1e-4)
    assert engines == [3] and {frame.offset_hz for frame in lost(batch)} == {0}


@pytest.mark.parametrize("n_together", [0, 6])
def test_a_channel_that_comes_long_after_the_others_is_decoded_by_itself(n_together):
    *chunks, ending = sent_singly()
    late = sorted(chunks[n_together:], key=lambda chunk: chunk.run.shift_hz == OFFSETS_HZ[0])
    batch, engines = decoded([*chunks[:n_together], *late, ending])
    assert engines == [3 if n_together else 2, 1] and not lost(batch)


def test_channels_on_different_clocks_are_not_joined():
    chunks = [replace(one, time_ns=one.time_ns + 10**9 * (one.run.shift_hz > 0)) for one in sent_singly()]
    batch, engines = decoded(chunks)
    assert sorted(engines) == [1, 2] and not lost(batch)


def test_a_long_loss_that_begins_amid_the_channels_leaves_them_joined():
    chunks = sent_singly()
    batch, engines = decoded(chunks[:7] + chunks[85:])
    assert engines == [3, 3] and len(lost(batch)) < 26
    assert sum(gap.duration_s for gap in batch.gaps) == pytest.approx(2.7, abs=0.02)
