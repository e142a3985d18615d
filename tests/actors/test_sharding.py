"""Frames do not depend on shards, spans or the number of actors. One Ray serves all examples."""

import functools
import itertools
import math
import queue
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import ray
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.scenarios import crowd, lone, record
from bench.together import fleet_streams
from lzn.actors import coarse_actor
from lzn.actors.coarse_actor import CoarseActor
from lzn.actors.engine import remote_route
from lzn.actors.engine.batcher import CallBatcher
from lzn.actors.engine.cluster_receiver import ClusterReceiver
from lzn.actors.engine.dispatch import Dispatch
from lzn.actors.engine.routes import Request
from lzn.actors.fleet import Fleet
from lzn.actors.frame_actor import FrameActor
from lzn.actors.nodes import start_actor
from lzn.actors.worker_pool import Worker
from lzn.cluster.ray_session import ray_session
from lzn.pipeline.coarse_sync.scanner import context_samples
from lzn.pipeline.cooperate import groups
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver, search
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Excerpt, Run
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.service.cooperation import CooperationClient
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
    return [Worker(name, start_actor(CoarseActor, None), start_actor(FrameActor, None), (name, 0)) for name in "ab"]


def through(engine, sizes):
    stream, heard, first, samples = GatewayStream("g", PLAN, engine), [], 0, recorded()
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
    dispatch = Dispatch("g", pool()[:n_workers], keep_excerpts=False)
    assert through(functools.partial(ClusterReceiver, dispatch), sizes) == reference()


def test_gateways_that_share_calls_get_their_own_frames(session, monkeypatch):
    monkeypatch.setattr(CallBatcher, "_call", calling := Mock(wraps=CallBatcher._call))
    dispatch, heard = Dispatch("g", pool(), keep_excerpts=False), queue.Queue()
    engine = functools.partial(ClusterReceiver, dispatch)
    all_sizes = [50_000], [50_000], [60_000], [300_000]
    dispatch.rounds.ask(*(lambda sizes=sizes: heard.put(through(engine, sizes)) for sizes in all_sizes))
    assert [heard.get(timeout=200) for _ in all_sizes] == [reference()] * 4
    assert max(len(call.args[0]) for call in calling.call_args_list) > 2


@given(st.integers(1, 60), st.integers(1, 12))
def test_routes_are_spread_evenly_and_only_a_workers_own_share_moves_when_it_comes_or_goes(n_routes, n_workers):
    workers = [Worker(str(k), None, None, ("node", k)) for k in range(n_workers + 1)]
    dispatch, routes = Dispatch("g", workers[1:], False), [object() for _ in range(n_routes)]
    for route in routes:
        dispatch.assign(route)

    def moves(to):
        before = list(map(dispatch.worker_of, routes))
        dispatch.follow(to)
        after = list(map(dispatch.worker_of, routes))
        assert np.ptp([after.count(worker) for worker in to]) <= 1
        return [(old, new) for old, new in zip(before, after, strict=True) if old != new]

    assert not moves(workers[1:])
    assert {new for _, new in moves(workers)} <= {workers[0]}
    assert {old for old, _ in moves(workers[:-1])} <= {workers[-1]}


def test_threads_change_nothing():
    with ThreadPoolExecutor(2) as threads:
        assert through(functools.partial(Receiver, threads=threads), [70_000]) == reference()


def searched(actor, channel, samples, first, stop, origin, route="r"):
    request = Request("g", route, [channel], [1.0], [first], [stop], False, stop == len(samples), False, False, np.inf)
    shards = [Excerpt(samples[origin:first], origin)], [Excerpt(samples[first:stop], first)]
    return actor.search(request, *shards).hypotheses[0]


@pytest.mark.parametrize("receiver", ["best", "paper"])
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(1, 130_000), max_size=30), turns=st.lists(st.integers(0, 1), min_size=1, max_size=7))
def test_shards_are_searched_with_no_state(receiver, cuts, turns):
    frames = [*crowd(1, 20, 60, sf=8), Transmission(b"long", 0.1, preamble_symbols=200), Transmission(b"slow", 0.2, 9)]
    samples, channel = record(frames)[:130_001], Channel(sfs=(7, 8, 9), receiver=receiver)
    whole, found, actors = search(make_scanner(channel, 0), samples, True), [], (CoarseActor(), CoarseActor())
    for (first, stop), turn in zip(itertools.pairwise([0, *sorted(cuts), len(samples)]), itertools.cycle(turns)):
        shard = channel, samples, first, stop, max(first - context_samples(9), 0)
        found += (fresh := searched(CoarseActor(), *shard))
        assert searched(actors[turn], *shard) == fresh
    assert len(whole) > 10 and Counter(found) == Counter(whole)


@pytest.mark.parametrize(
    ("first", "route", "cached_s", "n_scanners"),
    [(900, "r", 60, 1), (901, "r", 60, 2), (900, "s", 60, 2), (900, "r", 0, 2)],
)
def test_only_a_route_s_prompt_next_shard_is_spared_its_context(monkeypatch, first, route, cached_s, n_scanners):
    actor, channel, samples = CoarseActor(), Channel(sfs=(7,)), recorded()
    monkeypatch.setattr(coarse_actor, "make_scanner", making := Mock(wraps=make_scanner))
    monkeypatch.setattr(coarse_actor, "_CACHED_S", cached_s)
    searched(actor, channel, samples, 0, 900, 0)
    searched(actor, channel, samples, first, 2000, 0, route)
    assert making.call_count == n_scanners


