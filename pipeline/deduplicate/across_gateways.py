"""Decide which receptions, at gateways whose clocks disagree, are one transmission.

Nothing waits for a slow gateway. Each reception is placed at once, and when a later one shows a
better grouping, the frames concerned are issued again.
"""

import bisect
import hashlib
import itertools
from collections import defaultdict, deque
from collections.abc import Iterable

from lzn.pipeline.records import Changes, Frame, Reception

from .clock_offsets import AGREE_S, ClockOffsets
from .entries import SYNC_S, Entry, within

CLOCK_UNCERTAINTY_S = 2.0
#: How late, by the merger's own clock, a reception may come and still join its frame.
HORIZON_S = 300.0
_MAX_RECEPTIONS = 200_000  # bounds the memory, at some 200 MB
_SETTLED_GATEWAYS = 8  # a frame that so many agree on is not taken apart again, unless its payload repeats
# Shared payloads are grouped again when an offset is in question: the latest at once, and all of them now and then.
_SHARED_KEPT, _SHARED_LATEST, _RECEPTIONS_BETWEEN = 256, 16, 32
_SAME_CHANNEL_BANDWIDTHS = 0.5  # each gateway may be off by a quarter

_Key = tuple[bytes | None, int, float, bool]


def _digest(content: object) -> str:
    return hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()


def reception_id(heard: Reception) -> str:
    """Derived from content and position, so that the same samples give the same id again."""
    where = (
        heard.gateway,
        heard.frequency_hz,
        heard.offset_hz,
        round(heard.sync_sample),
        round(heard.sync_s, 3),
    )
    return _digest((*where, *_key(heard)))


def same_channel(first: Reception, second: Reception) -> bool:
    """An unknown frequency matches any."""
    if first.frequency_hz is None or second.frequency_hz is None:
        return True
    apart_hz = first.frequency_hz + first.cfo_hz - second.frequency_hz - second.cfo_hz
    return abs(apart_hz) < _SAME_CHANNEL_BANDWIDTHS * first.bandwidth_hz


def _key(heard: Reception) -> _Key:
    return heard.payload, heard.sf, heard.bandwidth_hz, heard.inverted


def _frames(entries: Iterable[Entry]) -> dict[str, Frame]:
    members = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.heard.gateway):
        if entry.frame_id:
            members[entry.frame_id].append(entry.heard)
    return {frame_id: Frame(frame_id, tuple(heard)) for frame_id, heard in members.items()}


