"""One attempt alone, and the policies that decide on another."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from lzn.pipeline.decode.frame_reader import to_the_end
from lzn.pipeline.records import Channel, Hypothesis, SyncEstimate
from lzn.pipeline.schedule.attempt import Context, still_steps
from lzn.pipeline.schedule.candidate import Candidate, State
from lzn.pipeline.schedule.retry_policy import may_be_uncovered, postponed_until, state_after_cancelling
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.pipeline.symbols.workspace import make_workspace
from tests.helpers import channel_excerpt, noise, strongest_hypothesis

CHANNEL = Channel(sfs=(8,))


def outcome_of(excerpt):
    context = Context(CHANNEL, 1.0, make_workspace(8))
    return to_the_end(still_steps(excerpt, strongest_hypothesis(excerpt, CHANNEL), context, lambda _: True))


def test_an_attempt_changes_nothing_and_its_outcome_can_be_sent():
    excerpt = channel_excerpt([Transmission(b"alone", 0.02, 8, snr_db=20)])
    before = excerpt.samples.copy()
    outcome = pickle.loads(pickle.dumps(outcome_of(excerpt)))
    assert outcome.reception.payload == b"alone" and np.array_equal(excerpt.samples, before)
    left = before[outcome.rebuilt.first : outcome.rebuilt.end] - outcome.rebuilt.samples
    assert np.mean(np.abs(left) ** 2) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("kept_symbols", "reason"), [(3, "header"), (12, "payload")])
def test_a_failure_says_how_far_it_got(kept_symbols, reason):
    frame = Transmission(b"cut short by noise", 0.02, 8)
    excerpt, cut = channel_excerpt([frame]), round((frame.sync_s + kept_symbols * frame.symbol_s) * 250e3)
    excerpt.samples[cut:] = noise(len(excerpt.samples) - cut) / math.sqrt(2)
    outcome = outcome_of(excerpt)
    assert outcome.reason == reason and outcome.sync.anchor == pytest.approx(frame.sync_s * 250e3, abs=0.2)


def candidate(level=10.0, first=0, wake=5000, **fields):
    return Candidate(Hypothesis(8, False, first + 2000, 0.0, level, 0), first, wake, **fields)


def test_a_faint_hypothesis_waits_for_a_loud_frame_that_is_still_being_read():
    faint, loud = candidate(first=1000), candidate(level=1e3, wake=50_000, state=State.READING)
    assert postponed_until(faint, [faint, loud], 6000) == 50_000
    assert postponed_until(faint, [replace(loud, state=State.FAILED)], 6000) is None
    assert postponed_until(candidate(level=500.0, first=1000), [loud], 6000) is None


def test_cancelling_restarts_an_attempt_only_at_its_own_spreading_factor():
    under_way = candidate(state=State.READING, sync=SyncEstimate(8, False, 3000.0, 0.0, 0.0, 1.0, 8))
    assert [state_after_cancelling(under_way, sf) for sf in (8, 9)] == [State.WAITING, State.DISTURBED]
    assert state_after_cancelling(replace(under_way, state=State.FAILED), 9) is State.WAITING


def test_a_failure_is_kept_while_a_frame_on_top_may_be_cancelled():
    failed, above = candidate(state=State.FAILED), candidate(first=1000, wake=900_000, state=State.READING)
    assert may_be_uncovered(failed, [failed, above], 800_000, 10_000)
    assert not may_be_uncovered(failed, [failed], 800_000, 10_000)
