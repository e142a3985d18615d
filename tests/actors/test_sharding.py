"""Frames do not depend on shards, spans or the number of actors. One Ray serves all examples."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
import ray
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.scenarios import crowd, record
from lzn.actors.coarse_actor import CoarseActor
from lzn.actors.engines import recording_engine as spans
from lzn.actors.engines.live_engine import LiveReceiver
from lzn.actors.engines.remote_route import Dispatch, RemoteRoute
from lzn.actors.frame_actor import FrameActor
from lzn.actors.ray_session import ray_session, start_actor
from lzn.actors.worker_pool import Worker
from lzn.ingest.sample_formats import CS16, Packed
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, Run
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import beacons, payloads

pytestmark = pytest.mark.xdist_group("ray in this process")
PLAN = ChannelPlan(tuple(Channel(offset_hz, sfs=(7, 8)) for offset_hz in (-150e3, 150e3)))
FRAMES = [replace(frame, offset_hz=(-150e3, 150e3)[k % 2]) for k, frame in enumerate(crowd(2, 60, 40, sf=8))]
FRAMES.append(Transmission(bytes(255), 0.2, 8, offset_hz=150e3, snr_db=15))


@pytest.fixture(scope="module")
def session():
    with ray_session("local"):
        yield


@functools.cache
def pool():
    return [Worker(name, start_actor(CoarseActor, None), start_actor(FrameActor, None)) for name in "ab"]


def through(engine, sizes, samples=None):
    stream, heard, first, samples = GatewayStream("g", PLAN, engine), [], 0, samples or recorded()
    for size in itertools.cycle(sizes):
        if first >= len(samples):
            return sorted(heard + stream.finish().receptions, key=lambda one: one.sample)
        heard += (
            stream.push(Chunk(Run(500e3), first, samples[first : first + size])).receptions + stream.poll().receptions
        )
        first += size


@functools.cache
def recorded():
    return record(FRAMES, rate_hz=500e3)


@functools.cache
def reference():
    heard = through(Receiver, [10**7])
    assert payloads(heard) == payloads(FRAMES)
    return heard


@settings(max_examples=6)
@given(
    st.lists(st.integers(1, 400_000), min_size=1, max_size=3).filter(lambda sizes: np.mean(sizes) > 9000),
    st.integers(1, 2),
)
def test_any_shards_and_actors(session, sizes, n_workers):
    dispatch = Dispatch("g", 0, pool()[:n_workers], keep_excerpts=False)
    assert through(functools.partial(LiveReceiver, dispatch), sizes) == reference()


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 16))
def test_a_fleet_fills_the_workers_evenly_with_few_routes(n_gateways, n_workers, n_channels):
    dispatches = [Dispatch("g", index, [None] * n_workers, False, n_gateways=n_gateways) for index in range(n_gateways)]
    slots = [slot for dispatch in dispatches for slot in dispatch.slots(n_channels)]
    routes = np.bincount(np.mod(slots, n_workers), minlength=n_workers)
    assert np.ptp(routes) <= 1 and min(n_workers, n_gateways * n_channels) <= len(slots) < 2 * n_workers + n_gateways


@pytest.mark.parametrize("packed", [False, True])
def test_spans_of_a_recording(session, monkeypatch, packed):
    monkeypatch.setattr(spans, "_SHARD_SAMPLES", 30_000)
    monkeypatch.setattr(spans, "_SPAN_SAMPLES", 200_000)
    monkeypatch.setattr(spans, "_SPAN_LEADS", 1)
    turns = enumerate(itertools.cycle([start_actor(spans.SpanActor, None) for _ in range(2)]))
    raw = np.frombuffer(CS16.encode(recorded() / np.abs(recorded()).max()), np.uint8)
    heard = through(functools.partial(spans.SpanReceiver, turns, 2, False), [15_000], packed and Packed(CS16, raw))
    assert payloads(heard) == payloads(FRAMES)
    assert [one.sample for one in heard] == pytest.approx([one.sample for one in reference()], abs=1)
    assert next(turns)[0] >= 4


def in_spans(monkeypatch, frames, midway=lambda actors: None):
    """The first span ends at 1 s."""
    for name, value in {"_SHARD_SAMPLES": 10_000, "_SPAN_SAMPLES": 250_000, "_SPAN_LEADS": 1}.items():
        monkeypatch.setattr(spans, name, value)
    actors = [start_actor(spans.SpanActor, None) for _ in range(2)]
    engine = functools.partial(spans.SpanReceiver, enumerate(itertools.cycle(actors)), 2, False)
    stream, heard = GatewayStream("g", ChannelPlan((Channel(sfs=(7,)),)), engine), []
    for index, chunk in enumerate(Chunk(Run(250e3), 0, record(frames)).split(10_000)):
        heard += stream.push(chunk).receptions
        if index == 35:
            midway(actors)
    return heard + stream.finish().receptions


def test_a_faint_frame_under_the_tail_of_a_loud_one_that_crosses_a_spans_end(session, monkeypatch):
    loud = Transmission(bytes(range(200)), 0.8, snr_db=25)
    frames = [loud, Transmission(bytes(range(250)), loud.stop_s - 0.06, snr_db=0, cfo_hz=900), Transmission(b"last", 2)]
    assert payloads(in_spans(monkeypatch, frames)) == payloads(frames)


def test_the_spans_of_dead_actors_are_decoded_again(session, monkeypatch):
    frames = beacons(35)
    assert payloads(in_spans(monkeypatch, frames, lambda actors: list(map(ray.kill, actors)))) == payloads(frames)


def test_a_channel_that_falls_behind_is_shared_out_in_time(session, monkeypatch):
    monkeypatch.setattr("lzn.actors.engines.live_engine._LEAD_SAMPLES", (1 << 16, 1 << 16))
    monkeypatch.setattr("lzn.actors.engines.live_engine._SPAN_LEADS", 3)
    frames, split, slots = crowd(4, 400, 80, sf=8), RemoteRoute.split, []
    monkeypatch.setattr(RemoteRoute, "split", lambda route, slot, lead: slots.append(slot) or split(route, slot, lead))
    engine = functools.partial(LiveReceiver, Dispatch("g", 0, pool(), keep_excerpts=False, shard_bytes=1 << 18))
    stream, batch = GatewayStream("g", ChannelPlan((Channel(sfs=(8,), keep_bad=True),)), engine), Batch()
    for chunk in Chunk(Run(250e3), 0, record(frames)).split(1 << 15):
        batch += stream.push(chunk)
    batch += stream.finish()
    assert {slot % 2 for slot in slots} == {0, 1}
    assert payloads(batch.receptions) == payloads(frames) and not any(one.is_frame for one in batch.failures)
