"""The offsets between gateways' clocks, learned from the payloads that two of them heard.

Two copies of a payload *vote* for the offset between them. A vote can be false, as when one gateway heard a frame and
the other its relay. A payload that repeats quickly votes for several offsets at once, so its votes are kept apart.
"""

import bisect
import itertools
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .entries import Entry, within

AGREE_S, _DRIFT = 0.05, 2e-4  # two votes for one offset differ by this, plus drift between them
_CLOSELY_S = 0.005  # as votes do while neither stream has been timed afresh
_SET_CLOCKS_S = 0.11  # between clocks that are set by NTP. Until more is known, an offset this small is believed
_MOST_DOUBT_S = 0.2  # for a payload that repeats: under half of the shortest period
_VOTES_KEPT, _VOTES_ASKED = 256, 32
#: So many votes in a row, each within so many seconds, show an offset whatever came before: a clock may step.
_RUNS = (3, AGREE_S), (2, _CLOSELY_S)
_LEAD_VOTES = 4  # over twice the next offset's, which the aliases of a steady period do not reach by chance


class _Vote(NamedTuple):
    at_s: float
    offset_s: float
    entry: Entry  # the first gateway's copy

    def doubt_s(self, at_s: float, agree_s: float = AGREE_S) -> float:
        return agree_s + _DRIFT * abs(at_s - self.at_s)


def _elected(votes: list[_Vote], at_s: float) -> _Vote | None:
    """The nearest of the votes for an offset that has most of them, or over twice as many as any other."""
    if len(votes) < 2:
        return None
    times, offsets = np.array([vote[:2] for vote in votes]).T
    agree = np.abs(offsets - offsets[:, None]) < AGREE_S + _DRIFT * np.abs(times - times[:, None])
    counts = agree.sum(axis=1)
    best = agree[counts.argmax()]
    if 2 * counts.max() > len(votes) or counts.max() > 2 * (agree & ~best).sum(axis=1)[~best].max():
        return min(itertools.compress(votes, best), key=lambda vote: abs(vote.at_s - at_s))
    return None


def _standing_out(offsets_s: deque[float]) -> float | None:
    """Among the votes of repeated payloads. One does where the intervals between the repeats vary."""
    ordered = np.sort(offsets_s)
    for reach_s in (_CLOSELY_S, AGREE_S / 2):
        counts = np.searchsorted(ordered, ordered + reach_s) - np.searchsorted(ordered, ordered - reach_s)
        best_s = ordered[counts.argmax()]
        if counts.max() >= 2 * counts[np.abs(ordered - best_s) > 2 * AGREE_S].max(initial=0) + _LEAD_VOTES:
            return float(best_s)
    return None


@dataclass(slots=True)
class _Pair:
    """Offsets are the second gateway's clock less the first's, in order of their names."""

    votes: list[_Vote] = field(default_factory=list)  # in order of time
    arrived: deque[_Vote] = field(default_factory=deque)
    repeated_offsets_s: deque[float] = field(default_factory=lambda: deque(maxlen=_VOTES_KEPT))
    standing_out_s: float | None = None

    def add(self, vote: _Vote) -> bool:
        """Whether it is news."""
        index = bisect.bisect(self.votes, vote.at_s, key=lambda one: one.at_s)
        around = self.votes[max(index - 4, 0) : index + 4]
        self.votes.insert(index, vote)
        self.arrived.append(vote)
        if len(self.arrived) > _VOTES_KEPT:
            self.votes.remove(self.arrived.popleft())
        return len(around) < 4 or any(abs(vote.offset_s - one.offset_s) > one.doubt_s(vote.at_s) for one in around)

    def around(self, at_s: float, own: list[Entry]) -> list[list[_Vote]]:
        """Before and after this time, nearest first. Entries do not vote on themselves."""
        index, half = bisect.bisect(self.votes, at_s, key=lambda one: one.at_s), _VOTES_ASKED // 2
        sides = self.votes[max(index - _VOTES_ASKED, 0) : index][::-1], self.votes[index : index + half]
        return [[v for v in side if not (v.entry.repeats or v.entry in own)] for side in sides]


def _has_a_run(sides: list[list[_Vote]], at_s: float, offset_s: float, most_doubt_s: float) -> bool:
    def length(side: list[_Vote], agree_s: float) -> int:
        agreeing = (abs(v.offset_s - offset_s) < min(v.doubt_s(at_s, agree_s), most_doubt_s) for v in side[:3])
        return sum(itertools.takewhile(bool, agreeing))

    return any(sum(length(side, agree_s) for side in sides) >= count for count, agree_s in _RUNS)


class ClockOffsets:
    """`reach_s` is the largest offset that is possible."""

    def __init__(self, reach_s: float) -> None:
        self._reach_s = reach_s
        self._pairs: dict[tuple[str, str], _Pair] = defaultdict(_Pair)

    def learn(self, entry: Entry, near: list[Entry]) -> bool:
        """Take the votes of an entry and the earlier copies near it. True if they may change an earlier answer."""
        news, repeating = False, []
        for other in near:
            ours, theirs = (entry, other) if entry.heard.gateway < other.heard.gateway else (other, entry)
            offset_s, names = theirs.sync_s - ours.sync_s, (ours.heard.gateway, theirs.heard.gateway)
            if other.number < entry.number and names[0] != names[1] and abs(offset_s) <= self._reach_s:
                if entry.repeats:
                    repeating.append(self._pairs[names])
                    repeating[-1].repeated_offsets_s.append(offset_s)
                else:
                    news |= self._pairs[names].add(_Vote(ours.sync_s, offset_s, ours))
        for pair in {id(pair): pair for pair in repeating}.values():
            before_s, pair.standing_out_s = pair.standing_out_s, _standing_out(pair.repeated_offsets_s)
            news |= abs((before_s or 1e9) - (pair.standing_out_s or 1e9)) > AGREE_S
        return news

    def offset_s(self, ours: list[Entry], theirs: list[Entry]) -> float | None:
        """The offset under which two gateways' copies of a payload line up. None if they may be different frames."""
        possible = [b.sync_s - a.sync_s for a in ours for b in theirs[within(theirs, a.sync_s, self._reach_s)]]
        pair, at_s = self._pairs[ours[0].heard.gateway, theirs[0].heard.gateway], ours[len(ours) // 2].sync_s
        sides, repeats = pair.around(at_s, ours), ours[0].repeats
        votes, most_doubt_s = sides[0] + sides[1], _MOST_DOUBT_S if repeats else self._reach_s

        def nearest(expected_s: float, doubt_s: float) -> float | None:
            best_s = min(possible, key=lambda one: abs(one - expected_s), default=None)
            return best_s if best_s is not None and abs(best_s - expected_s) < min(doubt_s, most_doubt_s) else None

        for vote in (side[0] for side in sides if side):
            offset_s = nearest(vote.offset_s, vote.doubt_s(at_s))
            if offset_s is not None and _has_a_run(sides, at_s, offset_s, most_doubt_s):
                return offset_s
        if elected := _elected(votes, at_s):
            return nearest(elected.offset_s, elected.doubt_s(at_s))
        if pair.standing_out_s is not None:
            return nearest(pair.standing_out_s, AGREE_S)
        if len(votes) == 1 and repeats:
            return nearest(votes[0].offset_s, votes[0].doubt_s(at_s))
        return nearest(0.0, _SET_CLOCKS_S if repeats or len(votes) > 1 else self._reach_s)
