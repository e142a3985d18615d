"""Decoded frames, as each gateway had them, and which of them are one transmission."""

import bisect
import operator
from collections import defaultdict
from dataclasses import dataclass, field

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Reception, SyncEstimate

from .tape import Tape

_SECONDS = operator.attrgetter("at_s")


@dataclass(slots=True, eq=False)
class Sighting:
    tape: Tape
    heard: Reception  # as an engine gives it
    copies: "dict[str, Sighting]" = field(default_factory=dict)  # by gateway, itself among them. They share it

    @property
    def anchor(self) -> float:
        return self.heard.sync_sample * self.tape.ratio

    @property
    def at_s(self) -> float:
        return self.anchor / self.tape.rate_hz

    @property
    def first(self) -> float:
        return self.heard.sample * self.tape.ratio

    @property
    def stop(self) -> float:
        return self.first + (self.heard.airtime_s or 0) * self.tape.rate_hz

    @property
    def sync(self) -> SyncEstimate:
        """Without a gain."""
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

    def is_like(self, other: "Sighting") -> bool:
        ours, theirs = self.heard, other.heard
        return ours.payload == theirs.payload and (ours.symbol_s, ours.inverted) == (theirs.symbol_s, theirs.inverted)

    def join(self, other: "Sighting") -> None:
        """Unless some gateway has them as two."""
        if not self.copies.keys() & other.copies.keys():
            for gateway, copy in list(self.copies.items()):
                other.copies[gateway], copy.copies = copy, other.copies


class Sightings:
    """Each gateway's, in order of its own seconds."""

    def __init__(self) -> None:
        self._by_gateway: dict[str, list[Sighting]] = defaultdict(list)
        self._longest_s: dict[Tape, float] = {}

    def add(self, sighting: Sighting) -> None:
        tape = sighting.tape
        sighting.copies[tape.gateway] = sighting
        bisect.insort(self._by_gateway[tape.gateway], sighting, key=_SECONDS)
        self._longest_s[tape] = max(self._longest_s.get(tape, 0.0), sighting.heard.airtime_s or 0.0)

    def around(self, gateway: str, at_s: float, reach_s: float) -> list[Sighting]:
        """Those anchored within reach, on any channel."""
        own = self._by_gateway[gateway]
        return own[bisect.bisect(own, at_s - reach_s, key=_SECONDS) : bisect.bisect(own, at_s + reach_s, key=_SECONDS)]

    def nearest(self, gateway: str, at_s: float, count: int) -> list[Sighting]:
        """Up to this many on each side."""
        index = bisect.bisect(own := self._by_gateway[gateway], at_s, key=_SECONDS)
        return own[max(index - count, 0) : index + count]

    def overlapping(self, tape: Tape, first: float, stop: float) -> list[Sighting]:
        reach_s = (stop - first) / 2 / tape.rate_hz + self._longest_s.get(tape, 0.0)
        near = self.around(tape.gateway, (first + stop) / 2 / tape.rate_hz, reach_s)
        return [one for one in near if one.tape is tape and one.first < stop and first < one.stop]

    def forget(self, gateway: str, before_s: float, n_kept: int) -> None:
        """Drop all but the latest of those before this time."""
        own = self._by_gateway[gateway]
        del own[: max(bisect.bisect(own, before_s, key=_SECONDS) - n_kept, 0)]

    def drop(self, tape: Tape) -> None:
        """All of one whose positions have started again."""
        for sighting in self._by_gateway[tape.gateway]:
            if sighting.tape is tape:
                sighting.copies.pop(tape.gateway, None)
        self._by_gateway[tape.gateway] = [one for one in self._by_gateway[tape.gateway] if one.tape is not tape]
        self._longest_s.pop(tape, None)
