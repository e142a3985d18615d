"""The offsets between gateways' clocks, learned from the payloads that two of them heard.

Two copies of a payload *vote* for the offset between them. A vote can be false, as when one gateway heard a frame and
the other its relay. A payload that repeats quickly votes for several offsets at once, so its votes are kept apart.

Merging and cooperation both learn from this model which votes to believe.
"""

import bisect
import itertools
import math
import operator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

#: Only votes within so many seconds of a frame bear on it.
VOTING_S = 240.0
AGREE_S, _DRIFT = 0.05, 2e-4  # two votes for one offset differ by this, plus drift between them
_CLOSELY_S = 0.005  # as votes do while neither stream has been timed afresh
_SET_CLOCKS_S = 0.11  # between clocks that are set by NTP. Until more is known, an offset this small is believed
_MOST_DOUBT_S = 0.2  # for a payload that repeats: under half of the shortest period
_VOTES_BEFORE, _VOTES_AFTER, _REPEATED_VOTES = 32, 16, 256  # that are asked; the last on each side
#: So many votes in a row, each within so many seconds, show an offset whatever came before: a clock may step.
_RUNS = (3, AGREE_S), (2, _CLOSELY_S)
_MARGIN_VOTES = 4  # over twice the next offset's, which the aliases of a steady period do not reach by chance
_AT_S = operator.attrgetter("at_s")


class Vote(NamedTuple):
    at_s: float
    offset_s: float

    def doubt_s(self, at_s: float, agree_s: float = AGREE_S) -> float:
        return agree_s + _DRIFT * abs(at_s - self.at_s)


def _elected(votes: list[Vote], at_s: float) -> Vote | None:
    """Return the nearest of the votes for an offset that has most of them, or over twice as many as any other."""
    if len(votes) < 2:
        return None
    times, offsets = np.array(votes).T
    agree = np.abs(offsets - offsets[:, None]) < AGREE_S + _DRIFT * np.abs(times - times[:, None])
    counts = agree.sum(axis=1)
    best = agree[counts.argmax()]
    if 2 * counts.max() > len(votes) or counts.max() > 2 * (agree & ~best).sum(axis=1)[~best].max():
        return min(itertools.compress(votes, best), key=lambda vote: abs(vote.at_s - at_s))
    return None


def _standing_out(offsets_s: list[float]) -> float | None:
    """Return the offset that stands out among the votes of repeated payloads.

    One does where the intervals between the repeats vary.
    """
    ordered = np.sort(offsets_s)
    for reach_s in (_CLOSELY_S, AGREE_S / 2) if offsets_s else ():
        counts = np.searchsorted(ordered, ordered + reach_s) - np.searchsorted(ordered, ordered - reach_s)
        best_s = ordered[counts.argmax()]
        if counts.max() >= 2 * counts[np.abs(ordered - best_s) > 2 * AGREE_S].max(initial=0) + _MARGIN_VOTES:
            return float(best_s)
    return None


def _around(votes: list[Vote], at_s: float, n_before: int, n_after: int, with_own: bool = False) -> list[list[Vote]]:
    """Return the votes before and after this time, nearest first.

    Those of the time itself count only `with_own`, since a frame must not vote on its own merging.
    """
    stop = bisect.bisect(votes, at_s, key=_AT_S)
    first = stop if with_own else bisect.bisect_left(votes, at_s, key=_AT_S)
    low, high = (bisect.bisect(votes, at_s + step_s, key=_AT_S) for step_s in (-VOTING_S, VOTING_S))
    return [votes[max(first - n_before, low) : first][::-1], votes[stop : min(stop + n_after, high)]]


def _has_a_run(sides: list[list[Vote]], at_s: float, offset_s: float, most_doubt_s: float) -> bool:
    def length(side: list[Vote], agree_s: float) -> int:
        agreeing = (abs(v.offset_s - offset_s) < min(v.doubt_s(at_s, agree_s), most_doubt_s) for v in side[:3])
        return sum(itertools.takewhile(bool, agreeing))

    return any(sum(length(side, agree_s) for side in sides) >= count for count, agree_s in _RUNS)


@dataclass(slots=True)
class ClockOffset:
    """This holds the votes of two gateways, in order of time.

    An offset is the second one's clock less the first one's.
    """

    votes: list[Vote] = field(default_factory=list)
    repeated_votes: list[Vote] = field(default_factory=list)

    def believed(self, at_s: float, agree_s: float) -> list[Vote]:
        """Return the votes for the offset that holds at this time, nearest first.

        They are those within `agree_s` of it, and of what the clocks may have drifted.
        """
        sides = _around(self.votes, at_s, _VOTES_BEFORE, _VOTES_AFTER, with_own=True)
        votes = sorted(sides[0] + sides[1], key=lambda vote: abs(vote.at_s - at_s))
        nearest = (vote for vote in votes if any(vote is side[0] for side in sides if side))
        in_a_run = (vote for vote in nearest if _has_a_run(sides, at_s, vote.offset_s, math.inf))
        leader = next(in_a_run, None) or _elected(votes, at_s) or next(iter(votes), None)
        return [v for v in votes if leader and abs(v.offset_s - leader.offset_s) < leader.doubt_s(v.at_s, agree_s)]

    def choose(self, at_s: float, possible_s: list[float], repeats: bool, reach_s: float) -> tuple[int, float] | None:
        """Pick the offset under which two copies are one transmission, and say by how much it misses the clocks'.

        `reach_s` is the largest offset that is possible. There is no answer if they may all be different frames.
        """
        sides = _around(self.votes, at_s, _VOTES_BEFORE, _VOTES_AFTER)
        votes = sides[0] + sides[1]
        most_doubt_s = _MOST_DOUBT_S if repeats else reach_s

        def nearest(expected_s: float, doubt_s: float) -> tuple[int, float] | None:
            miss_s, index = min((abs(one - expected_s), index) for index, one in enumerate(possible_s))
            return (index, miss_s) if miss_s < min(doubt_s, most_doubt_s) else None

        for vote in (side[0] for side in sides if side):
            chosen = nearest(vote.offset_s, vote.doubt_s(at_s))
            if chosen and _has_a_run(sides, at_s, possible_s[chosen[0]], most_doubt_s):
                return chosen
        if elected := _elected(votes, at_s):
            return nearest(elected.offset_s, elected.doubt_s(at_s))
        repeated = itertools.chain(*_around(self.repeated_votes, at_s, _REPEATED_VOTES, _REPEATED_VOTES))
        if (standing_out_s := _standing_out([vote.offset_s for vote in repeated])) is not None:
            return nearest(standing_out_s, AGREE_S)
        if len(votes) == 1 and repeats:
            return nearest(votes[0].offset_s, votes[0].doubt_s(at_s))
        return nearest(0.0, _SET_CLOCKS_S if repeats or len(votes) > 1 else reach_s)
