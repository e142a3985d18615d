"""Merge receptions as they come, for those who show a frame at once and correct it later."""

import time
from collections import deque
from collections.abc import Iterable

from lzn.pipeline.records import Frame, Reception

from .across_gateways import CLOCK_UNCERTAINTY_S, NAMING_S, merge
from .identity import Key, is_same_reception, key

_KEPT_S, _MOST_RECEPTIONS = 300.0, 100_000  # the second bounds the memory, at some 100 MB
_SHARED_FRAMES = 16  # the latest that several gateways heard, which show the offsets between their clocks


class RecentFrames:
    """This merges receptions into frames as they come.

    It remembers receptions for five minutes. One that is not `live` remembers as many as fit.
    """

    def __init__(self, uncertainty_s: float = CLOCK_UNCERTAINTY_S, live: bool = True) -> None:
        self._uncertainty_s = uncertainty_s
        self._live = live
        self._alike: dict[Key, deque[Reception]] = {}
        self._by_age: deque[tuple[float, Key]] = deque()
        self._shared: dict[str, Frame] = {}

    def remember(self, receptions: Iterable[Reception]) -> list[Reception]:
        """Return those that it did not know."""
        now_s = time.monotonic() * self._live
        fresh = []
        while self._by_age and (self._by_age[0][0] < now_s - _KEPT_S or len(self._by_age) > _MOST_RECEPTIONS):
            oldest = self._by_age.popleft()[1]
            self._alike[oldest].popleft()
            if not self._alike[oldest]:
                del self._alike[oldest]
        for heard in receptions:
            alike = self._alike.setdefault(key(heard), deque())
            if not any(is_same_reception(heard, other) for other in alike):
                alike.append(heard)
                self._by_age.append((now_s, key(heard)))
                fresh.append(heard)
        return fresh

    def frames_of(self, receptions: list[Reception]) -> list[Frame]:
        """Return the frames of receptions that it remembers, and any of the latest that they have changed."""
        margin_s = NAMING_S + 4 * self._uncertainty_s
        near = dict[int, Reception]()
        asked = [*receptions, *(frame.best for frame in self._shared.values())] if receptions else []
        for heard in asked:
            alike = self._alike.get(key(heard), ())
            near |= {id(one): one for one in alike if abs(one.sync_s - heard.sync_s) < margin_s}
        wanted = set(map(id, asked))
        frames = [f for f in merge(near.values(), self._uncertainty_s) if wanted.intersection(map(id, f.receptions))]
        changed = [frame for frame in frames if self._shared.get(frame.frame_id) != frame]
        self._shared |= {frame.frame_id: frame for frame in changed if len(frame.receptions) > 1}
        self._shared = dict(list(self._shared.items())[-_SHARED_FRAMES:])
        return changed
