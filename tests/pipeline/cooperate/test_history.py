"""What is kept of a gateway's samples, here or at the gateway, and how they are asked for."""

import weakref

import numpy as np
import pytest

from lzn.pipeline.cooperate.archive import Archive
from lzn.pipeline.cooperate.candidate import FleetCandidate
from lzn.pipeline.cooperate.fetching import AwaitingSamples, Fetcher
from lzn.pipeline.cooperate.history import History
from lzn.pipeline.records import Answer, Channel, Held, Hypothesis, Run, SampleRef, StreamUpdate, Timebase

RUN, CHANNEL = Run(250e3), Channel(sfs=(7,), cooperates=True)
RAMP = np.arange(1, 100_001).astype(np.complex64)


def test_samples_are_loaded_only_when_read_and_silence_fills_the_rest():
    history, loaded = History("a", CHANNEL, 1.0, Timebase(RUN)), []
    for first in (0, 100, 300, 400):
        load = lambda first=first: loaded.append(first) or RAMP[first : first + 100]  # noqa: E731
        history.append(SampleRef(CHANNEL, 1.0, first, first + 100, load), 0.0)
    history.forget(150)
    expected = np.concatenate([np.zeros(50), RAMP[100:200], np.zeros(100), RAMP[300:350]])
    np.testing.assert_array_equal(history.between(50, 350).samples, expected)
    assert loaded == [100, 300] and (history.first, history.end, history.size_bytes) == (100, 500, 2400)


def remote(spare_bytes):
    archive = Archive(2.0, 1 << 30, ())
    held = Held(CHANNEL, 1.0, 0, len(RAMP), 100_000, spare_bytes)
    history = archive.enter(StreamUpdate("a", RUN, [], [held], [], len(RAMP)), 0.0)[CHANNEL]
    return history, Fetcher(archive), FleetCandidate(history, Hypothesis(7, False, 10_000.0, 0.0, 9.0, 0))


def test_an_answer_is_kept_without_the_memory_that_it_came_in():
    history, _, _ = remote(100_000)
    history.ask(0, 1024, 0.0)
    call = RAMP.copy()
    history.take(Answer(CHANNEL, 0, 1024, call[:1024]))
    alive = weakref.ref(call)
    del call
    assert alive() is None
    np.testing.assert_array_equal(history.between(0, 1024).samples, RAMP[:1024])


def test_a_gateway_is_asked_once_for_just_what_is_missing():
    history, fetcher, candidate = remote(100_000)
    for _ in range(2):
        with pytest.raises(AwaitingSamples):
            fetcher.require(candidate, {history: (1000, 3000)}, 0.5)
    (request,) = history.requests
    assert (request.first, request.stop) == (512, 3072) and fetcher.is_waiting(candidate)
    history.take(Answer(CHANNEL, 512, 3072, RAMP[512:3072]))
    assert not fetcher.is_waiting(candidate) and fetcher.require(candidate, {history: (1000, 3000)}, 0.5) == {history}
    np.testing.assert_array_equal(history.between(1000, 3000).samples, RAMP[1000:3000])
    assert history.spare_bytes == 100_000 - 0.8 * 2560


def test_nothing_is_asked_that_would_eat_into_the_uplinks_reserve():
    history, fetcher, candidate = remote(51_000)
    assert fetcher.require(candidate, {history: (1000, 3000)}, 0.5) == set() and not history.requests


@pytest.mark.parametrize("refuses", [True, False])
def test_a_refusal_or_a_long_silence_ends_the_wait(refuses):
    history, fetcher, candidate = remote(100_000)
    with pytest.raises(AwaitingSamples):
        fetcher.require(candidate, {history: (1024, 2048)}, 0.0)
    if refuses:
        history.take(Answer(CHANNEL, 1024, 2048, None))
    else:
        fetcher.now_s = 10.0
    assert not fetcher.is_waiting(candidate) and not fetcher.require(candidate, {history: (1024, 2048)}, 0.0)
