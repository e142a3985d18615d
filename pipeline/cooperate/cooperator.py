"""Pursue each gateway's leads with the others' help. No gateway waits for this: it only adds receptions."""

import contextlib
import heapq
import itertools
import math
import operator
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

from lzn.pipeline.cancel.measure import snr_db
from lzn.pipeline.cancel.rescan import Rescanner
from lzn.pipeline.records import (
    OVERSAMPLING,
    Account,
    Excerpt,
    Held,
    Hypothesis,
    Lead,
    Reception,
    Request,
    Stretch,
    SyncEstimate,
)
from lzn.pipeline.schedule.duplicates import in_step
from lzn.pipeline.schedule.methods import METHODS
from lzn.pipeline.schedule.outcomes import Decoded

from . import fetching
from .archive import Archive
from .case import Case
from .clocks import Link, link_between
from .fetching import AwaitingSamples, Fetcher
from .hints import agreeing
from .remote_tape import RemoteTape
from .residuals import MARGIN_SYMBOLS, Residuals, context_of, subtract
from .sightings import Sighting
from .strangers import LEAST_AGREEMENT, agreement, agreement_with, beliefs
from .tape import Tape
from .together import NeedsMore, read_alone, read_together
from .told import follow_told

_HISTORY_BYTES = 1 << 29
_MOST_GATEWAYS = 8  # in one attempt. More add little
_MOST_CASES = 500  # of one tape
_PATIENCE_S, _SILENT_S = 1.5, 1.0  # for a gateway that is behind, unless it has sent nothing for so long
_SLACK_S = 0.05  # between gateways whose clocks agree
_HINTS_S = 2.0, 3.0  # the least and the most of a tape whose hints are compared at a time
_LOUD_DB = -6.0  # a frame's data raises false hypotheses from this SNR up, and hides other frames
# Long shots are followed only while faint frames are about: so many for each frame that took several gateways.
_LONG_SHOTS_EARNED, _MOST_LONG_SHOTS = 8, 64
_LINK_S = 8.0  # for which one fit of two clocks serves to compare hints
_IDLE_PARTNERS, _BUSY_PARTNERS = 2, 7  # of each gateway, without and with faint frames about
_HELD_SAMPLES = 100_000  # about what a remote tape grows by from one account to the next
_BUSY_S = 60.0  # for which a frame that took several gateways makes its like worth asking for
_SWEEP_S = 10.0  # at which a large fleet's tapes are looked at though nothing new has come
_STALE_S = 8.0  # after which a large fleet gives up a long shot
_GATEWAY = operator.attrgetter("gateway")
_SAME_SYMBOLS = 4  # within which two hypotheses on one tone are one preamble


