"""The actor that searches for preambles. It keeps no state, so any can search any shard."""

import time

from lzn.pipeline.coarse_sync.scanner import context_samples
from lzn.pipeline.receiver.local import search_shard

from .engine.routes import Found, Request, Shard, parts
from .process_tuning import reuse_freed_memory


class CoarseActor:
    def ready(self) -> None:
        reuse_freed_memory()

    def search(self, request: Request, *shards: Shard) -> Found:
        began_s, found = time.process_time(), []
        for index, (channel, first, stop) in enumerate(
            zip(request.channels, request.firsts, request.stops, strict=True)
        ):
            excerpts = parts(shards, index, first - context_samples(max(channel.sfs)), stop)
            found.append(search_shard(channel, excerpts, first, request.last))
        return Found(found, time.process_time() - began_s)
