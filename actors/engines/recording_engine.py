"""Decode one long recording on many cores, by giving each a span of it.

An actor starts a little before its span and reads past the end until its last frames are
finished, and any that lay under them. A dead actor's span starts again on a new one. Frames that two actors find
are dropped as duplicates.
"""

import contextlib
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lzn.actors.process_tuning import reuse_freed_memory
from lzn.actors.ray_session import ray_session, start_actor
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch, Channel, ClusterError, InputError, Samples

_SHARD_SAMPLES = 1 << 22  # for each call, which is what Ray charges for
_SPAN_SAMPLES, _SPAN_LEADS = 1 << 25, 8  # a span is the longer of these
_LEAD_SYMBOLS = 40  # of the slowest SF
_QUEUED_BYTES = 1 << 30
_MOST_DEATHS = 3  # on one span, before its samples are taken to be the cause
log = logging.getLogger("lzn")


class SpanActor:
    def __init__(self) -> None:
        reuse_freed_memory()
        self._receivers: dict[int, tuple[Receiver, int]] = {}

    def ready(self) -> None:
        warm_up()

    def open(self, span: int, stop: int, *arguments: Any) -> None:
        self._receivers[span] = Receiver(*arguments), stop

    def push(self, span: int, shard: list[Samples], skip: int, last: bool) -> tuple[Batch, bool]:
        """What these yield after their first `skip` samples, and whether the span is complete."""
        batch = Batch()
        for chunk in shard if span in self._receivers else ():
            receiver, stop = self._receivers[span]
            batch += receiver.push(np.asarray(chunk[skip:]))
            skip = max(skip - len(chunk), 0)
            if receiver.has_finished(stop):
                del self._receivers[span]
                break
        if last and span in self._receivers:
            batch += self._receivers.pop(span)[0].finish()
        return batch, span not in self._receivers


@dataclass(slots=True, eq=False)
class _Span:
    number: int
    actor: Any
    first: int  # the position that it reads from
    stop: int
    sent: list[tuple[Any, int, bool]] = field(default_factory=list)  # kept, in case its actor dies
    deaths: int = 0
    flying: deque[Any] = field(default_factory=deque)
    batch: Batch = field(default_factory=Batch)
    complete: bool = False


class SpanReceiver:
    """It also takes `Packed` samples, and leaves converting them to the actors."""

    def __init__(
        self,
        actors: Iterator[tuple[int, Any]],
        n_actors: int,
        keep_excerpts: bool,
        rate_hz: float,
        channels: Sequence[Channel],
        start_sample: int,
    ) -> None:
        self._actors, self._setup, self._keep_excerpts = actors, (rate_hz, channels), keep_excerpts
        self._lead = round(_LEAD_SYMBOLS * rate_hz * max((1 << max(c.sfs)) / c.bandwidth_hz for c in channels))
        self._length = max(_SPAN_SAMPLES, _SPAN_LEADS * self._lead)
        self._most_flying = min(n_actors * self._length, _QUEUED_BYTES // 8) // _SHARD_SAMPLES
        self._position = self._next_span = start_sample
        self._spans: deque[_Span] = deque()
        self._gathered: list[Samples] = []
        self._successors: dict[Any, Any] = {}  # of dead actors

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        self._gathered.append(samples)
        if sum(map(len, self._gathered)) < _SHARD_SAMPLES:
            return Batch()
        self._send(last=False)
        return self._collect(self._most_flying)

    def finish(self) -> Batch:
        self._send(last=True)
        return self._collect(0)

    def _send(self, last: bool) -> None:
        import ray

        count = sum(map(len, self._gathered))
        if self._position + count > self._next_span - self._lead:
            first, self._next_span = max(self._next_span - self._lead, self._position), self._next_span + self._length
            self._spans.append(_Span(*next(self._actors), first, self._next_span))
            self._open(self._spans[-1])
        shard = ray.put(self._gathered)
        for span in self._spans:
            if not span.complete:
                span.sent.append((shard, max(span.first - self._position, 0), last))
                span.flying.append(span.actor.push.remote(span.number, *span.sent[-1]))
        self._position, self._gathered = self._position + count, []

    def _open(self, span: _Span) -> None:
        while span.actor in self._successors:
            span.actor = self._successors[span.actor]
        span.actor.open.remote(span.number, span.stop, *self._setup, span.first, self._keep_excerpts)
        span.flying = deque(span.actor.push.remote(span.number, *call) for call in span.sent)

    def _recover(self, span: _Span) -> None:
        span.deaths += 1
        if span.deaths > _MOST_DEATHS:
            raise ClusterError("Ray actors keep dying while decoding: check the cluster's memory, and run it again")
        if span.actor not in self._successors:
            log.warning("an actor has died; a new one takes up its work")
            self._successors[span.actor] = start_actor(SpanActor, None)
        self._open(span)

    def _collect(self, most_flying: int) -> Batch:
        import ray

        while heads := {span.flying[0]: span for span in self._spans if span.flying}:
            waiting = max(len(span.flying) for span in self._spans) > most_flying
            done = ray.wait(list(heads), timeout=None if waiting else 0)[0]
            if not done:
                break
            span = heads[done[0]]
            try:
                batch, span.complete = ray.get(span.flying.popleft())
            except ray.exceptions.RayActorError:
                self._recover(span)
                continue
            span.batch += batch
            if span.complete:
                span.flying.clear()
                span.sent.clear()
        ready = Batch()
        while self._spans:  # in order of time
            ready += self._spans[0].batch
            self._spans[0].batch = Batch()
            if not self._spans[0].complete:
                break
            self._spans.popleft()
        return ready


@contextlib.contextmanager
def span_engine(address: str, workers: int | None, keep_excerpts: bool) -> Iterator[Callable[..., SpanReceiver]]:
    """A maker of receivers for a GatewayStream."""
    with ray_session(address):
        import ray

        from lzn.actors.worker_pool import worker_slots

        nodes = [node for node, _ in worker_slots(None)]
        if not nodes:
            raise InputError("the cluster has no cores: start a worker node")
        actors = [
            start_actor(SpanActor, node) for node in itertools.islice(itertools.cycle(nodes), workers or len(nodes))
        ]
        warm_up()  # once, rather than in every actor on this machine at the same time
        ray.get([actor.ready.remote() for actor in actors])
        turns = enumerate(itertools.cycle(actors))
        yield lambda *arguments: SpanReceiver(turns, len(actors), keep_excerpts, *arguments)