@pytest.fixture
def short_spans(monkeypatch):
    """The positions at which spans are cut."""
    for name, value in {
        "_PRE_ROLL_SAMPLES": 0,
        "_SHARED_PRE_ROLLS": 3,
        "_SHARED_S": 0,
        "_FIRST_CALL_SAMPLES": 1 << 14,
    }.items():
        monkeypatch.setattr(remote_route, name, value)
    cuts, split = [], remote_route.RemoteRoute.split

    def noting(route):
        later = split(route)
        cuts.append(later._span[0])
        return later

    monkeypatch.setattr(remote_route.RemoteRoute, "split", noting)
    return cuts


def at_once(samples, channels, dispatch):
    stream = GatewayStream("g", ChannelPlan(channels), functools.partial(ClusterReceiver, dispatch))
    batch = stream.push(Chunk(Run(250e3), 0, samples, 0))
    batch += stream.finish()
    return batch


def test_a_faint_frame_under_the_tail_of_a_loud_one_that_crosses_a_spans_end(session, short_spans, monkeypatch):
    monkeypatch.setattr(remote_route, "_SHARED_PRE_ROLLS", 15)
    loud = Transmission(bytes(range(200)), 0.95, snr_db=25)
    frames = [loud, Transmission(bytes(range(250)), loud.stop_s - 0.06, snr_db=0, cfo_hz=900), Transmission(b"last", 2)]
    batch = at_once(record(frames), (Channel(sfs=(7,)),), Dispatch("g", pool(), False))
    assert loud.sync_s < short_spans[0] / 250e3 < frames[1].start_s and payloads(batch.receptions) == payloads(frames)


def test_a_channel_that_falls_behind_is_shared_out_in_time(session, short_spans):
    frames, dispatch = crowd(4, 400, 80, sf=8), Dispatch("g", pool(), False, in_order=True)
    batch = at_once(record(frames), (Channel(sfs=(8,), keep_bad=True),), dispatch)
    work = dispatch.take_work()
    assert short_spans and min(work[name, kind] for name in "ab" for kind in ("shards", "attempts")) > 0
    assert payloads(batch.receptions) == payloads(frames) and not any(one.is_frame for one in batch.failures)


def test_the_spans_of_dead_actors_are_decoded_again(session, short_spans, monkeypatch):
    doomed = [Worker(name, start_actor(CoarseActor, None), start_actor(FrameActor, None), (name, 0)) for name in "xy"]
    frames, take = beacons(60), remote_route.RemoteRoute._take
    dispatch = Dispatch("g", doomed, False, repair=lambda: dispatch.follow(pool()))

    def killing(route, done):
        for worker in doomed if done.batch.receptions else ():
            ray.kill(worker.frame)
        return take(route, done)

    monkeypatch.setattr(remote_route.RemoteRoute, "_take", killing)
    batch = at_once(record(frames), (Channel(sfs=(7,)),), dispatch)
    assert dispatch.workers == pool() and payloads(batch.receptions) == payloads(frames) and not batch.gaps


def test_samples_that_a_worker_fails_on_become_a_gap(session, short_spans):
    class Faulty(FrameActor):
        def schedule(self, request, *rest):
            assert not request.firsts[0] <= 400_000 < request.stops[0]
            return super().schedule(request, *rest)

    frames, worker = beacons(60), Worker("f", pool()[0].coarse, start_actor(Faulty, None), ("f", 0))
    batch = at_once(record(frames), (Channel(sfs=(7,)),), Dispatch("g", [worker], False, shard_bytes=1 << 18))
    (gap,), heard = batch.gaps, payloads(batch.receptions)
    first_s, missed = gap.time.timestamp(), [frame for frame in frames if frame.payload not in heard]
    assert gap.cause == "error" and gap.duration_s < 0.5 and missed and len(heard) == len(set(heard))
    assert all(first_s < frame.stop_s and frame.start_s < first_s + gap.duration_s for frame in missed)


def test_cooperation_spreads_over_actors_and_neighbours_still_decode_together(session, monkeypatch):
    """Three gateways fill a group, so the fourth begins in an actor of its own."""
    monkeypatch.setattr(groups, "FULL_LOAD", 48)
    frames = [replace(one, snr_db=3.0) if k % 3 == 0 else one for k, one in enumerate(lone(3, 60, sf=8, snr_db=-18.5))]
    streams = fleet_streams(frames, 4)[0]
    plan = ChannelPlan((Channel(sfs=(8,)),)).cooperating()
    receivers = {name: GatewayStream(name, plan) for name in streams}
    client = CooperationClient(Fleet(()))
    heard = []
    for turn in itertools.zip_longest(*streams.values()):
        for receiver, chunk in zip(receivers.values(), turn, strict=True):
            heard += client.exchange(receiver.push(chunk).updates if chunk else [])
        heard += client.finish(math.inf)
    heard += client.exchange([update for receiver in receivers.values() for update in receiver.finish().updates])
    heard += client.finish(math.inf)
    assert len(client._groups) == 2
    late_and_faint = {one.payload for one in frames[30:] if one.snr_db < 0}
    assert len({one.payload for one in heard} & late_and_faint) >= 18
    assert {one.gateway for one in heard if one.payload in late_and_faint} == streams.keys()
