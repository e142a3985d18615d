"""The actor that synchronises, decodes and cancels. It keeps each of its routes' recent samples and candidates."""

import time

from lzn.pipeline.receiver.local import schedule
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch
from lzn.pipeline.schedule.scheduler import Scheduler
from lzn.pipeline.schedule.two_passes import make_scheduler

from .engine.routes import Done, Found, Job, Request, Shard, WorkerError, carry_out, parts
from .process_tuning import reuse_freed_memory


class FrameActor:
    def __init__(self) -> None:
        reuse_freed_memory()
        self._routes: dict[tuple[str, str], list[Scheduler]] = {}

    def ready(self) -> None:
        warm_up()

    def forget(self, owner: str, route: str | None = None) -> None:
        """Drop one route that has ended or moved away, or all the routes that a dead ingest actor left."""
        self._routes = {
            key: kept for key, kept in self._routes.items() if key[0] != owner or route not in (None, key[1])
        }

    def schedule_each(
        self, jobs: list[Job], found: list[Found | WorkerError], *bundles: list[Shard]
    ) -> list[Done | WorkerError]:
        return [
            own if isinstance(own, WorkerError) else carry_out(self.schedule, job, bundles, own)
            for job, own in zip(jobs, found, strict=True)
        ]

    def schedule(self, request: Request, found: Found, *shards: Shard) -> Done:
        began_s = time.process_time()
        key = (request.owner, request.route)
        batch = Batch()
        if request.opens:
            places = zip(request.channels, request.ratios, request.firsts, strict=True)
            self._routes[key] = [make_scheduler(*place, request.keep_excerpts) for place in places]
        schedulers = self._routes[key]
        finished = True
        attempts = -sum(scheduler.attempts for scheduler in schedulers)
        for index, (scheduler, ratio) in enumerate(zip(schedulers, request.ratios, strict=True)):
            if not scheduler.has_finished(request.span_stop * ratio):
                own = parts(shards, index, request.firsts[index], request.stops[index])
                for part in own:
                    hypotheses = found.hypotheses[index] if part is own[0] else []
                    last = request.last and part is own[-1]
                    batch += schedule(scheduler, part.samples, hypotheses, last, request.skip_retries)
                finished &= request.last or scheduler.has_finished(request.span_stop * ratio)
        attempts += sum(scheduler.attempts for scheduler in schedulers)
        needed = None if finished else [scheduler.oldest_needed for scheduler in schedulers]
        return Done(batch, needed, attempts, found.cpu_s, time.process_time() - began_s)
