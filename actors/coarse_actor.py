"""The actor that searches for preambles."""

from lzn.pipeline.coarse_sync.scanner import Scanner
from lzn.pipeline.receiver.local import search
from lzn.pipeline.records import Channel, Hypothesis
from lzn.pipeline.schedule.methods import make_scanner

from .routes import Request, RouteKeeper, Shard


class CoarseActor(RouteKeeper):
    def search(self, request: Request, shard: Shard) -> list[list[Hypothesis]]:
        if request.setup:
            self._routes[request.gateway, request.route] = [
                (make_scanner(channel, at), channel) for channel, _, at in request.setup
            ]
        scanners: list[tuple[Scanner, Channel]] = self._state(request)
        return [search(*scanner, stream, request.last) for scanner, stream in zip(scanners, shard, strict=True)]
