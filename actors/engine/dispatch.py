"""What the routes of one gateway share: the workers, and what each has done for them."""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from lzn.actors.fleet import Work
from lzn.actors.worker_pool import Worker

_ROUTES_A_WORKER = 2  # enough to even out the load
_RETRY_S = 0.3


class Load(Protocol):
    """A route, as far as it keeps a worker busy."""

    slot: int

    @property
    def is_busy(self) -> bool: ...


@dataclass(slots=True)
class Dispatch:
    """Its owner keeps `workers` and `busy_elsewhere` current, at the latest when `mend` is called."""

    gateway: str
    index: int  # of the gateway, which spreads gateways over the workers
    workers: Sequence[Worker]
    keep_excerpts: bool
    shard_bytes: int = 1 << 24  # at most: of the input, or over all channels
    backlog_bytes: int = 1 << 28  # that one stream may hold in the object store for idle workers to take
    n_gateways: int = 1
    in_order: bool = False  # whether frames wait for the earlier ones of other routes
    mend: Callable[[], None] = lambda: None
    busy_elsewhere: frozenset[str] = frozenset()  # the workers that other gateways keep busy
    routes: list[Load] = field(default_factory=list)
    work: Work = field(default_factory=lambda: defaultdict(float))
    turns: Iterator[int] = field(default_factory=itertools.count)
    routes_opened: int = 0

    def slots(self, n_channels: int) -> range:
        """A place among the workers for each route of a new stream. Every route costs calls, so a fleet has fewer."""
        n_workers = max(len(self.workers), 1)
        count = min(n_channels, n_workers, math.ceil(_ROUTES_A_WORKER * n_workers / self.n_gateways))
        first, self.routes_opened = self.index * count + self.routes_opened, self.routes_opened + count
        return range(first, first + count)

    def busy(self) -> frozenset[str]:
        workers = self.workers
        return frozenset(
            workers[route.slot % len(workers)].name for route in list(self.routes) if workers and route.is_busy
        )

    def idle_slot(self) -> int | None:
        busy = self.busy() | self.busy_elsewhere
        return next((slot for slot, worker in enumerate(self.workers) if worker.name not in busy), None)

    def wait_for_the_pool(self) -> None:
        time.sleep(_RETRY_S)
        self.mend()
