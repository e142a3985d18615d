"""What the coarse and frame actors are sent, and what they answer.

A *route* is some channels of one unbroken run of a stream. A *shard* is some of their samples.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from lzn.pipeline.records import Batch, Channel, Excerpt, Hypothesis

#: By channel, as it lies in the object store. A request may cover part of one, or parts of several.
Shard = list[Excerpt]
_Outcome = TypeVar("_Outcome")


class Request(NamedTuple):
    """This asks a worker to decode some of a route's samples. Positions are listed by channel."""

    owner: str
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


class Job(NamedTuple):
    """This is one of the requests in a call.

    Each of its shards is named by a bundle of that call, and an index in it.
    """

    request: Request
    shards: list[tuple[int, int]]


class WorkerError(Exception):
    """A worker has raised an error on one request. The others in its call are not harmed."""


def carry_out(
    method: Callable[..., _Outcome], job: Job, bundles: Sequence[Sequence[Shard]], *arguments: object
) -> _Outcome | WorkerError:
    try:
        return method(job.request, *arguments, *(bundles[bundle][index] for bundle, index in job.shards))
    except Exception as error:  # raised again by the job's route
        return WorkerError(repr(error))


def parts(shards: Sequence[Shard], index: int, first: int, stop: int) -> list[Excerpt]:
    """Return views of the parts of one channel's positions that these shards hold. There is at least one."""
    views = [
        Excerpt(one.samples[max(first - one.origin, 0) : max(stop - one.origin, 0)], max(first, one.origin))
        for one in (shard[index] for shard in shards)
    ]
    return [view for view in views if len(view.samples)] or [Excerpt(views[0].samples, stop)]
