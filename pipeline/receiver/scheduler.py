"""One channel's frames: synchronise each hypothesis, decode, cancel, and try the rest again.

Work happens at *ticks*, fixed positions of the stream, and sees only the samples before the tick.
The result therefore does not depend on how the samples arrived.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.cancel.rebuild import Rebuilt, noise_power, rebuild
from lzn.pipeline.cancel.rescan import Rescanner
from lzn.pipeline.cancel.residual_buffer import ResidualBuffer
from lzn.pipeline.coarse_sync.clipped_sum import ONGOING_WINDOWS
from lzn.pipeline.decode.frame_reader import Outcome, end_position
from lzn.pipeline.demodulate.symbol_tracker import PhaseModel, SymbolTracker
from lzn.pipeline.fine_sync.coherent import span
from lzn.pipeline.records import (
    OVERSAMPLING,
    SURE_SCORE,
    Batch,
    Channel,
    Excerpt,
    FailedFrame,
    Hypothesis,
    Reception,
    Samples,
    SyncEstimate,
)
from lzn.pipeline.symbols.dechirp import make_tools

from .methods import METHODS

_TICK_S = 0.07
_HISTORY_SYMBOLS = 36  # of the slowest SF: a preamble not yet announced, and the search's delay
_LONGEST_PREAMBLE_SAMPLES = 1 << 23
_NOTICE_SYMBOLS = 20  # from a frame's first sample until it is a candidate
_PATIENCE_SYMBOLS = 300  # how long a failed frame waits for those on top of it to be decoded
_MAX_CANDIDATES = 1500
_WORK_PER_SAMPLE = 500  # samples that attempts may read, for each sample of the stream
_FAINT_LEVEL, _LOUD_SNR = 20.0, 0.25
_DROWNED = 16.0  # times weaker than a frame of its own SF
_MAX_ECHOES, _ECHO_MATTERS = 4, 0.02
#: What is kept for combining when a header fails, and the most that is kept at all.
COMBINE_SYMBOLS, COMBINE_MAX_SAMPLES = 128, 1 << 21


@dataclass(slots=True, eq=False)
class _Candidate:
    hypothesis: Hypothesis
    first: int
    wake: int  # the position it waits for
    read: int = 0  # the position it has read to
    steps: Generator[int, None, Outcome | None] | None = None
    lock: SyncEstimate | None = None
    failure: Outcome | None = None
    resting: bool = False  # it failed, and nothing under it has changed since
    stale: bool = False  # what it has read has changed
    second_chance: bool = False  # that too, but it starts again only if it fails


@dataclass(slots=True, eq=False)
class _Found:
    outcome: Outcome
    rebuilt: Rebuilt
    recovered: bool

    @property
    def stop(self) -> int:
        return self.rebuilt.first + len(self.rebuilt.samples)


@dataclass(slots=True)
class _LongPreamble:
    first: float
    latest: Hypothesis


def _in_step(first: Hypothesis, second: Hypothesis, tolerance_samples: float) -> bool:
    size = OVERSAMPLING << first.sf
    apart = first.boundary - second.boundary - OVERSAMPLING * (first.cfo_bins - second.cfo_bins)
    return first.sf == second.sf and abs((apart + size / 2) % size - size / 2) <= tolerance_samples


def _drowns(loud: Hypothesis, weak: Hypothesis) -> bool:
    if loud.level < max(_LOUD_SNR * (1 << loud.sf), 4 * _FAINT_LEVEL):
        return False
    return weak.level < _FAINT_LEVEL or (weak.sf == loud.sf and _DROWNED * weak.level < loud.level)


def _same_lock(first: SyncEstimate, second: SyncEstimate) -> bool:
    alike = first.sf == second.sf and first.inverted == second.inverted
    return alike and abs(first.anchor - second.anchor) < 1.2 and abs(first.cfo_bins - second.cfo_bins) < 0.25


class Scheduler:
    """Feed it a channel's samples and the hypotheses found in them.

    `ratio` is its samples for each of the input's. With `keep_excerpts`, each miss carries its samples,
    for combining or saving.
    """

    def __init__(self, channel: Channel, ratio: float, position: int, keep_excerpts: bool = False) -> None:
        self._channel, self._ratio, self._method = channel, ratio, METHODS[channel.receiver]
        self._keep_excerpts = keep_excerpts
        self._cancels = self._method.cancels and not channel.detect_only
        self._tools = {sf: make_tools(sf) for sf in channel.sfs}
        self._slowest = OVERSAMPLING << max(channel.sfs)
        self._tick = 1 << round(math.log2(_TICK_S * OVERSAMPLING * channel.bandwidth_hz))
        self._now = position // self._tick * self._tick
        self._backlog, self._rescanner = ResidualBuffer(position), Rescanner(channel)
        self._arriving: list[Hypothesis] = []
        self._candidates: list[_Candidate] = []
        self._preambles: list[_LongPreamble] = []
        self._found: list[_Found] = []
        #: Set while the stream is falling behind: failed frames are then not tried again.
        self.hurry = False

    @property
    def oldest_needed(self) -> int:
        """A new Scheduler that starts here finds every frame that this one has yet to report."""
        cancelled = (found.rebuilt.first - _NOTICE_SYMBOLS * self._slowest for found in self._found)
        return min([self._backlog.visible.origin, *cancelled])

    @property
    def settled(self) -> float:
        """No frame anchored before this position is still to be reported."""
        waiting = [candidate.first for candidate in self._candidates]
        return min(self._now - _NOTICE_SYMBOLS * self._slowest, self._rescanner.earliest(), *waiting)

    def room(self, count: int) -> Samples:
        """A place for the next samples from which `push` need not copy them."""
        return self._backlog.room(count)

    def push(self, samples: Samples, hypotheses: list[Hypothesis]) -> Batch:
        self._backlog.append(samples)
        self._arriving += hypotheses
        self._arriving.sort(key=lambda hypothesis: (hypothesis.ready, hypothesis.sf, hypothesis.inverted))
        batch = Batch()
        while self._now + self._tick <= self._backlog.end:
            self._skip_idle_ticks()
            self._advance(batch, ended=False)
        return batch

    def finish(self) -> Batch:
        """The stream has ended: decode what can be, as if silence followed."""
        batch = Batch()
        for _ in range(_PATIENCE_SYMBOLS):
            self._advance(batch, ended=True)
            if all(candidate.resting for candidate in self._candidates):
                break
        for candidate in self._candidates:
            self._give_up(candidate, batch)
        self._candidates = []
        return batch

    def _skip_idle_ticks(self) -> None:
        """Up to the one before the next that has work, or before the last in hand."""
        if not (self._candidates or self._preambles) and self._rescanner.earliest() == math.inf:
            due = self._arriving[0].ready + self._tick - 1 if self._arriving else self._backlog.end
            idle_until = (min(due, self._backlog.end) // self._tick - 1) * self._tick
            if idle_until > self._now:
                self._now = idle_until
                self._forget(Batch())

    def _advance(self, batch: Batch, ended: bool) -> None:
        holds = [self.settled + _NOTICE_SYMBOLS * self._slowest, *(run.first for run in self._preambles)]
        holds += [candidate.first for candidate in self._candidates]
        self._now += self._tick
        self._backlog.show(int(min(holds)) - _HISTORY_SYMBOLS * self._slowest, self._now)
        now = math.inf if ended else self._now
        while self._arriving and self._arriving[0].ready <= now:
            hypothesis = self._arriving.pop(0)
            if hypothesis.ongoing or not self._rescanner.covers(hypothesis):
                self._admit(hypothesis)
        work_left, fresh = _WORK_PER_SAMPLE * self._tick, []
        while work_left > 0:
            for hypothesis in self._rescanner.search(self._backlog.visible, ended):
                self._admit(hypothesis)
            due = [c for c in self._candidates if c.wake <= now and not c.resting]
            if not due:
                break
            for candidate in sorted(due, key=lambda candidate: -candidate.hypothesis.level):
                if work_left > 0 and candidate in self._candidates and not self._postpone(candidate, now):
                    fresh += self._attempt(candidate, now, batch)
                    work_left -= candidate.read - candidate.first
        batch.receptions += [self._report(found) for found in fresh]
        self._forget(batch)

    def _postpone(self, candidate: _Candidate, now: float) -> bool:
        """A weak hypothesis under a loud frame that is still on the air is most likely that frame's doing."""
        hypothesis = candidate.hypothesis
        if self._cancels and candidate.lock is None:
            for other in self._candidates:
                above = other.first < hypothesis.boundary and now < other.wake and not other.resting
                if above and _drowns(other.hypothesis, hypothesis):
                    candidate.wake = other.wake
                    return True
        return False

    def _admit(self, hypothesis: Hypothesis) -> None:
        size, (first, wake) = OVERSAMPLING << hypothesis.sf, span(hypothesis)
        run = next((run for run in self._preambles if _in_step(run.latest, hypothesis, 10)), None)
        if hypothesis.ongoing:
            if run is None:
                self._preambles.append(_LongPreamble(hypothesis.boundary - (ONGOING_WINDOWS + 8) * size, hypothesis))
            else:
                run.first, run.latest = (
                    max(run.first, hypothesis.boundary - _LONGEST_PREAMBLE_SAMPLES),
                    hypothesis,
                )
            return
        for known in self._candidates:
            twin = known.hypothesis
            together = abs(twin.boundary - hypothesis.boundary) <= 2 and twin.inverted == hypothesis.inverted
            if together and self._cancels and _in_step(twin, hypothesis, 1):
                known.hypothesis = max(twin, hypothesis, key=lambda one: one.level)
                return
        if len(self._candidates) < _MAX_CANDIDATES:
            self._candidates.append(_Candidate(hypothesis, int(run.first) if run else first, wake))

    def _steps(self, candidate: _Candidate) -> Generator[int, None, Outcome | None]:
        """Yields the position it must wait for. None means that there is nothing here, or nothing new."""
        excerpt, channel, tools = self._backlog.visible, self._channel, self._tools[candidate.hypothesis.sf]
        yield span(candidate.hypothesis)[1]
        locks = self._method.synchronise(excerpt, candidate.hypothesis, channel, tools)
        if locks is None:
            return None
        outcomes: list[Outcome] = []
        for lock in locks:
            taken = [other.lock for other in self._candidates if other.lock and other is not candidate]
            taken += [found.outcome.reading.lock for found in self._found if not self._cancels]
            if any(_same_lock(lock, other) for other in taken):
                if not outcomes:
                    return None
                continue
            candidate.lock = lock
            if channel.detect_only:
                sure = lock.score > SURE_SCORE
                return Outcome(SymbolTracker(excerpt, lock, channel, tools, PhaseModel.HARDWARE)) if sure else None
            outcomes.append((yield from self._method.read_frame(excerpt, lock, channel, tools)))
            if outcomes[-1].good:
                return outcomes[-1]
        failure = max(outcomes, key=lambda outcome: outcome.header is not None, default=None)
        candidate.lock, candidate.resting = failure.reading.lock if failure else None, True
        return failure

    def _attempt(self, candidate: _Candidate, now: float, batch: Batch) -> list[_Found]:
        if candidate.steps is None or candidate.stale:
            candidate.steps, candidate.read = self._steps(candidate), 0
            candidate.stale = candidate.second_chance = False
        try:
            while (position := next(candidate.steps)) <= now:
                candidate.wake = candidate.read = max(position, candidate.read)
            candidate.wake = position
            return []
        except StopIteration as finished:
            outcome: Outcome | None = finished.value
        candidate.steps, candidate.read = None, max(candidate.read, candidate.wake)
        if candidate.resting:
            candidate.failure, candidate.resting = outcome, not candidate.second_chance
            return []
        self._candidates.remove(candidate)
        return [] if outcome is None else self._accept(outcome, batch)

    def _accept(self, outcome: Outcome, batch: Batch) -> list[_Found]:
        reading, lock = outcome.reading, outcome.reading.lock
        bins = outcome.decoding.bins if outcome.decoding else np.zeros(0, np.int64)
        reading.settle(bins)
        rebuilt = rebuild(reading, bins, self._tools[lock.sf])
        under = [other for other in self._found if other.rebuilt.first < rebuilt.stop and rebuilt.first < other.stop]
        found = _Found(outcome, rebuilt, self._cancels and bool(under))
        self._found.append(found)
        copies = sum(_echoes(found, other) for other in under)
        if self._cancels:
            self._backlog.add(rebuilt.first, rebuilt.samples, -1)
            # A distorted frame's remains can decode again and again, and cancel to no effect.
            if not copies or (copies <= _MAX_ECHOES and rebuilt.power > _ECHO_MATTERS * rebuilt.left_power):
                self._disturb(rebuilt, lock.sf)
        if copies:
            return []
        if self._channel.sync_words and reading.sync_word() not in self._channel.sync_words:
            heard = describe(outcome, rebuilt, None, self._channel, self._ratio)
            batch.misses.append(FailedFrame(heard, "sync word", self._channel, self._ratio, lock))
            return []
        return [found]

    def _disturb(self, rebuilt: Rebuilt, sf: int) -> None:
        """Have everything that lay under a cancelled frame looked at again."""
        if self.hurry:
            return
        first, stop = rebuilt.first, rebuilt.first + len(rebuilt.samples)
        self._rescanner.mark(first, stop, sf, OVERSAMPLING * rebuilt.power / (rebuilt.left_power + 1e-30))
        for candidate in list(self._candidates):
            if candidate.lock is None and self._rescanner.covers(candidate.hypothesis):
                self._candidates.remove(candidate)  # if it is more than a side effect, it will be found again
            elif candidate.first < stop and first < candidate.read:
                # Another SF is only noise to a frame, so one that is under way may well succeed as it is.
                under_way = candidate.steps is not None and candidate.lock is not None and candidate.hypothesis.sf != sf
                candidate.stale, candidate.resting = candidate.stale or not under_way, False
                candidate.second_chance = under_way

    def _report(self, found: _Found) -> Reception:
        reading, rebuilt, remainder = found.outcome.reading, found.rebuilt, self._backlog.visible
        if not self._cancels:
            remainder = Excerpt(remainder.between(rebuilt.first, found.stop) - rebuilt.samples, rebuilt.first)
        noise = noise_power(remainder, reading, self._tools[reading.lock.sf])
        return replace(describe(found.outcome, rebuilt, noise, self._channel, self._ratio), recovered=found.recovered)

    def _forget(self, batch: Batch) -> None:
        now = self._now
        if self._preambles:
            self._preambles = [
                run
                for run in self._preambles
                if now < run.latest.ready + (ONGOING_WINDOWS + 2) * (OVERSAMPLING << run.latest.sf)
            ]
        if self._found:
            settled = self.settled
            self._found = [found for found in self._found if found.stop > settled]
        for candidate in [c for c in self._candidates if now > c.wake and not self._has_hope(c)]:
            self._candidates.remove(candidate)
            self._give_up(candidate, batch)

    def _has_hope(self, candidate: _Candidate) -> bool:
        """Whether a frame on top of it may yet be cancelled, or its samples are still being gathered."""
        waited, size = self._now - candidate.wake, OVERSAMPLING << candidate.hypothesis.sf
        if self._keep_excerpts and candidate.failure and self._now < self._excerpt_stop(candidate.failure):
            return True
        if not self._cancels:
            return not candidate.resting and waited < _PATIENCE_SYMBOLS * size
        if waited < _NOTICE_SYMBOLS * self._slowest:
            return True
        above = [
            c for c in self._candidates if c is not candidate and c.first < candidate.wake and candidate.first < c.wake
        ]
        if any(other.wake > self._now for other in above):
            return True
        waking = not candidate.resting or any(
            other.wake > self._now - _NOTICE_SYMBOLS * self._slowest for other in above
        )
        return (waking or len(above) > 2) and waited < _PATIENCE_SYMBOLS * size

    def _excerpt_stop(self, failure: Outcome) -> int:
        symbols = failure.decoding.layout.n_symbols if failure.decoding else COMBINE_SYMBOLS
        return end_position(failure.reading.lock, symbols)

    def _give_up(self, candidate: _Candidate, batch: Batch) -> None:
        failure, channel = candidate.failure, self._channel
        if failure is None:
            return
        lock = failure.reading.lock
        heard = describe(failure, None, None, channel, self._ratio)
        sure = lock.score > SURE_SCORE or failure.header is not None
        wanted = not channel.sync_words or heard.sync_word in channel.sync_words
        ghost = failure.header is None and any(_overshadows(found, lock) for found in self._found)
        if ghost or not (sure or self._keep_excerpts):
            return
        if channel.keep_bad and failure.decoding and wanted:
            batch.receptions.append(heard)
        reason = (
            "payload"
            if failure.decoding
            else "long interleaving"
            if failure.header
            else "header"
            if sure
            else "doubtful"
        )
        first, stop = int(lock.position(-11)), self._excerpt_stop(failure)
        excerpt = None
        if self._keep_excerpts and stop - first <= COMBINE_MAX_SAMPLES:
            excerpt = Excerpt(self._backlog.visible.between(first, stop).copy(), first)
        batch.misses.append(FailedFrame(heard, reason, channel, self._ratio, lock, excerpt))


def _echoes(found: _Found, other: _Found) -> bool:
    """Whether one is only what is left of the other: an echo, an IQ image or the remains of cancelling."""
    ours, theirs = found.outcome, other.outcome
    lock, their_lock = ours.reading.lock, theirs.reading.lock
    near = lock.sf == their_lock.sf and abs(lock.anchor - their_lock.anchor) < 2.5 * (OVERSAMPLING << lock.sf)
    if ours.decoding is None or theirs.decoding is None:
        return near and found.rebuilt.power < other.rebuilt.power / 30
    return near and ours.decoding.payload == theirs.decoding.payload


def _overshadows(found: _Found, lock: SyncEstimate) -> bool:
    """Whether a lock with no header is better explained as a side effect of this decoded frame."""
    near = abs(found.outcome.reading.lock.anchor - lock.anchor) < 4 * (OVERSAMPLING << lock.sf)
    inside = found.rebuilt.first < lock.position(2) and lock.position(-2) < found.stop
    return near or (inside and found.rebuilt.power > 10 * lock.amplitude**2)
