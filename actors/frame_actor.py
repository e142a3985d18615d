"""The actor that synchronises, decodes and cancels."""

import math

from lzn.pipeline.receiver.local import schedule
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch, Hypothesis
from lzn.pipeline.schedule.scheduler import Scheduler

from .routes import Request, RouteKeeper, Shard

_STEP_SAMPLES = 1 << 14  # a span that is nearly finished goes on by about a tick at a time


class FrameActor(RouteKeeper):
    def ready(self) -> None:
        warm_up()  # which also fills this node's cache for its coarse actor

    def schedule(self, request: Request, shard: Shard, found: list[list[Hypothesis]]) -> tuple[Batch, list[int] | None]:
        """What these yield, and for each channel the position from which another actor could take over.

        That is None once the frames before the request's `stop` are all reported.
        """
        if request.setup:
            self._routes[request.gateway, request.route] = [
                Scheduler(*place, request.keep_excerpts) for place in request.setup
            ]
        schedulers: list[Scheduler] = self._state(request)
        if request.stop == math.inf:
            batch = schedule(schedulers, shard, found, request.last, request.skip_retries)
            return batch, [scheduler.oldest_needed for scheduler in schedulers]
        (scheduler,), (stream,), batch = schedulers, shard, Batch()
        for first in range(0, len(stream) + 1, _STEP_SAMPLES):
            if scheduler.has_finished(request.stop):
                return batch, None
            part, last = stream[first : first + _STEP_SAMPLES], request.last and first + _STEP_SAMPLES > len(stream)
            batch += schedule(schedulers, [part], [[]] if first else found, last, request.skip_retries)
        return batch, None if request.last else [scheduler.oldest_needed]
