"""Successive interference cancellation on one channel: attempt each hypothesis, cancel what decodes, and retry.

Work happens at *ticks*, fixed positions of the stream, and sees only the samples before the tick.
The result therefore does not depend on how the samples arrived.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lzn.pipeline.cancel.measure import snr_db
from lzn.pipeline.cancel.rebuild import Rebuilt
from lzn.pipeline.cancel.rescan import Rescanner
from lzn.pipeline.cancel.residual_buffer import ResidualBuffer
from lzn.pipeline.fine_sync.window_spectra import positions_read
from lzn.pipeline.records import (
    OVERSAMPLING,
    Batch,
    Channel,
    Excerpt,
    FailedFrame,
    Hints,
    Hypothesis,
    Lead,
    Reception,
    Samples,
    SyncEstimate,
)
from lzn.pipeline.symbols.workspace import Workspaces

from .attempt import Context, Steps, may_move, moving_steps, still_steps
from .branches import on_branches
from .budget import Budget
from .candidate import Candidate, State
from .duplicates import is_copy, is_near, is_side_effect, same_hypothesis, same_sync, strongest_of_each_window
from .failure_reports import FailureReports
from .long_preambles import LongPreambles
from .methods import METHODS
from .outcomes import Decoded, Failed
from .retry_policy import (
    NOTICE_SYMBOLS,
    PATIENCE_SYMBOLS,
    is_a_side_lobe,
    is_due,
    is_patient,
    may_be_uncovered,
    postponed_until,
    state_after_cancelling,
)

_TICK_S = 0.07  # about the latency that it adds
_HISTORY_SYMBOLS = 30  # of the slowest SF: 24 of a preamble that is not yet announced, and the search's delay
_STALE_NOTICES = 3  # a failure that nothing hides is reported after one
# After so many failures in a row of signals that do not fit the channel, more are expected for so many ticks.
_FOREIGN_FAILURES, _FOREIGN_TICKS = 4, 30
_MAX_CANDIDATES = 1500  # with the next, this bounds the cost of a hopeless pile-up
_WORK_PER_SAMPLE = 500  # samples that attempts may read, for each sample of the stream
# A distorted frame's remains can decode again and again, and cancel to no effect. Only so many copies, of at
# least this share of what is left, cause another search.
_MAX_COPIES, _COPY_MATTERS = 4, 0.02


class Scheduler:
    """This turns a channel's samples, and the hypotheses found in them, into receptions and failures.

    `ratio` is its samples for each of the input's. With `keep_excerpts`, each failure carries its samples,
    for saving.
    """

    def __init__(self, channel: Channel, ratio: float, position: int, keep_excerpts: bool = False) -> None:
        method = METHODS[channel.receiver]
        self._channel = channel
        self._ratio = ratio
        self._keep_excerpts = keep_excerpts
        self._cancels = method.cancels and not channel.detect_only
        self._workspaces = Workspaces()
        slowest = OVERSAMPLING << max(channel.sfs)
        self._notice_samples = NOTICE_SYMBOLS * slowest
        self._history_samples = _HISTORY_SYMBOLS * slowest
        self._tick = 1 << round(math.log2(_TICK_S * OVERSAMPLING * channel.bandwidth_hz))
        self._now = position // self._tick * self._tick
        self._residual = ResidualBuffer(position, channel.antennas)
        self._rescanner = Rescanner(channel, method.detector)
        self._preambles = LongPreambles()
        self._reports = FailureReports(self._context, keep_excerpts)
        self._budgets = {sf: Budget(sf, position) for sf in channel.sfs}
        self._n_foreign = 0  # failures in a row that were signals of another channel
        self._foreign_until = 0  # a signal of another channel is taken to be about until this position
        self._arriving: list[Hypothesis] = []
        self._candidates: list[Candidate] = []
        self._decoded: list[Decoded] = []
        #: Set while the stream is falling behind: failed frames are then not tried again.
        self.skip_retries = False
        self.attempts = 0  # made so far

    @property
    def oldest_needed(self) -> int:
        """Return the position from which a new Scheduler would find every frame that this one has yet to report."""
        cancelled = (decoded.rebuilt.first - self._notice_samples for decoded in self._decoded)
        return min([self._residual.first, *cancelled])

    @property
    def settled(self) -> float:
        """No frame anchored before this position is still to be reported."""
        return min(self._settled_here(self._candidates), self._others_need())

    def _others_need(self) -> float:
        """Return the first position that a later pass has yet to finish with. There is none here."""
        return math.inf

    def _is_left_to_others(self, candidate: Candidate) -> bool:
        """Tell whether a later pass will look for this frame. There is none here."""
        return False

    def _settled_here(self, waiting: Iterable[Candidate]) -> float:
        return min(self._now - self._notice_samples, self._rescanner.earliest(), *(one.first for one in waiting))

    def has_finished(self, stop: float) -> bool:
        """Tell whether every frame that begins before this position is reported, and any that lay under those.

        It does not wait for old failures in a pile-up, which seldom come free.
        """
        stale = self._now - _STALE_NOTICES * self._notice_samples
        settled = self._settled_here(c for c in self._candidates if c.state is not State.FAILED or c.wake > stale)
        settled = min(settled, self._others_need())
        return settled >= stop and not any(d.rebuilt.first < stop and settled < d.rebuilt.end for d in self._decoded)

    def awaited_by(self, stop: float) -> int:
        """Return up to where the stream must come for the attempts that began before this position to go on."""
        wake = max((one.wake for one in self._candidates if one.first < stop and not one.has_failed), default=0)
        return -(-max(wake, self._now + 1) // self._tick) * self._tick if wake else 0

    def push(self, samples: Samples, hypotheses: list[Hypothesis]) -> Batch:
        self._residual.append(samples)
        if self._channel.guessed:  # one frame is enough to show a channel
            hypotheses = strongest_of_each_window(hypotheses)
        self._arriving += [hypothesis for hypothesis in hypotheses if not hypothesis.faint]
        self._arriving.sort(key=lambda hypothesis: (hypothesis.ready, hypothesis.sf, hypothesis.inverted))
        batch = Batch()
        if self._channel.cooperates and hypotheses:
            rows = [(one.sf, one.inverted, one.boundary, one.cfo_bins, one.level) for one in hypotheses]
            batch.clues.append(Hints(self._channel, np.array(rows)))
        while self._now + self._tick <= self._residual.end:
            self._skip_idle_ticks()
            self._advance(batch, ended=False)
        self._drop_history()  # also now, so that an idle channel holds little
        if not any(candidate.steps for candidate in self._candidates):
            self._workspaces.give_back()
        if self._now - self._residual.first < 2 * self._history_samples and self._others_need() == math.inf:
            self._residual.hide()  # it is short, and so cheap to show again
        return batch

    def finish(self) -> Batch:
        """The stream has ended: decode what can be, as if silence followed."""
        batch = Batch()
        for _ in range(PATIENCE_SYMBOLS):
            self._advance(batch, ended=True)
            if all(candidate.has_failed for candidate in self._candidates):
                break
        batch += self._give_up(self._candidates)
        self._finish_others(batch)
        self._workspaces.give_back()
        self._residual.give_up(self._residual.end)
        self._residual.hide()
        return batch

    def _finish_others(self, batch: Batch) -> None:
        """Add what a later pass finds at the stream's end. There is none here."""

    def _context(self, sf: int) -> Context:
        return Context(self._channel, self._ratio, self._workspaces.of(sf))

    def _skip_idle_ticks(self) -> None:
        """Skip to the tick before the next one that has work, or before the last one in hand."""
        if not (self._candidates or self._preambles.firsts) and self._rescanner.earliest() == math.inf:
            due = self._arriving[0].ready + self._tick - 1 if self._arriving else self._residual.end
            idle_until = (int(min(due, self._residual.end, self._others_need())) // self._tick - 1) * self._tick
            if idle_until > self._now:
                self._now = idle_until
                self._forget(Batch())

    def _drop_history(self) -> None:
        holds = [self.settled + self._notice_samples, *self._preambles.firsts, *(c.first for c in self._candidates)]
        self._residual.give_up(int(min(holds)) - self._history_samples)

    def _advance(self, batch: Batch, ended: bool) -> None:
        """Do the work of one tick."""
        self._drop_history()
        self._now += self._tick
        now = math.inf if ended else self._now
        while self._arriving and self._arriving[0].ready <= now:
            hypothesis = self._arriving.pop(0)
            if hypothesis.ongoing or not self._rescanner.covers(hypothesis):
                self._admit(hypothesis)
        if any(one.wake <= now for one in self._candidates) or self._rescanner.earliest() < math.inf:
            self._residual.show(self._now)
        work_left = _WORK_PER_SAMPLE * self._tick
        fresh = []
        while work_left > 0:
            for hypothesis in self._rescanner.search(self._residual.visible, ended):
                self._admit(hypothesis)
            due = [c for c in self._candidates if is_due(c, self._candidates, now)]
            if not due:
                break
            for candidate in sorted(due, key=lambda candidate: -candidate.hypothesis.level):
                if work_left <= 0 or candidate not in self._candidates:
                    continue
                if candidate.state is State.STILL_FAILED and not is_due(candidate, self._candidates, now):
                    continue
                waiting = self._cancels and candidate.state is State.WAITING
                if waiting and (wake := postponed_until(candidate, self._candidates, now)):
                    candidate.wake = wake
                    continue
                if decoded := self._take_turn(candidate, now):
                    fresh += self._accept(decoded, batch)
                work_left -= candidate.read - candidate.first
        batch.receptions += map(self._measured, fresh)  # only now, when all that can be cancelled is
        self._forget(batch)

    def _admit(self, hypothesis: Hypothesis) -> None:
        if hypothesis.faint:
            return
        if self._cancels and self._preambles.explains(hypothesis):
            return  # if it is more than that, it will be found again once the preamble is cancelled
        if hypothesis.ongoing:
            self._preambles.announce(hypothesis)
            return
        for known in self._candidates if self._cancels else ():
            if same_hypothesis(known.hypothesis, hypothesis):
                known.hypothesis = max(known.hypothesis, hypothesis, key=lambda one: one.level)
                return
        if len(self._candidates) < _MAX_CANDIDATES:
            first, wake = positions_read(hypothesis)
            began = self._preambles.first_of(hypothesis)
            self._candidates.append(Candidate(hypothesis, first if began is None else began, wake))

    def _claim(self, candidate: Candidate, sync: SyncEstimate) -> bool:
        if candidate.n_claims and self._is_rationed(candidate):
            return False
        taken = [other.sync for other in self._candidates if other.sync and other is not candidate]
        taken += [decoded.sync for decoded in self._decoded if not self._cancels]
        if any(same_sync(sync, other) for other in taken):
            return False
        if candidate.moving and not self._cancels and any(is_near(sync, one.sync) for one in self._decoded):
            return False  # that frame is still in the stream, and its powers fit here too
        candidate.sync, candidate.n_claims = sync, candidate.n_claims + 1
        return True

    def _start(self, candidate: Candidate) -> None:
        hypothesis = candidate.hypothesis
        claim = functools.partial(self._claim, candidate)
        context = self._context(hypothesis.sf)
        earlier = candidate.failure
        candidate.moving = candidate.state is State.STILL_FAILED
        candidate.state = State.READING
        candidate.n_claims = 0
        self.attempts += 1

        def attempt(excerpt: Excerpt) -> Steps:
            given = excerpt, hypothesis, context, claim
            return moving_steps(*given, earlier) if candidate.moving else still_steps(*given)

        candidate.steps = on_branches(attempt, self._residual.visible, hypothesis, context.workspace)
        candidate.read *= candidate.moving

    def _take_turn(self, candidate: Candidate, now: float) -> Decoded | None:
        if candidate.sync is None and is_a_side_lobe(candidate, self._candidates):
            self._candidates.remove(candidate)
            return None
        budget = self._budgets[candidate.hypothesis.sf]
        if candidate.state in (State.WAITING, State.STILL_FAILED):
            budget.earn(self._now)
            if self._cancels and budget.is_low and not self._is_promising(candidate, budget):
                candidate.state = State.FAILED
                if candidate.failure is None:
                    self._candidates.remove(candidate)
                return None
            self._start(candidate)
        outcome = candidate.run_until(now)
        budget.charge(candidate.work_samples, candidate.moving)
        candidate.work_samples = 0
        if candidate.steps:
            return None
        if self._now < self._foreign_until and not isinstance(outcome, Decoded) and self._is_left_to_others(candidate):
            budget.charge_waste()
        if outcome is None or isinstance(outcome, Decoded):
            self._candidates.remove(candidate)
            return outcome
        budget.note_failure(candidate.hypothesis)
        candidate.failure = outcome if isinstance(outcome, Failed) else None
        candidate.sync = candidate.failure.sync if candidate.failure else None
        if candidate.state is State.DISTURBED:
            candidate.state = State.WAITING
        elif not candidate.moving and may_move(candidate.hypothesis, self._channel, candidate.failure):
            candidate.state = State.STILL_FAILED
        else:
            candidate.state = State.FAILED
        return None

    def _is_rationed(self, candidate: Candidate) -> bool:
        """Tell whether it gets only one reading, as on a still path."""
        return self._is_left_to_others(candidate) and self._budgets[candidate.hypothesis.sf].is_spent

    def _is_promising(self, candidate: Candidate, budget: Budget) -> bool:
        """Tell whether it is worth an attempt though the work at its spreading factor has stopped yielding frames."""
        if budget.is_spent and self._is_left_to_others(candidate) and not budget.stands_out(candidate.hypothesis):
            return False
        has_header = candidate.failure is not None and candidate.failure.has_header
        if candidate.state is State.STILL_FAILED:
            return not budget.is_spent or (has_header and not self._is_rationed(candidate))
        return has_header or budget.chooses(candidate.hypothesis)

    def _accept(self, decoded: Decoded, batch: Batch) -> list[Decoded]:
        """Cancel a decoded frame, and return it if it is to be reported."""
        rebuilt = decoded.rebuilt
        channel = self._channel
        under = [d for d in self._decoded if d.rebuilt.first < rebuilt.stop and rebuilt.first < d.rebuilt.end]
        self._decoded.append(decoded)
        copies = sum(is_copy(decoded, other) for other in under)
        if self._cancels:
            self._residual.subtract(rebuilt.first, rebuilt.samples)
            matters = not copies or (copies <= _MAX_COPIES and rebuilt.power > _COPY_MATTERS * rebuilt.left_power)
            if matters and not self.skip_retries:
                self._retry_under(rebuilt, decoded.sync.sf)
        if copies:
            return []
        self._budgets[decoded.sync.sf].reward(len(rebuilt.samples))
        if not channel.accepts(decoded.reception.sync_word):
            batch.failures.append(FailedFrame(decoded.reception, "sync word", channel, self._ratio, decoded.sync))
            return []
        recovered = self._cancels and bool(under)
        return [replace(decoded, reception=replace(decoded.reception, recovered=True)) if recovered else decoded]

    def _retry_under(self, rebuilt: Rebuilt, sf: int) -> None:
        """Have everything that lay under a cancelled frame looked at again."""
        self._rescanner.request(
            rebuilt.first, rebuilt.end, sf, OVERSAMPLING * rebuilt.power / (rebuilt.left_power + 1e-30)
        )
        for candidate in list(self._candidates):
            if candidate.sync is None and self._rescanner.covers(candidate.hypothesis):
                self._candidates.remove(candidate)  # if it is more than a side effect, it will be found again
            elif candidate.first < rebuilt.end and rebuilt.first < candidate.read:
                candidate.state = state_after_cancelling(candidate, sf)

    def _measured(self, decoded: Decoded) -> Reception:
        """Return a frame's reception, with its SNR taken against what is left of the stream."""
        sync = decoded.sync
        rebuilt = decoded.rebuilt
        residual = self._residual.visible
        if not self._cancels:
            residual = Excerpt(residual.between(rebuilt.first, rebuilt.end) - rebuilt.samples, rebuilt.first)
        workspace = self._context(sync.sf).workspace
        return replace(decoded.reception, snr_db=snr_db(residual, rebuilt, sync, decoded.symbol_times, workspace))

    def _forget(self, batch: Batch) -> None:
        self._preambles.forget(self._now)
        if self._decoded:
            settled = self.settled
            self._decoded = [decoded for decoded in self._decoded if decoded.rebuilt.end > settled]
        if hopeless := [c for c in self._candidates if self._now > c.wake and not self._worth_keeping(c)]:
            batch += self._give_up(hopeless)

    def _worth_keeping(self, candidate: Candidate) -> bool:
        if self._keep_excerpts and candidate.failure and self._now < candidate.failure.end:
            return True  # its samples are still being gathered
        if self._cancels:
            return may_be_uncovered(candidate, self._candidates, self._now, self._notice_samples)
        return not candidate.has_failed and is_patient(candidate, self._now)

    def _give_up(self, candidates: list[Candidate]) -> Batch:
        self._candidates = [candidate for candidate in self._candidates if candidate not in candidates]
        failures, pending = ([c.failure for c in some if c.failure] for some in (candidates, self._candidates))
        batch = self._reports.report(failures, self._residual.visible, self._decoded, pending)
        for failure in batch.failures:
            self._n_foreign = 0 if failure.is_frame else self._n_foreign + 1
            is_sure = self._n_foreign >= _FOREIGN_FAILURES
            self._foreign_until = self._now + _FOREIGN_TICKS * self._tick if is_sure else 0
        for one in candidates if self._channel.cooperates else ():
            if not (
                one.failure and (one.failure.next_door or any(is_side_effect(one.failure, d) for d in self._decoded))
            ):
                batch.clues.append(Lead(self._channel, one.hypothesis, one.sync))
        return batch
