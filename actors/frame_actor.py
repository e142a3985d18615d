"""The actor that synchronises, decodes and cancels."""

from lzn.pipeline.receiver.local import schedule
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch, Hypothesis
from lzn.pipeline.schedule.scheduler import Scheduler

from .routes import Request, RouteKeeper, Shard


class FrameActor(RouteKeeper):
    def ready(self) -> None:
        warm_up()  # which also fills this node's cache for its coarse actor

    def schedule(self, request: Request, shard: Shard, found: list[list[Hypothesis]]) -> tuple[Batch, list[int]]:
        """What these yield, and for each channel the position from which another actor could take over."""
        if request.setup:
            self._routes[request.gateway, request.route] = [
                Scheduler(*place, request.keep_excerpts) for place in request.setup
            ]
        schedulers: list[Scheduler] = self._state(request)
        batch = schedule(schedulers, shard, found, request.last, request.skip_retries)
        return batch, [scheduler.oldest_needed for scheduler in schedulers]
