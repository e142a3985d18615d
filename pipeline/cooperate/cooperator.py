"""Pursue each gateway's leads with the others' help. No gateway waits for this: it only adds receptions."""

import contextlib
import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from lzn.pipeline.cancel.measure import snr_db
from lzn.pipeline.records import (
    OVERSAMPLING,
    Held,
    Hypothesis,
    Lead,
    Reception,
    Request,
    SampleRef,
    StreamUpdate,
    SyncEstimate,
)
from lzn.pipeline.schedule.duplicates import in_step
from lzn.pipeline.schedule.outcomes import Decoded

from . import fetching
from .archive import Archive
from .candidate import FleetCandidate
from .clocks import ClockMap, clock_map_between
from .fetching import AwaitingSamples, Fetcher
from .hint_matcher import HintMatcher
from .history import History
from .known_bins import follow_known
from .known_frames import KnownFrame
from .remote_history import RemoteHistory
from .residuals import MARGIN_SYMBOLS, Residuals, context_of, subtract
from .revisit import Revisit
from .symbol_agreement import LEAST_AGREEMENT, agreement, agreement_with, posteriors
from .together import NeedsMore, read_together

_HISTORY_BYTES = 1 << 29
_MOST_GATEWAYS = 8  # in one attempt. More add little
_MOST_CANDIDATES = 500  # of one history
_PATIENCE_S, _SILENT_S = 1.5, 1.0  # for a gateway that is behind, unless it has sent nothing for so long
_SLACK_S = 0.05  # between gateways whose clocks agree
_LOUD_DB = -6.0  # a frame's data raises false hypotheses from this SNR up, and hides other frames
# Each try of a doubtful candidate costs one credit, and each frame that took several gateways earns so many.
_CREDIT_EARNED, _MOST_CREDIT = 8, 64
_HELD_SAMPLES = 100_000  # about what a remote history grows by from one update to the next
_BUSY_S = 60.0  # for which a frame that took several gateways makes its like worth asking for
_SWEEP_S = 10.0  # at which a large fleet's histories are looked at though nothing new has come
_STALE_S = 8.0  # after which a large fleet gives up a doubtful candidate
_SAME_SYMBOLS = 4  # within which two hypotheses on one tone are one preamble


