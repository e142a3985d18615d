"""Decide which receptions, at gateways whose clocks disagree, are one transmission.

The frames depend only on the set of receptions, not on their order, and each only on those within some minutes of it.
So any interval of a store can be merged again when a reception comes late, with the same result as if it had not.
"""

import bisect
import operator
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lzn.pipeline.records import Frame, Reception

from .clock_offsets import AGREE_S, VOTING_S, ClockOffset, Vote
from .identity import Key, digest, is_same_reception, key, reception_id, same_channel

CLOCK_UNCERTAINTY_S = 2.0
_REPEATING_S = 30.0  # a payload repeats for so long around two copies that clocks alone could not tell apart
#: A frame is named by its payload, its minute and its rank in that minute, so a late copy seldom changes its id.
NAMING_S = 60.0
_NAMING_SHIFT_S = 17.31  # keeps the minutes' edges away from the round times at which beacons are sent


@dataclass(slots=True, eq=False)
class _Copy:
    heard: Reception
    at_s: float  # of its downchirps
    repeats: bool = False


_AT_S = operator.attrgetter("at_s")
_Clocks = dict[tuple[str, str], ClockOffset]


def influence_s(uncertainty_s: float) -> float:
    """Return the time beyond which no reception bears on a frame."""
    return VOTING_S + _REPEATING_S + NAMING_S + 8 * (uncertainty_s + AGREE_S)


def _merit(heard: Reception) -> tuple[bool, bool, bool, float, str]:
    """Rank two decodes of the same samples. What format 1 stored stays, and the last item breaks ties."""
    return heard.crc != "bad", not heard.combined, heard.receiver is None, heard.snr_db, repr(heard)


def _distinct(alike: list[Reception]) -> list[_Copy]:
    """Put timed receptions with one key in order, and keep the best of any that are the same."""
    copies: list[_Copy] = []
    latest: dict[tuple[str, float], _Copy] = {}
    for heard in sorted(alike, key=lambda one: (one.sync_s, one.gateway, one.offset_hz)):
        before = latest.get((heard.gateway, heard.offset_hz))
        if not (before and is_same_reception(before.heard, heard)):
            copies.append(_Copy(heard, heard.sync_s))
            latest[heard.gateway, heard.offset_hz] = copies[-1]
        elif _merit(heard) > _merit(before.heard):
            before.heard = heard
            before.at_s = heard.sync_s
    return sorted(copies, key=lambda one: (one.at_s, one.heard.gateway, one.heard.offset_hz))


def _within(copies: list[_Copy], at_s: float, reach_s: float) -> list[_Copy]:
    first = bisect.bisect_left(copies, at_s - reach_s, key=_AT_S)
    return copies[first : bisect.bisect(copies, at_s + reach_s, key=_AT_S)]


def _mark_repeats(copies: list[_Copy], reach_s: float) -> None:
    again = [
        copy
        for copy in copies
        if any(
            other is not copy and other.heard.gateway == copy.heard.gateway and same_channel(other.heard, copy.heard)
            for other in _within(copies, copy.at_s, 2 * reach_s)
        )
    ]
    for copy in copies if again else ():
        copy.repeats = bool(_within(again, copy.at_s, _REPEATING_S))


def _candidates(copies: list[_Copy], reach_s: float) -> Iterator[tuple[_Copy, list[_Copy]]]:
    """Give each copy with those that could be the same frame at one other gateway, whose name comes later."""
    for ours in copies:
        by_gateway = defaultdict(list)
        for theirs in _within(copies, ours.at_s, reach_s):
            if theirs.heard.gateway > ours.heard.gateway and same_channel(ours.heard, theirs.heard):
                by_gateway[theirs.heard.gateway].append(theirs)
        yield from ((ours, theirs) for theirs in by_gateway.values())


def _count_votes(candidates: Iterable[tuple[_Copy, list[_Copy]]]) -> _Clocks:
    clocks: _Clocks = defaultdict(ClockOffset)
    for ours, theirs in candidates:
        clock = clocks[ours.heard.gateway, theirs[0].heard.gateway]
        for other in theirs:
            votes = clock.repeated_votes if ours.repeats or other.repeats else clock.votes
            votes.append(Vote(ours.at_s, other.at_s - ours.at_s))
    for clock in clocks.values():
        clock.votes.sort()
        clock.repeated_votes.sort()
    return clocks


def _group(
    copies: list[_Copy], candidates: list[tuple[_Copy, list[_Copy]]], clocks: _Clocks, reach_s: float
) -> list[list[_Copy]]:
    """Join copies that agree with their gateways' clocks. Those of a payload that repeats join best fit first."""
    groups = {copy: [copy] for copy in copies}
    doubtful = list[tuple[float, _Copy, _Copy]]()

    def join(ours: _Copy, theirs: _Copy) -> None:
        joined = groups[ours] + groups[theirs]
        if len({copy.heard.gateway for copy in joined}) == len(joined):  # no gateway hears a frame twice
            groups.update(dict.fromkeys(joined, joined))

    for ours, theirs in candidates:
        repeats = ours.repeats or any(other.repeats for other in theirs)
        if repeats or groups[ours] is not groups[theirs[0]]:
            clock = clocks[ours.heard.gateway, theirs[0].heard.gateway]
            offsets_s = [one.at_s - ours.at_s for one in theirs]
            chosen = clock.choose(ours.at_s, offsets_s, repeats, reach_s)
            if chosen and repeats:
                doubtful.append((chosen[1] + abs(offsets_s[chosen[0]]) / 100, ours, theirs[chosen[0]]))
            elif chosen:
                join(ours, theirs[chosen[0]])
    for _, ours, other in sorted(doubtful, key=lambda link: link[0]):
        join(ours, other)
    return list({id(group): group for group in groups.values()}.values())


def _named(alike: Key, groups: list[list[_Copy]]) -> Iterator[Frame]:
    """The groups are in order of their earliest copies."""
    ranks = Counter[int]()
    for group in groups:
        minute = int((min(map(_AT_S, group)) + _NAMING_SHIFT_S) // NAMING_S)
        ranks[minute] += 1
        receptions = sorted((copy.heard for copy in group), key=lambda heard: heard.gateway)
        yield Frame(digest((*alike, minute, ranks[minute])), tuple(receptions))


def merge(receptions: Iterable[Reception], uncertainty_s: float = CLOCK_UNCERTAINTY_S) -> list[Frame]:
    """Return the transmissions in order of time. `uncertainty_s` is the most by which two clocks can differ."""
    by_key: dict[Key, list[Reception]] = defaultdict(list)
    untimed: dict[str, list[Reception]] = defaultdict(list)  # nothing relates these to another gateway's
    for heard in receptions:
        (by_key[key(heard)] if heard.time else untimed[reception_id(heard)]).append(heard)
    reach_s = uncertainty_s + AGREE_S
    copies = {alike: _distinct(own) for alike, own in by_key.items()}
    for own in copies.values():
        _mark_repeats(own, reach_s)
    candidates = {alike: list(_candidates(own, reach_s)) for alike, own in copies.items()}
    clocks = _count_votes(one for own in candidates.values() for one in own)
    frames = [Frame(name, (max(same, key=_merit),)) for name, same in untimed.items()]
    for alike, own in copies.items():
        frames += _named(alike, _group(own, candidates[alike], clocks, reach_s))
    return sorted(frames, key=lambda frame: (frame.best.sync_s, frame.frame_id))
