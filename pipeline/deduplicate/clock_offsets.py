"""The offsets between gateways' clocks, learned from payloads that each gateway heard just once."""

import bisect
import itertools
from collections import defaultdict

from .entries import Entry, within

AGREE_S, _DRIFT = 0.05, 5e-4  # two measurements of one offset differ by this, plus drift between them
# For each pair: measurements that are kept, that a new frame is compared with, and that are needed to refuse one.
_OFFSETS_KEPT, _OFFSETS_ASKED, _OFFSETS_TO_LEARN = 256, 4, 2


class ClockOffsets:
    """`reach_s` is the largest offset that is possible."""

    def __init__(self, reach_s: float) -> None:
        self._reach_s = reach_s
        # For each pair of gateways: the time and the offset of each measurement.
        self._offsets: dict[tuple[str, str], dict[Entry, tuple[float, float]]] = defaultdict(dict)

    def learn(self, entry: Entry, near: list[Entry]) -> bool:
        """Measure offsets between an entry and those near it, or retract theirs if the payload proves repeated.

        True if that is news.
        """
        if len({other.heard.gateway for other in near}) < len(near):
            for other in near:
                while other.measured:
                    self._offsets[other.heard.gateway, other.measured.pop()].pop(other, None)
            return False
        news = False
        for other in near:
            ours, theirs = (entry, other) if entry.heard.gateway < other.heard.gateway else (other, entry)
            known, offset_s = self._offsets[ours.heard.gateway, theirs.heard.gateway], theirs.sync_s - ours.sync_s
            if other is not entry and abs(offset_s) <= self._reach_s and ours not in known:
                latest = list(itertools.islice(reversed(known.values()), _OFFSETS_TO_LEARN))
                news = news or len(latest) < _OFFSETS_TO_LEARN or any(abs(o - offset_s) > AGREE_S for _, o in latest)
                known[ours] = ours.sync_s, offset_s
                ours.measured.append(theirs.heard.gateway)
                if len(known) > _OFFSETS_KEPT:
                    del known[next(iter(known))]
        return news

    def offset_s(self, ours: list[Entry], theirs: list[Entry]) -> float | None:
        """The offset under which two gateways' copies of a payload line up. None if they are different frames."""
        measured = self._offsets[ours[0].heard.gateway, theirs[0].heard.gateway]
        others = [(abs(at_s - ours[0].sync_s), offset_s) for e, (at_s, offset_s) in measured.items() if e not in ours]
        nearest = sorted(others)[:_OFFSETS_ASKED]
        possible = sorted(b.sync_s - a.sync_s for a in ours for b in theirs[within(theirs, a.sync_s, self._reach_s)])

        def merit(offset_s: float) -> tuple[int, int, float]:
            support = sum(abs(offset_s - known_s) < AGREE_S + _DRIFT * age_s for age_s, known_s in nearest)
            lined_up = bisect.bisect(possible, offset_s + AGREE_S) - bisect.bisect(possible, offset_s - AGREE_S)
            return support, lined_up, -abs(offset_s)

        best = max({round(offset_s, 3) for offset_s in possible}, key=merit, default=None)
        return None if best is None or (len(nearest) >= _OFFSETS_TO_LEARN and not merit(best)[0]) else best
