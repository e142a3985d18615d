"""What the coarse and frame actors are sent, and what they answer.

A *route* is some channels of one unbroken run of a stream. A *shard* is some of their samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lzn.pipeline.records import Batch, Channel, Excerpt, Hypothesis

#: By channel, as it lies in the object store. A request may cover part of one, or parts of several.
Shard = list[Excerpt]


@dataclass(frozen=True, slots=True)
class Request:
    """Positions are by channel."""

    gateway: str
    route: str
    channels: Sequence[Channel]
    ratios: list[float]
    firsts: list[int]
    stops: list[int]
    opens: bool  # it is the route's first
    last: bool
    skip_retries: bool
    keep_excerpts: bool
    span_stop: float  # a position of the input, from which on another worker has the frames


class Found(NamedTuple):
    hypotheses: list[list[Hypothesis]]  # by channel
    cpu_s: float


class Done(NamedTuple):
    batch: Batch
    needed: list[int] | None  # from where another actor could take over; None once the span's frames are all reported
    attempts: int
    search_cpu_s: float
    frames_cpu_s: float


def parts(shards: Sequence[Shard], index: int, first: int, stop: int) -> list[Excerpt]:
    """Views of those of one channel's positions that these shards hold. There is at least one."""
    views = [
        Excerpt(one.samples[max(first - one.origin, 0) : max(stop - one.origin, 0)], max(first, one.origin))
        for one in (shard[index] for shard in shards)
    ]
    return [view for view in views if len(view.samples)] or [Excerpt(views[0].samples, stop)]
