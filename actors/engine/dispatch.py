"""What all the routes of one process share: the workers, which of them each route is on, and what they have done."""

import itertools
import math
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from typing import Protocol

from lzn.actors.fleet import Work
from lzn.actors.worker_pool import Core, Worker

from .batcher import CallBatcher
from .rounds import Rounds
from .routes import Done

_ROUTES_A_WORKER = 2  # enough to even out the load
_RETRY_S = 0.3
_LONGEST_WAIT_S = 1.0  # after which a route looks whether it has been moved


class Load(Protocol):
    """This is all that the dispatch needs to know of a route."""

    @property
    def is_busy(self) -> bool: ...


@dataclass(slots=True)
class Dispatch:
    """This assigns one process's routes to workers. Any thread may use it.

    Its owner calls `follow` when the pool changes, at the latest when `repair` is called.
    """

    owner: str  # the name by which the workers know these routes
    workers: Sequence[Worker]
    keep_excerpts: bool
    shard_bytes: int = 1 << 24  # at most: of the input, or over all channels
    backlog_bytes: int = 1 << 28  # that one stream may hold in the object store for idle workers to take
    n_gateways: int = 1
    in_order: bool = False  # whether frames wait for the earlier ones of other routes
    repair: Callable[[], None] = lambda: None
    busy_elsewhere: frozenset[str] = frozenset()  # the workers that other processes keep busy
    batcher: CallBatcher = field(default_factory=CallBatcher)
    deals: Iterator[int] = field(default_factory=itertools.count)  # of a backlog's shards to the coarse actors
    _work: Work = field(default_factory=lambda: defaultdict(float))
    _assignments: dict[Load, Worker | None] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def rounds(self) -> Rounds:
        return self.batcher.rounds

    def n_routes(self, n_channels: int) -> int:
        """Return how many routes a new stream gets. Each has its cost, so the streams of a fleet have fewer."""
        n_workers = max(len(self.workers), 1)
        return min(n_channels, n_workers, math.ceil(_ROUTES_A_WORKER * n_workers / self.n_gateways))

    def shard_samples(self, antennas: int, ratios: Iterable[float]) -> float:
        """Return how many of the input's samples a shard may hold, of channels with these ratios."""
        return self.shard_bytes / (8 * antennas * max(sum(ratios), 1))

    def assign(self, route: Load, worker: Worker | None = None) -> None:
        """Put a new route on this worker, or on the one that has the fewest."""
        with self._lock:
            self._assignments[route] = worker if worker in self.workers else self._emptiest()

    def unassign(self, route: Load) -> None:
        with self._lock:
            self._assignments.pop(route, None)

    def worker_of(self, route: Load) -> Worker | None:
        return self._assignments.get(route)

    def follow(self, workers: Sequence[Worker]) -> None:
        """Move the routes of workers that have gone, and give each new worker its share. No other route moves."""
        with self._lock:
            known = {worker.core for worker in self.workers}
            self.workers = workers
            by_core = {worker.core: worker for worker in workers}
            self._assignments = {
                route: worker and by_core.get(worker.core) for route, worker in self._assignments.items()
            }
            for route in [route for route, worker in self._assignments.items() if worker is None]:
                self._assignments[route] = self._emptiest()
            while (emptiest := self._emptiest()) and emptiest.core not in known:
                counts = self._counts()
                fullest = max(counts, key=counts.__getitem__, default=emptiest.core)
                if counts[fullest] <= counts[emptiest.core] + 1:
                    break
                self._assignments[next(r for r, w in self._assignments.items() if w and w.core == fullest)] = emptiest

    def busy(self) -> frozenset[str]:
        return frozenset(worker.name for route, worker in list(self._assignments.items()) if worker and route.is_busy)

    def idle_worker(self) -> Worker | None:
        busy = self.busy() | self.busy_elsewhere
        return next((worker for worker in self.workers if worker.name not in busy), None)

    def count(self, worker: Worker, **amounts: float) -> None:
        with self._lock:
            for kind, amount in amounts.items():
                self._work[worker.name, kind] += amount

    def take_work(self) -> Work:
        """Return what the workers have done since the last call."""
        with self._lock:
            work, self._work = self._work, defaultdict(float)
        return work

    def wait_for_any(self, results: Sequence[futures.Future[Done]]) -> None:
        self.rounds.step_aside()
        futures.wait(results, _LONGEST_WAIT_S, futures.FIRST_COMPLETED)

    def wait_for_the_pool(self) -> None:
        self.rounds.step_aside()
        time.sleep(_RETRY_S)
        self.repair()

    def _counts(self) -> Counter[Core]:
        return Counter(worker.core for worker in self._assignments.values() if worker)

    def _emptiest(self) -> Worker | None:
        """Return the worker with the fewest routes.

        Each owner breaks ties in its own way, so that they do not all begin with the same worker.
        """
        counts = self._counts()
        return min(self.workers, key=lambda one: (counts[one.core], hash((self.owner, one.core))), default=None)
