"""Carry the requests of all of a process's routes to the workers.

Ray costs much the same for a small call or object as for a large one. Requests that come together therefore share one
call to each worker, and small shards share one object.
"""

import functools
import threading
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import ray

from lzn.actors.worker_pool import Worker
from lzn.pipeline.records import Ints, Samples, silence

from .rounds import Rounds
from .routes import Done, Job, Request, Shard

_BUNDLE_BYTES = 1 << 23  # it stays in memory for as long as any of its shards is needed
_LOAD_S = 2.0


class Bundle:
    """A bundle is several shards that go into the object store together, when the first of them is needed there."""

    def __init__(self, ref: Any = None) -> None:
        self._ref = ref
        self._lock = threading.Lock()
        self._shards: list[Shard] = []
        self._size_bytes = 0

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Bundle, (self._ref,)

    def add(self, shard: Shard) -> int | None:
        """Return the shard's index, or None if the bundle takes no more."""
        with self._lock:
            if self._ref is not None:
                return None
            index = len(self._shards)
            self._shards.append(shard)
            self._size_bytes += sum(excerpt.samples.nbytes for excerpt in shard)
        if self._size_bytes > _BUNDLE_BYTES:
            self.ref()
        return index

    def ref(self) -> Any:
        with self._lock:
            if self._ref is None:
                self._ref = ray.put(self._shards)
                self._shards = []
            return self._ref

    def load(self, index: int, channel: int, antennas: int) -> Samples:
        """Return one channel of one shard. It is empty if the actor or the node that had it is gone."""
        try:
            return ray.get(self.ref(), timeout=_LOAD_S)[index][channel].samples
        except ray.exceptions.RayError:
            return silence(0, antennas)


class Stored(NamedTuple):
    """This says where a shard lies, and gives each channel's positions in it."""

    bundle: Bundle
    number: int
    firsts: Ints
    stops: Ints


class _Order(NamedTuple):
    request: Request
    searcher: Worker
    worker: Worker
    searched: Sequence[Stored]
    scheduled: Sequence[Stored]
    result: Future[Done]


def _arguments(requests: Sequence[tuple[Request, Sequence[Stored]]]) -> tuple[list[Job], list[Any]]:
    bundles = list(dict.fromkeys(one.bundle for _, shards in requests for one in shards))
    jobs = [Job(request, [(bundles.index(one.bundle), one.number) for one in shards]) for request, shards in requests]
    return jobs, [bundle.ref() for bundle in bundles]


def _hand_out(results: Sequence[Future[Done]], call: Future[list[Done | Exception]]) -> None:
    for index, result in enumerate(results):
        outcome = call.exception() or call.result()[index]
        if isinstance(outcome, BaseException):
            result.set_exception(outcome)
        else:
            result.set_result(outcome)


class CallBatcher:
    """This gathers requests into calls, and shards into bundles. Any thread may use it."""

    def __init__(self) -> None:
        self.rounds = Rounds()
        self._open: dict[object, Bundle] = {}
        self._orders: list[_Order] = []
        self._lock = threading.Lock()
        self._sending = threading.Lock()
        self._storing = threading.Lock()

    def store(self, shard: Shard, destination: object) -> Stored:
        """Add a shard to a bundle.

        Only shards with one destination share a bundle, so that none travels to a node that does not need it.
        """
        with self._storing:
            while (index := (bundle := self._open.setdefault(destination, Bundle())).add(shard)) is None:
                del self._open[destination]
        return Stored(bundle, index, np.array([one.origin for one in shard]), np.array([one.end for one in shard]))

    def seal(self) -> None:
        """Put every bundle into the object store. Ray cannot do that while it is pickling one."""
        with self._storing:
            while self._open:
                self._open.popitem()[1].ref()

    def send(
        self,
        request: Request,
        searcher: Worker,
        worker: Worker,
        searched: Sequence[Stored],
        scheduled: Sequence[Stored],
    ) -> Future[Done]:
        """Queue a request for the call that follows the steps which are waiting now.

        The first worker searches the first shards, and the second decodes what it finds in the others.
        """
        order = _Order(request, searcher, worker, searched, scheduled, Future())
        with self._lock:
            self._orders.append(order)
        self.rounds.ask(self.flush)
        return order.result

    def flush(self) -> None:
        """Send all that has gathered. A route's requests reach its frame actor in order."""
        with self._sending:
            with self._lock:
                orders, self._orders = self._orders, []
            calls = defaultdict(list)
            turns = Counter[str]()
            for order in orders:
                turns[order.request.route] += 1
                calls[turns[order.request.route], order.searcher.name, order.worker.name].append(order)
            for _, together in sorted(calls.items(), key=lambda item: item[0]):
                self._call(together)

    @staticmethod
    def _call(orders: Sequence[_Order]) -> None:
        try:
            jobs, bundles = _arguments([(order.request, order.searched) for order in orders])
            found = orders[0].searcher.coarse.search_each.remote(jobs, *bundles)
            jobs, bundles = _arguments([(order.request, order.scheduled) for order in orders])
            call = orders[0].worker.frame.schedule_each.remote(jobs, found, *bundles).future()
        except Exception as error:  # raised again by each route
            (call := Future()).set_exception(error)
        call.add_done_callback(functools.partial(_hand_out, [order.result for order in orders]))