class Cooperator:
    """This decodes frames from all gateways' updates. `uncertainty_s` is the most by which their clocks differ."""

    def __init__(self, uncertainty_s: float, awaited: Collection[str] = (), most_bytes: int = _HISTORY_BYTES) -> None:
        self._archive = Archive(uncertainty_s + _SLACK_S, most_bytes, awaited)
        self._residuals = Residuals(self._archive.known_frames)
        self._candidates: dict[History, list[FleetCandidate]] = {}
        self._hints = HintMatcher(self._archive)
        self._revisits: list[Revisit] = []
        self._due: dict[History, None] = {}  # the histories that the next call attends to, in order
        self._found: list[Reception] = []
        self._doubtful_credit = 0
        self._fetcher = Fetcher(self._archive)
        self._swept_s = self._pace_s = 0.0
        self._n_overloaded = 0
        # By gateway and spreading factor: when it last had a part in a frame that took several.
        self._combined_s: dict[tuple[str, int], float] = {}

    def add(self, updates: Iterable[StreamUpdate], now_s: float, pace_s: float = 0.0) -> list[Reception]:
        """Return the receptions that no gateway had alone.

        `now_s` is any clock; while it stands still, all are waited for. Some gateways tell only once in `pace_s`.
        """
        self._fetcher.now_s = now_s
        self._pace_s = pace_s
        for update in updates:
            histories = self._archive.enter(update, now_s)
            self._due.update(dict.fromkeys(histories.values()))
            for clue in update.clues:
                if isinstance(clue, SampleRef):
                    self._residuals.earn((clue.stop - clue.first) * clue.channel.antennas)
                elif isinstance(clue, Held):
                    self._residuals.earn(_HELD_SAMPLES * clue.channel.antennas)
                elif isinstance(clue, Lead) and clue.channel in histories:
                    self._open(histories[clue.channel], clue.hypothesis, clue.sync)
        if self._archive.is_small or now_s > self._swept_s + _SWEEP_S:
            self._swept_s = now_s
            self._sweep()
        self._compare_hints()
        while True:
            candidates = self._open_candidates()
            n_found = len(self._found)
            for candidate in sorted(candidates, key=lambda one: -one.hypothesis.level / one.size):
                self._pursue(candidate, now_s)
            self._revisit()
            if len(self._found) == n_found:  # or it may have uncovered more, or taught a clock
                break
            self._compare_hints()
        self._forget(now_s)
        fresh = self._found
        self._found = []
        return fresh

    def take_given_up(self) -> Counter[str]:
        """Return how many intervals of samples it had no room for, and how many leads it had no time for."""
        given_up = Counter(history=self._archive.n_cut, overload=self._n_overloaded)
        self._archive.n_cut = self._n_overloaded = 0
        return given_up

    def take_requests(self) -> list[Request]:
        """Return what gateways that decode for themselves are to be asked for."""
        requests = []
        for history in (history for history in self._archive.histories if isinstance(history, RemoteHistory)):
            requests += history.requests
            history.requests = []
        return requests

    def neighbours(self) -> set[str]:
        """Return the gateways whose hints were compared with another's, or could have been."""
        return self._hints.matched_gateways()

    def keep_at_most(self, most_bytes: int) -> None:
        """Change the room that all gateways' samples have."""
        self._archive.most_bytes = most_bytes

    def drop(self, gateway: str) -> None:
        """Forget one that has left."""
        self._archive.drop_gateway(gateway)

    def _open_candidates(self) -> list[FleetCandidate]:
        return [
            candidate
            for history in self._due
            for candidate in self._candidates.get(history, ())
            if not candidate.closed
        ]

    def _sweep(self) -> None:
        """Attend to every history, and drop what is kept for those that have gone."""
        self._due = dict.fromkeys(self._archive.histories)
        self._candidates = {history: own for history, own in self._candidates.items() if history in self._due}
        self._revisits = [revisit for revisit in self._revisits if revisit.history in self._due]
        self._hints.keep_only(self._due)

    def _open(self, history: History, hypothesis: Hypothesis, sync: SyncEstimate | None = None) -> FleetCandidate:
        candidates = self._candidates.setdefault(history, [])
        candidate = FleetCandidate(history, hypothesis, sync)
        for known in candidates:
            near = abs(known.hypothesis.boundary - hypothesis.boundary) < _SAME_SYMBOLS * candidate.size
            if near and known.hypothesis.inverted == hypothesis.inverted and in_step(known.hypothesis, hypothesis, 2):
                known.sync = known.sync or sync
                if known.hypothesis.faint and not hypothesis.faint:
                    known.hypothesis = hypothesis
                return known
        if len(candidates) >= _MOST_CANDIDATES:
            self._n_overloaded += candidate.is_sure
        elif not self._is_explained(candidate):
            candidates.append(candidate)
            self._due[history] = None
        return candidate

    def _compare_hints(self) -> None:
        for ours in list(self._due):
            for history, hypothesis, levels in self._hints.match(ours, is_busy=bool(self._doubtful_credit)):
                self._open(history, hypothesis).levels |= levels

    def _is_explained(self, candidate: FleetCandidate) -> bool:
        """Tell whether a frame that the candidate's own gateway has decoded explains it."""
        ours = candidate.hypothesis
        for one in self._archive.known_frames.overlapping(
            candidate.history, ours.boundary - 8 * candidate.size, ours.boundary + candidate.size
        ):
            if candidate.early_samples(one.sync) is not None or (ours.faint and one.heard.snr_db > _LOUD_DB):
                return True
        return False

    def _pursue(self, candidate: FleetCandidate, now_s: float) -> None:
        history = candidate.history
        while not candidate.closed and (candidate.stop <= history.end or history.settled == math.inf):
            candidate.patient_until_s = min(candidate.patient_until_s, now_s + _PATIENCE_S + self._lateness_s)
            if self._fetcher.is_waiting(candidate) or (
                candidate.hypothesis.faint and not self._worth_trying(candidate)
            ):
                return
            others = self._archive.others(history)
            clock_maps = {
                other: clock_map
                for other in others
                if (clock_map := self._archive.clock_map(history, other, candidate.hypothesis.boundary))
            }
            stops = {history: candidate.stop} | {
                other: clock_map.position(candidate.stop) for other, clock_map in clock_maps.items()
            }
            silent_s = _SILENT_S + self._lateness_s
            behind = any(one.settled < stop and now_s < one.grown_s + silent_s for one, stop in stops.items())
            if behind and now_s < candidate.patient_until_s:
                return
            candidate.closed = self._is_explained(candidate)
            if not (candidate.closed or self._residuals.affordable):
                candidate.closed, self._n_overloaded = True, self._n_overloaded + candidate.is_sure
            with contextlib.suppress(NeedsMore):
                with contextlib.suppress(AwaitingSamples):
                    candidate.closed = candidate.closed or self._try(
                        candidate, clock_maps, [one for one in others if one not in clock_maps]
                    )
                return

    @property
    def _lateness_s(self) -> float:
        return 0.0 if self._archive.is_small else self._pace_s

    def _reserve(self, candidate: FleetCandidate) -> float:
        """Return the share of an uplink that a first look at this candidate must leave to spare."""
        if (
            self._fetcher.now_s
            < self._combined_s.get((candidate.history.gateway, candidate.hypothesis.sf), -math.inf) + _BUSY_S
        ):
            return fetching.DOUBTFUL_IF_BUSY if candidate.is_doubtful else fetching.SURE_IF_BUSY
        return fetching.SURE if candidate.is_sure else fetching.DOUBTFUL

    def _has_samples(self, candidate: FleetCandidate, *others: FleetCandidate) -> set[History]:
        """Return the histories that have the whole of these candidates."""
        ranges = {one.history: (one.first, one.stop) for one in (*others, candidate)}
        return self._fetcher.require(candidate, ranges, min(self._reserve(one) for one in (candidate, *others)))

    def _worth_trying(self, candidate: FleetCandidate) -> bool:
        return self._doubtful_credit > 0 or not candidate.is_doubtful

    def _try(self, candidate: FleetCandidate, clock_maps: dict[History, ClockMap], unmapped: list[History]) -> bool:
        """Try each way of decoding the candidate, and tell whether it is now a frame."""
        if known := self._known(candidate, clock_maps, unmapped):
            return self._adopt(candidate, *known)
        if not self._worth_trying(candidate):
            return False
        present = {
            other: clock_map
            for other, clock_map in clock_maps.items()
            if other.first < clock_map.position(candidate.first + candidate.size * MARGIN_SYMBOLS / 2) < other.end
            if clock_map.position(candidate.stop) <= other.end or other.settled == math.inf
        }
        present = self._best(candidate, present | self._paired(candidate, unmapped))
        if candidate.tried.issuperset(present):
            return False
        result = read_together(candidate, present, self._residuals, self._fetcher, self._reserve(candidate))
        candidate.tried.update(present)
        self._doubtful_credit -= candidate.is_doubtful
        if result:
            self._doubtful_credit = min(self._doubtful_credit + _CREDIT_EARNED, _MOST_CREDIT)
            decoded, refined = result
            for history in (candidate.history, *self._archive.others(candidate.history)):
                self._combined_s[history.gateway, candidate.hypothesis.sf] = self._fetcher.now_s
            joint = KnownFrame(candidate.history, replace(decoded.reception, recovered=candidate.recovered))
            sync = replace(joint.sync, drift_bins=decoded.sync.drift_bins)
            first = self._follow(candidate.history, sync, joint.heard, None, candidate.recovered)
            for other, clock_map in refined.items():
                first = (
                    self._follow(other, clock_map.carry(sync, other.channel.bandwidth_hz), joint.heard, first, False)
                    or first
                )
            if first is None and self._archive.add(joint):  # no gateway can so much as time it alone
                self._report(joint)
        return result is not None

    def _best(self, candidate: FleetCandidate, clock_maps: dict[History, ClockMap]) -> dict[History, ClockMap]:
        """Keep those that have a hint of this frame, and then those that hear the most of its gateway's frames."""
        shared = self._archive.neighbours.shared[candidate.history.gateway]
        best = heapq.nlargest(
            _MOST_GATEWAYS - 1,
            clock_maps,
            key=lambda history: (candidate.levels.get(history.gateway, 0.0), shared[history.gateway]),
        )
        return {history: clock_map for history, clock_map in clock_maps.items() if history in best}

    def _known(
        self, candidate: FleetCandidate, clock_maps: dict[History, ClockMap], unmapped: list[History]
    ) -> tuple[KnownFrame, SyncEstimate] | None:
        """Return the frame that another gateway has decoded here, and where it lies."""
        history = candidate.history
        boundary = candidate.hypothesis.boundary
        for other, clock_map in clock_maps.items():
            at_s = clock_map.position(boundary) / other.rate_hz
            reach_s = 10 * candidate.size / other.rate_hz
            for one in self._archive.known_frames.around(other.gateway, at_s, reach_s):
                sync = clock_map.reversed().carry(one.sync, history.channel.bandwidth_hz)
                if (
                    one.history is other
                    and (early := candidate.early_samples(sync, clock_map.reach_samples)) is not None
                ):
                    return one, replace(sync, anchor=sync.anchor + early)
        near = [one for other in unmapped for one in self._archive.within_reach(history, boundary, other)]
        near = [one for one in near if one.heard.sf == candidate.hypothesis.sf and history.gateway not in one.copies]
        if not (near and candidate.sync and self._has_samples(candidate)):
            return None
        odds = {one: agreement_with(posteriors(candidate, self._residuals), one.heard) for one in near}
        time_s = history.time_s(boundary)
        best = max(near, key=lambda one: (odds[one], -abs(one.history.time_s(one.anchor) - time_s)))
        return (best, candidate.sync) if odds[best] > 2 * LEAST_AGREEMENT else None

    def _paired(self, candidate: FleetCandidate, unmapped: list[History]) -> dict[History, ClockMap]:
        """Map the clock of each gateway that has shared no frame, from its lead whose symbols agree best with the
        candidate's.
        """
        sync = candidate.sync
        found = dict[History, ClockMap]()
        best = dict[History, float]()
        near = [one for other in unmapped for one in self._alike_candidates(candidate, other)] if sync else []
        for one in (one for one in near if one not in candidate.agreements):
            with contextlib.suppress(AwaitingSamples):  # so that all are asked for at once
                self._has_samples(candidate, one)
        if candidate.awaited:
            raise AwaitingSamples
        for one in near:
            assert sync is not None and one.sync is not None
            if one not in candidate.agreements and all(
                two.posteriors is not None or two.history.has(two.first, two.stop) for two in (candidate, one)
            ):
                candidate.agreements[one] = agreement(
                    posteriors(candidate, self._residuals), posteriors(one, self._residuals)
                )
            if candidate.agreements.get(one, 0.0) > best.get(one.history, LEAST_AGREEMENT):
                best[one.history] = candidate.agreements[one]
                found[one.history] = clock_map_between(sync, one.sync, one.history.channel.bandwidth_hz)
        return found

    def _alike_candidates(self, candidate: FleetCandidate, other: History) -> Iterator[FleetCandidate]:
        """Give the other's synchronised candidates that could be the same frame, going by the gateways' own times."""
        there = other.position(candidate.history.time_s(candidate.hypothesis.boundary))
        ours = candidate.hypothesis
        for one in self._candidates.get(other, ()):
            near = abs(one.hypothesis.boundary - there) < self._archive.uncertainty_s * other.rate_hz
            ready = near and not one.closed and (one.stop <= other.end or other.settled == math.inf)
            if ready and one.sync and (one.sync.sf, one.sync.inverted) == (ours.sf, ours.inverted):
                yield one

    def _adopt(self, candidate: FleetCandidate, known: KnownFrame, sync: SyncEstimate) -> bool:
        if candidate.history.gateway in known.copies:
            return True
        if candidate.need(sync.anchor + known.stop - known.anchor + MARGIN_SYMBOLS * candidate.size):
            raise NeedsMore
        stop = sync.anchor + known.stop - known.anchor + 2 * candidate.size
        reserve = min(fetching.KNOWN, self._reserve(candidate))
        fresh = known not in candidate.tried and bool(
            self._fetcher.require(candidate, {candidate.history: (candidate.first, stop)}, reserve)
        )
        candidate.tried.add(known)
        return fresh and self._follow(candidate.history, sync, known.heard, known, candidate.recovered) is not None

    def _follow(
        self, history: History, sync: SyncEstimate, heard: Reception, copy: KnownFrame | None, recovered: bool
    ) -> KnownFrame | None:
        """Find a known frame at one more gateway."""
        first = sync.position(-heard.preamble_symbols - 4)
        stop = sync.position((heard.airtime_s or 0) / heard.symbol_s - heard.preamble_symbols)
        decoded = follow_known(
            self._residuals.between(history, first, stop, sync.sf), sync, heard, context_of(history, sync.sf)
        )
        return self._accept(history, decoded, copy, recovered) if decoded else None

    def _accept(
        self, history: History, decoded: Decoded, copy: KnownFrame | None, recovered: bool
    ) -> KnownFrame | None:
        rebuilt = decoded.rebuilt
        sf = decoded.sync.sf
        margin = MARGIN_SYMBOLS * OVERSAMPLING << sf
        excerpt = self._residuals.between(history, rebuilt.first - margin, rebuilt.end + margin, sf)
        subtract(excerpt, rebuilt)
        level_db = snr_db(excerpt, rebuilt, decoded.sync, decoded.symbol_times, context_of(history, sf).workspace)
        known_frame = KnownFrame(history, replace(decoded.reception, snr_db=level_db, recovered=recovered))
        if not self._archive.add(known_frame, copy):
            return None
        self._residuals.rebuilt[known_frame] = rebuilt
        self._report(known_frame)
        if level_db > _LOUD_DB:
            self._look_under(known_frame)
        return known_frame

    def _report(self, known_frame: KnownFrame) -> None:
        history = known_frame.history
        if history.channel.accepts(known_frame.heard.sync_word):
            self._found.append(history.timebase.stamp(known_frame.heard, history.gateway))

    def _look_under(self, frame: KnownFrame) -> None:
        """Have the place of a frame that has been cancelled decoded again.

        Leads that lie in it are most likely its own doing. If not, they are found again.
        """
        history = frame.history
        sf = frame.heard.sf
        margin = MARGIN_SYMBOLS * OVERSAMPLING << sf
        first = frame.first - margin
        stop = frame.stop + margin
        for candidate in self._candidates.get(history, ()):
            if not candidate.closed and candidate.first < frame.stop and frame.first < candidate.stop:
                candidate.closed = frame.first < candidate.hypothesis.boundary < frame.stop + 8 * candidate.size
                first = min(first, candidate.first) if candidate.is_sure else first
                candidate.recovered = True
                candidate.tried = set()
                candidate.posteriors = None
                candidate.agreements = {}
        for other in [
            one for one in self._revisits if one.history is history and one.first < stop and first < one.stop
        ]:
            first = min(first, other.first)  # it has read the frame that is now gone, or soon would
            stop = max(stop, other.stop)
            self._revisits.remove(other)
        self._revisits.append(Revisit(history, int(max(first, history.first)), int(stop), sf))
        self._due[history] = None

    def _revisit(self) -> None:
        for revisit in self._revisits:
            history = revisit.history
            batch = revisit.advance(self._residuals, self._fetcher)
            unwanted = (failure.reception for failure in batch.failures if failure.reason == "sync word")
            for heard in (*batch.receptions, *unwanted):
                known_frame = KnownFrame(history, replace(heard, recovered=True))
                if heard.crc != "bad" and self._archive.add(known_frame):
                    self._report(known_frame)
            if leads := [clue for clue in batch.clues if isinstance(clue, Lead)]:
                self._candidates[history] = [one for one in self._candidates.get(history, ()) if not one.closed]
            for lead in leads:
                self._open(history, lead.hypothesis, lead.sync).recovered = True
        self._revisits = [revisit for revisit in self._revisits if not revisit.is_over]

    def _forget(self, now_s: float) -> None:
        needed_s = dict[History, float]()
        waiting = dict[History, None]()
        for candidate in self._open_candidates():
            if candidate.patient_until_s == math.inf or candidate.awaited:
                needed_s[candidate.history] = min(
                    needed_s.get(candidate.history, math.inf), candidate.history.time_s(candidate.first)
                )
            if candidate.awaited or (
                now_s < candidate.patient_until_s < math.inf and not (candidate.tried or candidate.is_doubtful)
            ):
                waiting[candidate.history] = None
        for revisit in self._revisits:
            history = revisit.history
            needed_s[history] = min(needed_s.get(history, math.inf), history.time_s(revisit.first))
        self._archive.forget(self._due, needed_s, now_s)
        self._residuals.forget()
        for history in self._due.keys() & self._candidates.keys():
            stale = -math.inf if self._archive.is_small else history.end - _STALE_S * history.rate_hz
            self._candidates[history] = [
                candidate
                for candidate in self._candidates[history]
                if not candidate.closed and candidate.hypothesis.boundary > history.first
                if candidate.hypothesis.boundary > stale or not candidate.is_doubtful
            ]
        self._due = waiting