class Cooperator:
    """Give it every gateway's accounts as they come. `uncertainty_s` is the most by which their clocks differ."""

    def __init__(self, uncertainty_s: float, awaited: Collection[str] = (), most_bytes: int = _HISTORY_BYTES) -> None:
        self._archive = Archive(uncertainty_s + _SLACK_S, most_bytes, awaited)
        self._residuals = Residuals(self._archive.sightings)
        self._cases: dict[Tape, list[Case]] = {}
        self._compared: dict[Tape, dict[Tape, float]] = {}  # the position up to which their hints are
        self._hint_links: dict[Tape, dict[Tape, Link]] = {}  # that a large fleet goes on using
        self._partners_of: dict[Tape, list[Tape]] = {}
        self._due: dict[Tape, None] = {}  # the tapes that the next call attends to, in order
        self._found: list[Reception] = []
        self._long_shots, self._fetcher = 0, Fetcher(self._archive)
        self._swept_s = self._pace_s = 0.0
        self._n_overloaded = 0
        # By gateway and spreading factor: when it last had a part in a frame that took several.
        self._fruitful_s: dict[tuple[str, int], float] = {}

    def add(self, accounts: Iterable[Account], now_s: float, pace_s: float = 0.0) -> list[Reception]:
        """Return the receptions that no gateway had alone.

        `now_s` is any clock; while it stands still, all are waited for. Some gateways tell only once in `pace_s`.
        """
        self._fetcher.now_s, self._pace_s = now_s, pace_s
        for account in accounts:
            tapes = self._archive.enter(account, now_s)
            self._due.update(dict.fromkeys(tapes.values()))
            for clue in account.clues:
                if isinstance(clue, Stretch):
                    self._residuals.earn((clue.stop - clue.first) * clue.channel.antennas)
                elif isinstance(clue, Held):
                    self._residuals.earn(_HELD_SAMPLES * clue.channel.antennas)
                elif isinstance(clue, Lead) and clue.channel in tapes:
                    self._open(tapes[clue.channel], clue.hypothesis, clue.sync)
        if self._archive.is_small or now_s > self._swept_s + _SWEEP_S:
            self._swept_s = now_s
            self._sweep()
        self._compare_hints()
        while True:
            cases, found = self._open_cases(), len(self._found)
            for case in sorted(cases, key=lambda one: -one.hypothesis.level / one.size):
                self._pursue(case, now_s)
            if len(self._found) == found:  # or it may have uncovered more, or taught a clock
                break
            self._compare_hints()
        self._forget(now_s)
        fresh, self._found = self._found, []
        return fresh

    def take_given_up(self) -> Counter[str]:
        """Return how many stretches of samples it had no room for, and how many leads it had no time for."""
        given_up = Counter(history=self._archive.n_cut, overload=self._n_overloaded)
        self._archive.n_cut = self._n_overloaded = 0
        return given_up

    def take_requests(self) -> list[Request]:
        """Return what gateways that decode for themselves are to be asked for."""
        requests = []
        for tape in (tape for tape in self._archive.tapes if isinstance(tape, RemoteTape)):
            requests += tape.requests
            tape.requests = []
        return requests

    def neighbours(self) -> set[str]:
        """Return the gateways whose hints were compared with another's, or could have been."""
        return {tape.gateway for ours, theirs in self._partners_of.items() if theirs for tape in (ours, *theirs)}

    def drop(self, gateway: str) -> None:
        """Forget one that has left."""
        self._archive.drop_gateway(gateway)

    def _open_cases(self) -> list[Case]:
        return [case for tape in self._due for case in self._cases.get(tape, ()) if not case.closed]

    def _sweep(self) -> None:
        """Attend to every tape, and drop what is kept for those that have gone."""
        self._due = dict.fromkeys(self._archive.tapes)
        for kept in (self._cases, self._partners_of, self._compared, self._hint_links):
            for tape in kept.keys() - self._due.keys():
                del kept[tape]
        for by_partner in list[dict[Tape, Any]]([*self._compared.values(), *self._hint_links.values()]):
            for tape in [tape for tape in by_partner if tape not in self._due]:
                del by_partner[tape]

    def _open(self, tape: Tape, hypothesis: Hypothesis, sync: SyncEstimate | None = None) -> Case:
        cases, case = self._cases.setdefault(tape, []), Case(tape, hypothesis, sync)
        for known in cases:
            near = abs(known.hypothesis.boundary - hypothesis.boundary) < _SAME_SYMBOLS * case.size
            if near and known.hypothesis.inverted == hypothesis.inverted and in_step(known.hypothesis, hypothesis, 2):
                known.sync = known.sync or sync
                if known.hypothesis.faint and not hypothesis.faint:
                    known.hypothesis = hypothesis
                return known
        if len(cases) >= _MOST_CASES:
            self._n_overloaded += case.is_sure
        elif not self._is_explained(case):
            cases.append(case)
            self._due[tape] = None
        return case

    def _partners(self, ours: Tape) -> Iterator[Tape]:
        """With whose hints its own are compared. All pairs would cost a large fleet more than its search does."""
        later = sorted((tape for tape in self._archive.others(ours) if tape.gateway > ours.gateway), key=_GATEWAY)
        linked = (tape for tape in later if self._link_for_hints(ours, tape, min(ours.settled, ours.end)))
        return itertools.islice(linked, _BUSY_PARTNERS if self._long_shots else _IDLE_PARTNERS)

    def _link_for_hints(self, ours: Tape, theirs: Tape, position: float) -> Link | None:
        step, kept = _LINK_S * ours.rate_hz, self._hint_links.setdefault(ours, {})
        if not self._archive.is_small and theirs in kept and abs(kept[theirs].ours - position) < step:
            return kept[theirs]
        link = self._archive.link(ours, theirs, (position // step + 0.5) * step)
        kept.update({theirs: link} if link else {})
        return link

    def _compare_hints(self) -> None:
        for ours in list(self._due):
            self._partners_of[ours], compared = list(self._partners(ours)), self._compared.setdefault(ours, {})
            for theirs in self._partners_of[ours]:
                first, least = max(compared.get(theirs, 0), ours.first), _HINTS_S[0] * ours.rate_hz
                while (stop := min(first + _HINTS_S[1] * ours.rate_hz, ours.settled, ours.end)) > first + least * (
                    ours.settled < math.inf
                ):
                    link = self._link_for_hints(ours, theirs, (first + stop) / 2)
                    if link is None or link.position(stop) > theirs.settled:
                        break
                    for tape, hypothesis, levels in agreeing(ours, theirs, link, first, stop):
                        self._open(tape, hypothesis).levels |= levels
                    first = compared[theirs] = stop

    def _is_explained(self, case: Case) -> bool:
        """By a frame that its own gateway has."""
        ours = case.hypothesis
        for one in self._archive.sightings.overlapping(
            case.tape, ours.boundary - 8 * case.size, ours.boundary + case.size
        ):
            if case.early_samples(one.sync) is not None or (ours.faint and one.heard.snr_db > _LOUD_DB):
                return True
        return False

    def _pursue(self, case: Case, now_s: float) -> None:
        tape = case.tape
        while not case.closed and (case.stop <= tape.end or tape.settled == math.inf):
            case.patient_until_s = min(case.patient_until_s, now_s + _PATIENCE_S + self._lateness_s)
            if self._fetcher.is_waiting(case) or (case.hypothesis.faint and not self._worth_trying(case)):
                return
            others = self._archive.others(tape)
            links = {
                other: link for other in others if (link := self._archive.link(tape, other, case.hypothesis.boundary))
            }
            stops = {tape: case.stop} | {other: link.position(case.stop) for other, link in links.items()}
            silent_s = _SILENT_S + self._lateness_s
            behind = any(one.settled < stop and now_s < one.grown_s + silent_s for one, stop in stops.items())
            if behind and now_s < case.patient_until_s:
                return
            case.closed = self._is_explained(case)
            if not (case.closed or self._residuals.affordable):
                case.closed, self._n_overloaded = True, self._n_overloaded + case.is_sure
            with contextlib.suppress(NeedsMore):
                with contextlib.suppress(AwaitingSamples):
                    case.closed = case.closed or self._try(case, links, [one for one in others if one not in links])
                return

    @property
    def _lateness_s(self) -> float:
        return 0.0 if self._archive.is_small else self._pace_s

    def _reserve(self, case: Case) -> float:
        """Return the share of an uplink that a first look at this case must leave to spare."""
        if self._fetcher.now_s < self._fruitful_s.get((case.tape.gateway, case.hypothesis.sf), -math.inf) + _BUSY_S:
            return fetching.DOUBTFUL_IF_BUSY if case.is_long_shot else fetching.SURE_IF_BUSY
        return fetching.SURE if case.is_sure else fetching.DOUBTFUL

    def _has_samples(self, case: Case, *others: Case) -> set[Tape]:
        """Return the tapes that have the whole of these cases."""
        ranges = {one.tape: (one.first, one.stop) for one in (*others, case)}
        return self._fetcher.require(case, ranges, min(self._reserve(one) for one in (case, *others)))

    def _worth_trying(self, case: Case) -> bool:
        return self._long_shots > 0 or not case.is_long_shot

    def _try(self, case: Case, links: dict[Tape, Link], strangers: list[Tape]) -> bool:
        """Whether it is now a frame."""
        if case.uncovered and self._has_samples(case):
            decoded, case.uncovered = read_alone(case, self._residuals), False
            if decoded:
                return bool(self._accept(case.tape, decoded, None, True))
        if known := self._known(case, links, strangers):
            return self._adopt(case, *known)
        if not self._worth_trying(case):
            return False
        present = {
            other: link
            for other, link in links.items()
            if other.first < link.position(case.first + case.size * MARGIN_SYMBOLS / 2) < other.end
            if link.position(case.stop) <= other.end or other.settled == math.inf
        }
        present = self._best(case, present | self._paired(case, strangers))
        if case.tried.issuperset(present):
            return False
        result = read_together(case, present, self._residuals, self._fetcher, self._reserve(case))
        case.tried.update(present)
        self._long_shots -= case.is_long_shot
        if result:
            self._long_shots = min(self._long_shots + _LONG_SHOTS_EARNED, _MOST_LONG_SHOTS)
            decoded, refined = result
            for tape in (case.tape, *self._archive.others(case.tape)):
                self._fruitful_s[tape.gateway, case.hypothesis.sf] = self._fetcher.now_s
            joint = Sighting(case.tape, replace(decoded.reception, recovered=case.recovered))
            sync = replace(joint.sync, drift_bins=decoded.sync.drift_bins)
            first = self._follow(case.tape, sync, joint.heard, None, case.recovered)
            for other, link in refined.items():
                first = (
                    self._follow(other, link.carry(sync, other.channel.bandwidth_hz), joint.heard, first, False)
                    or first
                )
            if first is None and self._archive.add(joint):  # no gateway can so much as time it alone
                self._report(joint)
        return result is not None

    def _best(self, case: Case, links: dict[Tape, Link]) -> dict[Tape, Link]:
        """Keep those that have a hint of this frame, and then those that hear the most of its gateway's frames."""
        shared = self._archive.shared[case.tape.gateway]
        best = heapq.nlargest(
            _MOST_GATEWAYS - 1, links, key=lambda tape: (case.levels.get(tape.gateway, 0.0), shared[tape.gateway])
        )
        return {tape: link for tape, link in links.items() if tape in best}

    def _known(
        self, case: Case, links: dict[Tape, Link], strangers: list[Tape]
    ) -> tuple[Sighting, SyncEstimate] | None:
        """The frame that another gateway has decoded here, and where it lies."""
        tape, boundary = case.tape, case.hypothesis.boundary
        for other, link in links.items():
            at_s, reach_s = link.position(boundary) / other.rate_hz, 10 * case.size / other.rate_hz
            for one in self._archive.sightings.around(other.gateway, at_s, reach_s):
                sync = link.reversed().carry(one.sync, tape.channel.bandwidth_hz)
                if one.tape is other and (early := case.early_samples(sync, link.reach_samples)) is not None:
                    return one, replace(sync, anchor=sync.anchor + early)
        near = [one for other in strangers for one in self._archive.within_reach(tape, boundary, other)]
        near = [one for one in near if one.heard.sf == case.hypothesis.sf and tape.gateway not in one.copies]
        if not (near and case.sync and self._has_samples(case)):
            return None
        odds = {one: agreement_with(beliefs(case, self._residuals), one.heard) for one in near}
        time_s = tape.time_s(boundary)
        best = max(near, key=lambda one: (odds[one], -abs(one.tape.time_s(one.anchor) - time_s)))
        return (best, case.sync) if odds[best] > 2 * LEAST_AGREEMENT else None

    def _paired(self, case: Case, strangers: list[Tape]) -> dict[Tape, Link]:
        """At each gateway whose clock is unknown, the lead whose symbols agree best."""
        sync, found, best = case.sync, dict[Tape, Link](), dict[Tape, float]()
        near = [one for other in strangers for one in self._alike_cases(case, other)] if sync else []
        for one in (one for one in near if one not in case.agreements):
            with contextlib.suppress(AwaitingSamples):  # so that all are asked for at once
                self._has_samples(case, one)
        if case.awaited:
            raise AwaitingSamples
        for one in near:
            assert sync is not None and one.sync is not None
            if one not in case.agreements and all(
                two.beliefs is not None or two.tape.has(two.first, two.stop) for two in (case, one)
            ):
                case.agreements[one] = agreement(beliefs(case, self._residuals), beliefs(one, self._residuals))
            if case.agreements.get(one, 0.0) > best.get(one.tape, LEAST_AGREEMENT):
                best[one.tape] = case.agreements[one]
                found[one.tape] = link_between(sync, one.sync, one.tape.channel.bandwidth_hz)
        return found

    def _alike_cases(self, case: Case, other: Tape) -> Iterator[Case]:
        """Give the other's synchronised cases that could be the same frame, going by the gateways' own times."""
        there, ours = other.position(case.tape.time_s(case.hypothesis.boundary)), case.hypothesis
        for one in self._cases.get(other, ()):
            near = abs(one.hypothesis.boundary - there) < self._archive.uncertainty_s * other.rate_hz
            ready = near and not one.closed and (one.stop <= other.end or other.settled == math.inf)
            if ready and one.sync and (one.sync.sf, one.sync.inverted) == (ours.sf, ours.inverted):
                yield one

    def _adopt(self, case: Case, known: Sighting, sync: SyncEstimate) -> bool:
        if case.tape.gateway in known.copies:
            return True
        if case.need(sync.anchor + known.stop - known.anchor + MARGIN_SYMBOLS * case.size):
            raise NeedsMore
        stop = sync.anchor + known.stop - known.anchor + 2 * case.size
        reserve = min(fetching.KNOWN, self._reserve(case))
        fresh = known not in case.tried and bool(self._fetcher.require(case, {case.tape: (case.first, stop)}, reserve))
        case.tried.add(known)
        return fresh and self._follow(case.tape, sync, known.heard, known, case.recovered) is not None

    def _follow(
        self, tape: Tape, sync: SyncEstimate, heard: Reception, copy: Sighting | None, recovered: bool
    ) -> Sighting | None:
        """Find a known frame at one more gateway."""
        first = sync.position(-heard.preamble_symbols - 4)
        stop = sync.position((heard.airtime_s or 0) / heard.symbol_s - heard.preamble_symbols)
        decoded = follow_told(
            self._residuals.between(tape, first, stop, sync.sf), sync, heard, context_of(tape, sync.sf)
        )
        return self._accept(tape, decoded, copy, recovered) if decoded else None

    def _accept(self, tape: Tape, decoded: Decoded, copy: Sighting | None, recovered: bool) -> Sighting | None:
        rebuilt, sf = decoded.rebuilt, decoded.sync.sf
        margin = MARGIN_SYMBOLS * OVERSAMPLING << sf
        excerpt = self._residuals.between(tape, rebuilt.first - margin, rebuilt.end + margin, sf)
        subtract(excerpt, rebuilt)
        level_db = snr_db(excerpt, rebuilt, decoded.sync, decoded.symbol_times, context_of(tape, sf).workspace)
        sighting = Sighting(tape, replace(decoded.reception, snr_db=level_db, recovered=recovered))
        if not self._archive.add(sighting, copy):
            return None
        self._residuals.rebuilt[sighting] = rebuilt
        self._report(sighting)
        if level_db > _LOUD_DB:
            self._look_under(sighting, excerpt)
        return sighting

    def _report(self, sighting: Sighting) -> None:
        tape = sighting.tape
        if tape.channel.accepts(sighting.heard.sync_word):
            self._found.append(tape.timebase.stamp(sighting.heard, tape.gateway))

    def _look_under(self, frame: Sighting, residual: Excerpt) -> None:
        """Leads that lie in it are most likely its own doing. If not, they are found again."""
        tape, rescanner = frame.tape, Rescanner(frame.tape.channel, METHODS["best"].detector)
        under = [case for case in self._cases.get(tape, []) if case.first < frame.stop and frame.first < case.stop]
        for case in under:
            case.closed |= frame.first < case.hypothesis.boundary < frame.stop + 8 * case.size
        self._cases[tape] = [case for case in self._cases.get(tape, []) if not case.closed]
        rescanner.mark(int(frame.first), int(frame.stop), frame.heard.sf, 10 ** (frame.heard.snr_db / 10))
        under += [self._open(tape, one) for one in rescanner.search(residual, True) if not (one.faint or one.ongoing)]
        for case in under:
            case.uncovered, case.recovered, case.tried, case.beliefs, case.agreements = True, True, set(), None, {}

    def _forget(self, now_s: float) -> None:
        needed_s, waiting = dict[Tape, float](), dict[Tape, None]()
        for case in self._open_cases():
            if case.patient_until_s == math.inf or case.awaited:
                needed_s[case.tape] = min(needed_s.get(case.tape, math.inf), case.tape.time_s(case.first))
            if case.awaited or (now_s < case.patient_until_s < math.inf and not (case.tried or case.is_long_shot)):
                waiting[case.tape] = None
        self._archive.forget(self._due, needed_s, now_s)
        self._residuals.forget()
        for tape in self._due.keys() & self._cases.keys():
            stale = -math.inf if self._archive.is_small else tape.end - _STALE_S * tape.rate_hz
            self._cases[tape] = [
                case
                for case in self._cases[tape]
                if not case.closed and case.hypothesis.boundary > tape.first
                if case.hypothesis.boundary > stale or not case.is_long_shot
            ]
        self._due = waiting
