"""Receptions as the merger holds them, in order of time."""

import bisect
import itertools
import operator
from dataclasses import dataclass, field

from lzn.pipeline.records import Reception


@dataclass(slots=True, eq=False)
class Entry:
    heard: Reception
    sync_s: float
    arrived_s: float
    frame_id: str | None
    number: int = field(default_factory=itertools.count().__next__)
    repeats: bool = False  # its payload has been sent twice, sooner than clocks alone could tell apart


SYNC_S = operator.attrgetter("sync_s")


def within(entries: list[Entry], at_s: float, reach_s: float) -> slice:
    """Of entries in order of time."""
    return slice(
        bisect.bisect_left(entries, at_s - reach_s, key=SYNC_S), bisect.bisect(entries, at_s + reach_s, key=SYNC_S)
    )
