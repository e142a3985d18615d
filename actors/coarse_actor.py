"""The actor that searches for preambles. A request holds all that its search needs, so any can search any shard."""

import time
from typing import NamedTuple

from lzn.pipeline.coarse_sync.scanner import Scanner, context_samples
from lzn.pipeline.receiver.local import search, search_shard
from lzn.pipeline.records import Channel, silence
from lzn.pipeline.schedule.methods import make_scanner

from .engine.routes import Found, Job, Request, Shard, WorkerError, carry_out, parts
from .process_tuning import reuse_freed_memory

_CACHED_S = 60.0  # much longer than a route relies on it


class _Cached(NamedTuple):
    scanners: list[Scanner]  # by channel
    stops: list[int]
    expires_s: float


class CoarseActor:
    """A live shard is shorter than its context, so scanners are cached for the next shard. That changes no result."""

    def __init__(self) -> None:
        reuse_freed_memory()
        self._cache: dict[str, _Cached] = {}  # by route
        search(make_scanner(Channel(), 0), silence(1 << 17, 1), True)  # loads the kernels before any samples wait

    def ready(self) -> None:
        """Answer once the actor has started."""

    def search_each(self, jobs: list[Job], *bundles: list[Shard]) -> list[Found | WorkerError]:
        return [carry_out(self.search, job, bundles) for job in jobs]

    def search(self, request: Request, *shards: Shard) -> Found:
        began_s = time.process_time()
        now_s = time.monotonic()
        found = []
        scanners = []
        self._cache = {route: cached for route, cached in self._cache.items() if cached.expires_s > now_s}
        cached = self._cache.pop(request.route, None)
        for index, (channel, first, stop) in enumerate(
            zip(request.channels, request.firsts, request.stops, strict=True)
        ):
            if cached and cached.stops[index] == first:
                excerpts = parts(shards, index, first, stop)
                scanners.append(cached.scanners[index])
            else:
                excerpts = parts(shards, index, first - context_samples(max(channel.sfs)), stop)
                scanners.append(make_scanner(channel, excerpts[0].origin, first))
            found.append(search_shard(scanners[-1], excerpts, first, request.last))
        if not request.last:
            self._cache[request.route] = _Cached(scanners, request.stops, now_s + _CACHED_S)
        return Found(found, time.process_time() - began_s)
