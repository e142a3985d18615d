"""Choose which gateways' hints to compare, and keep track of how far that has come."""

import itertools
import math
import operator
from collections.abc import Collection, Iterator
from typing import Any

from lzn.pipeline.records import Hypothesis

from .archive import Archive
from .clocks import ClockMap
from .hints import agreeing
from .history import History

_HINTS_S = 2.0, 3.0  # the least and the most of a history whose hints are compared at a time
_CLOCK_MAP_S = 8.0  # for which one fit of two clocks serves to compare hints
_IDLE_PARTNERS, _BUSY_PARTNERS = 2, 7  # of each gateway, without and with faint frames about
_GATEWAY = operator.attrgetter("gateway")


class HintMatcher:
    """Each history is compared with only a few partners. All pairs would cost a fleet more than its search does."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._compared: dict[History, dict[History, float]] = {}  # the position up to which their hints are
        self._clock_maps: dict[History, dict[History, ClockMap]] = {}  # that a large fleet goes on using
        self._partners_of: dict[History, list[History]] = {}

    def matched_gateways(self) -> set[str]:
        """Return the gateways whose hints were compared with another's, or could have been."""
        return {history.gateway for ours, theirs in self._partners_of.items() if theirs for history in (ours, *theirs)}

    def keep_only(self, histories: Collection[History]) -> None:
        for kept in (self._partners_of, self._compared, self._clock_maps):
            for history in [history for history in kept if history not in histories]:
                del kept[history]
        for by_partner in list[dict[History, Any]]([*self._compared.values(), *self._clock_maps.values()]):
            for history in [history for history in by_partner if history not in histories]:
                del by_partner[history]

    def match(self, ours: History, is_busy: bool) -> Iterator[tuple[History, Hypothesis, dict[str, float]]]:
        """Compare its new hints with its partners', and yield those that agree. More are asked if it `is_busy`."""
        later = sorted((one for one in self._archive.others(ours) if one.gateway > ours.gateway), key=_GATEWAY)
        mapped = (history for history in later if self._clock_map(ours, history, min(ours.settled, ours.end)))
        self._partners_of[ours] = list(itertools.islice(mapped, _BUSY_PARTNERS if is_busy else _IDLE_PARTNERS))
        compared = self._compared.setdefault(ours, {})
        least = _HINTS_S[0] * ours.rate_hz if ours.settled < math.inf else 0
        for theirs in self._partners_of[ours]:
            first = max(compared.get(theirs, 0), ours.first)
            while (stop := min(first + _HINTS_S[1] * ours.rate_hz, ours.settled, ours.end)) > first + least:
                clock_map = self._clock_map(ours, theirs, (first + stop) / 2)
                if clock_map is None or clock_map.position(stop) > theirs.settled:
                    break
                yield from agreeing(ours, theirs, clock_map, first, stop)
                first = compared[theirs] = stop

    def _clock_map(self, ours: History, theirs: History, position: float) -> ClockMap | None:
        step = _CLOCK_MAP_S * ours.rate_hz
        kept = self._clock_maps.setdefault(ours, {})
        if not self._archive.is_small and theirs in kept and abs(kept[theirs].ours - position) < step:
            return kept[theirs]
        if clock_map := self._archive.clock_map(ours, theirs, (position // step + 0.5) * step):
            kept[theirs] = clock_map
        return clock_map
