"""What the coarse and frame actors are sent. Each keeps the state of the routes that it serves.

A *route* is some channels of one unbroken run of a stream. A *shard* is their next samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lzn.pipeline.records import Channel, Samples

from .process_tuning import reuse_freed_memory

#: For each channel of a route: what to look for, its ratio to the input, and its first position.
RouteSetup = Sequence[tuple[Channel, float, int]]
#: By channel.
Shard = list[Samples]


@dataclass(frozen=True, slots=True)
class Request:
    gateway: str
    route: str
    setup: RouteSetup | None  # only with a route's first shard
    last: bool
    skip_retries: bool
    keep_excerpts: bool
    stop: float = math.inf  # another worker has the frames that begin from this position on


class RouteKeeper:
    def __init__(self) -> None:
        reuse_freed_memory()
        self._routes: dict[tuple[str, str], list] = {}

    def ready(self) -> None:
        """Answers once this actor can work."""

    def forget(self, gateway: str, route: str | None = None) -> None:
        """One route that has moved away, or all that a dead ingest actor left."""
        self._routes = {
            key: kept for key, kept in self._routes.items() if key[0] != gateway or route not in (None, key[1])
        }

    def _state(self, request: Request) -> list:
        key = request.gateway, request.route
        return self._routes.pop(key) if request.last else self._routes[key]