class Merger:
    """`uncertainty_s` is the most by which two gateways' clocks can differ."""

    def __init__(self, uncertainty_s: float = CLOCK_UNCERTAINTY_S) -> None:
        self._reach_s = uncertainty_s + AGREE_S
        self._alike: dict[_Key, list[Entry]] = {}
        self._by_age: deque[Entry] = deque()
        self._clocks = ClockOffsets(self._reach_s)
        self._shared: dict[tuple[_Key, int], Entry] = {}  # one for each payload and few seconds
        self._news, self._since_all, self._owed = False, 0, False

    def restore(self, frames: Iterable[Frame], now_s: float) -> None:
        """Take up frames that were stored before a restart."""
        entries = [self._enter(heard, now_s, frame.frame_id) for frame in frames for heard in frame.receptions]
        for entry in filter(None, entries):
            self._clocks.learn(entry, self._around(entry))

    def add(self, receptions: Iterable[Reception], now_s: float) -> Changes:
        self._expire(now_s)
        changes, entries = Changes(), []
        for heard in receptions:
            if heard.time is None:  # nothing relates it to another gateway's
                changes.fresh.append(heard)
                changes.frames.append(Frame(reception_id(heard), (heard,)))
            elif entry := self._enter(heard, now_s, None):
                changes.fresh.append(heard)
                entries.append(entry)
        for entry in entries:
            self._news |= self._clocks.learn(entry, self._around(entry))
        before: dict[str, Frame | None] = {}
        after: dict[str, Frame] = {}
        done: set[Entry] = set()
        for entry in [*entries, *self._in_question(len(entries))]:
            if entry in done:
                continue
            near = self._around(entry)
            old = _frames(near)
            self._regroup(near)
            new = _frames(near)
            done.update(other for other in near if abs(other.sync_s - entry.sync_s) < self._reach_s)
            for frame_id in old.keys() | new.keys():
                before.setdefault(frame_id, old.get(frame_id))
                after.pop(frame_id, None)
            after |= new
            if len({other.heard.gateway for other in near}) > 1:
                self._shared.setdefault((_key(entry.heard), int(entry.sync_s // self._reach_s)), entry)
                if len(self._shared) > _SHARED_KEPT:
                    del self._shared[next(iter(self._shared))]
        changes.frames += [frame for frame_id, frame in after.items() if frame != before[frame_id]]
        changes.withdrawn = [frame for frame_id, frame in before.items() if frame and frame_id not in after]
        return changes

    def _in_question(self, count: int) -> list[Entry]:
        """Earlier entries to group again, after this many new ones."""
        news, self._news, self._since_all = self._news, False, self._since_all + count
        self._owed |= news
        if self._owed and self._since_all >= min(_RECEPTIONS_BETWEEN, len(self._shared) / 4):
            self._owed, self._since_all = False, 0
            return list(self._shared.values())
        return list(self._shared.values())[-_SHARED_LATEST:] if news else []

    def _enter(self, heard: Reception, now_s: float, frame_id: str | None) -> Entry | None:
        alike, entry = self._alike.setdefault(_key(heard), []), Entry(heard, heard.sync_s, now_s, frame_id)
        for other in alike[within(alike, entry.sync_s, heard.symbol_s)]:
            if (other.heard.gateway, other.heard.offset_hz) == (heard.gateway, heard.offset_hz):
                return None
        entry.repeats = bool(alike) and alike[0].repeats
        soon = (other.heard for other in alike[within(alike, entry.sync_s, 2 * self._reach_s)])
        bisect.insort(alike, entry, key=SYNC_S)
        if not entry.repeats and any(other.gateway == heard.gateway and same_channel(other, heard) for other in soon):
            self._news = True
            for other in alike:
                other.repeats = True
        self._by_age.append(entry)
        return entry

    def _expire(self, now_s: float) -> None:
        while self._by_age and (self._by_age[0].arrived_s < now_s - HORIZON_S or len(self._by_age) > _MAX_RECEPTIONS):
            oldest = self._by_age.popleft()
            alike = self._alike.get(_key(oldest.heard), [])
            near = within(alike, oldest.sync_s, 2 * self._reach_s)
            # A frame goes whole, or its remains would be issued as all of it.
            alike[near] = [entry for entry in alike[near] if entry.frame_id != oldest.frame_id]
            if not alike:
                self._alike.pop(_key(oldest.heard), None)

    def _around(self, entry: Entry) -> list[Entry]:
        """Whole frames with its payload, near enough in time to be confused with it, in order of arrival."""
        alike = self._alike.get(_key(entry.heard), [])
        near = {e for e in alike[within(alike, entry.sync_s, 3 * self._reach_s)] if same_channel(e.heard, entry.heard)}
        ids = {other.frame_id for other in near} - {None}
        near.update(e for e in alike[within(alike, entry.sync_s, 5 * self._reach_s)] if e.frame_id in ids)
        return sorted(near, key=lambda other: other.number)

    def _is_linked(self, first: Entry, second: Entry) -> bool:
        ours, theirs = sorted((first, second), key=lambda entry: entry.heard.gateway)
        return self._clocks.offset_s([ours], [theirs]) is not None

    def _group_unrepeated(self, near: list[Entry]) -> dict[Entry, list[Entry]]:
        """Where each gateway has one copy, any link joins, so few pairs need be asked."""
        by_frame = defaultdict(list)
        for entry in near:
            by_frame[entry.frame_id].append(entry)
        groups = [group for frame_id, group in by_frame.items() if frame_id and len(group) >= _SETTLED_GATEWAYS]
        settled = {entry for group in groups for entry in group}
        for entry in (entry for entry in near if entry not in settled):
            linked = [group for group in groups if any(self._is_linked(entry, other) for other in group)]
            groups = [*(group for group in groups if group not in linked), [*itertools.chain(*linked), entry]]
        return {entry: group for group in groups for entry in group}

    def _group_repeated(self, near: list[Entry]) -> dict[Entry, list[Entry]]:
        by_gateway = defaultdict(list)
        for entry in sorted(near, key=lambda entry: (entry.heard.gateway, entry.sync_s)):
            by_gateway[entry.heard.gateway].append(entry)
        links = []
        for ours, theirs in itertools.combinations(by_gateway.values(), 2):
            if (offset_s := self._clocks.offset_s(ours, theirs)) is not None:
                pairs = ((a, b) for a in ours for b in theirs[within(theirs, a.sync_s + offset_s, AGREE_S)])
                links += [(abs(b.sync_s - a.sync_s - offset_s) + abs(offset_s) / 100, a, b) for a, b in pairs]
        groups = {entry: [entry] for entry in near}
        for _, a, b in sorted(links, key=lambda link: link[0]):
            joined = groups[a] + groups[b]
            if len({entry.heard.gateway for entry in joined}) == len(joined):  # no gateway hears a frame twice
                groups |= dict.fromkeys(joined, joined)
        return groups

    def _regroup(self, near: list[Entry]) -> None:
        repeated = len({entry.heard.gateway for entry in near}) < len(near) or any(entry.repeats for entry in near)
        groups = self._group_repeated(near) if repeated else self._group_unrepeated(near)
        names: set[str] = set()
        for first in near:  # a frame is named after its first reception, and keeps that name while it can
            if first in groups:
                frame_id = (
                    first.frame_id if first.frame_id and first.frame_id not in names else reception_id(first.heard)
                )
                while frame_id in names:
                    frame_id = _digest(frame_id)
                names.add(frame_id)
                for entry in groups[first]:
                    entry.frame_id = frame_id
                    del groups[entry]
