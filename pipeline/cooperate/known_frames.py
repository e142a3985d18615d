"""Decoded frames, as each gateway had them, and which of them are one transmission."""

import bisect
import operator
from collections import defaultdict
from dataclasses import dataclass, field

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Reception, SyncEstimate

from .history import History

_SECONDS = operator.attrgetter("at_s")


@dataclass(slots=True, eq=False)
class KnownFrame:
    history: History
    heard: Reception  # as an engine gives it
    copies: "dict[str, KnownFrame]" = field(default_factory=dict)  # by gateway, itself among them. They share it

    @property
    def anchor(self) -> float:
        return self.heard.sync_sample * self.history.ratio

    @property
    def at_s(self) -> float:
        return self.anchor / self.history.rate_hz

    @property
    def first(self) -> float:
        return self.heard.sample * self.history.ratio

    @property
    def stop(self) -> float:
        return self.first + (self.heard.airtime_s or 0) * self.history.rate_hz

    @property
    def sync(self) -> SyncEstimate:
        """Return its sync estimate, which has no gain."""
        heard = self.heard
        return SyncEstimate(
            sf=heard.sf,
            inverted=heard.inverted,
            anchor=self.anchor,
            cfo_bins=heard.cfo_hz * heard.symbol_s * (-1 if heard.inverted else 1),
            turns=0.0,
            amplitude=0.0,
            preamble_symbols=min(heard.preamble_symbols, PREAMBLE_USED),
            clock_offset_samples=-heard.clock_ppm * 1e-6 * (OVERSAMPLING << heard.sf),
        )

    def is_like(self, other: "KnownFrame") -> bool:
        ours, theirs = self.heard, other.heard
        return ours.payload == theirs.payload and (ours.symbol_s, ours.inverted) == (theirs.symbol_s, theirs.inverted)

    def join(self, other: "KnownFrame") -> None:
        """Make the two copies of one transmission, unless some gateway has them as two frames."""
        if not self.copies.keys() & other.copies.keys():
            for gateway, copy in list(self.copies.items()):
                other.copies[gateway], copy.copies = copy, other.copies


class KnownFrames:
    """This holds each gateway's known frames, in the order of that gateway's own time."""

    def __init__(self) -> None:
        self._by_gateway: dict[str, list[KnownFrame]] = defaultdict(list)
        self._longest_s: dict[History, float] = {}

    def add(self, known_frame: KnownFrame) -> None:
        history = known_frame.history
        known_frame.copies[history.gateway] = known_frame
        bisect.insort(self._by_gateway[history.gateway], known_frame, key=_SECONDS)
        self._longest_s[history] = max(self._longest_s.get(history, 0.0), known_frame.heard.airtime_s or 0.0)

    def around(self, gateway: str, at_s: float, reach_s: float) -> list[KnownFrame]:
        """Return a gateway's frames that are anchored within reach of this time, on any channel."""
        own = self._by_gateway[gateway]
        return own[bisect.bisect(own, at_s - reach_s, key=_SECONDS) : bisect.bisect(own, at_s + reach_s, key=_SECONDS)]

    def nearest(self, gateway: str, at_s: float, count: int) -> list[KnownFrame]:
        """Return up to `count` of a gateway's frames on each side of this time."""
        index = bisect.bisect(own := self._by_gateway[gateway], at_s, key=_SECONDS)
        return own[max(index - count, 0) : index + count]

    def overlapping(self, history: History, first: float, stop: float) -> list[KnownFrame]:
        reach_s = (stop - first) / 2 / history.rate_hz + self._longest_s.get(history, 0.0)
        near = self.around(history.gateway, (first + stop) / 2 / history.rate_hz, reach_s)
        return [one for one in near if one.history is history and one.first < stop and first < one.stop]

    def forget(self, gateway: str, before_s: float, n_kept: int) -> None:
        """Drop all but the latest of those before this time."""
        own = self._by_gateway[gateway]
        del own[: max(bisect.bisect(own, before_s, key=_SECONDS) - n_kept, 0)]

    def drop(self, history: History) -> None:
        """Drop all the frames of a history whose positions have started again."""
        for known_frame in self._by_gateway[history.gateway]:
            if known_frame.history is history:
                known_frame.copies.pop(history.gateway, None)
        self._by_gateway[history.gateway] = [
            one for one in self._by_gateway[history.gateway] if one.history is not history
        ]
        self._longest_s.pop(history, None)
