"""The ingest actors: as few as the gateways need, on the nodes where those are to be read."""

import itertools
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import ray

from lzn.actors.fleet import Gateway, Work
from lzn.actors.ingest_actor import Answer, IngestActor, Orders
from lzn.actors.nodes import cores_by_node, node_at, this_node
from lzn.actors.supervised import ActorDied, Supervised
from lzn.actors.worker_pool import Worker
from lzn.pipeline.receiver.lockstep import reading_limits_s
from lzn.pipeline.records import Batch, Gap

from .ingest_task import IngestTask

# An actor's Python runs on one core, which serves about so many channels. A gateway counts for 2 to 16 of them.
_CHANNELS_AN_ACTOR, _LEAST_CHANNELS, _MOST_CHANNELS = 64, 2, 16
_WAIT_S = 0.5  # for news
_AHEAD_S = 30.0  # by which one replay may lead another, so that its samples are still kept when the other's come
_PHASE_STEP = 0.382  # however many actors there are, their shards come at well spread moments
_numbers = itertools.count(1)
log = logging.getLogger("lzn")


def _weight(gateway: Gateway) -> int:
    """Return a gateway's share of an actor. A radio's driver can crash its process, so it gets a whole one."""
    if gateway.source and gateway.source.kind == "soapy":
        return _CHANNELS_AN_ACTOR
    return min(max(len(gateway.plan.channels), _LEAST_CHANNELS), _MOST_CHANNELS)


class _Host:
    """This is one ingest actor, and the tasks in it."""

    def __init__(self, node_id: str, shard_s: float) -> None:
        self.node_id = node_id
        number = next(_numbers)
        self.name = f"ingest {number}"
        self.actor = Supervised(IngestActor, node_id, self.name, shard_s, number * _PHASE_STEP % 1)
        self.tasks = list[IngestTask]()
        self.workers: Sequence[Worker] | None = None  # that it was last told of
        self.busy: frozenset[str] = frozenset()

    @property
    def load(self) -> int:
        return sum(_weight(task.gateway) for task in self.tasks)

    def close(self) -> None:
        self.actor.close()
        for worker in self.workers or ():
            worker.frame.forget.remote(self.name)
        self.workers = None
        self.busy = frozenset()


class IngestPool:
    def __init__(self, shard_s: float) -> None:
        self._shard_s = shard_s
        self.tasks: list[IngestTask] = []
        self.work: Work = defaultdict(float)
        self._hosts: list[_Host] = []
        self._unplaced: list[IngestTask] = []

    def add(self, task: IngestTask) -> IngestTask:
        self.tasks.append(task)
        self._unplaced.append(task)
        return task

    def remove(self, task: IngestTask) -> list[Gap]:
        """Return what it had not decoded. An actor lives until its last task goes, since it owns their samples."""
        for tasks in (self.tasks, self._unplaced, *(host.tasks for host in self._hosts)):
            if task in tasks:
                tasks.remove(task)
        for host in [host for host in self._hosts if not host.tasks]:
            host.close()
            self._hosts.remove(host)
        return task.close()

    def ask(self, workers: Sequence[Worker], hold_replays: bool) -> None:
        """Give each free actor its orders. One that reads callers answers sooner, to be given their next samples."""
        for task in self.tasks:
            task.finished |= task.stopping and task.number is None
        self._unplaced = [task for task in self._unplaced if not (task.finished or self._place(task))]
        reading = [task for task in self.tasks if not task.finished]
        reached_s = {task: (task.status.decoded_until_ns or 0) / 1e9 for task in reading if task.replaying}
        limits_s = dict.fromkeys(reached_s, 0.0) if hold_replays else reading_limits_s(reached_s, _AHEAD_S)
        for host in self._hosts:
            own = [task for task in host.tasks if not task.finished]
            if own and host.actor.can_be_asked():
                known = host.workers is not None and [w.name for w in workers] == [w.name for w in host.workers]
                orders = Orders(
                    workers=None if known else workers,
                    busy_elsewhere=frozenset[str]().union(*(other.busy for other in self._hosts if other is not host)),
                    n_on_node=sum(len(other.tasks) for other in self._hosts if other.node_id == host.node_id),
                    n_gateways=len(reading),
                    wait_s=_WAIT_S if all(task.gateway.source for task in own) else self._shard_s,
                )
                for task in own:
                    task.add_to(orders, limits_s.get(task, math.inf))
                host.actor.ask("exchange", orders)
                host.workers = workers

    def hear(self, wait_s: float, may_refuse: bool) -> Batch:
        """Take the answers that come within this time. With `may_refuse`, a source that will not open is an error."""
        batch = Batch()
        asked = {host.actor.asked: host for host in self._hosts if host.actor.asked is not None}
        if not asked:
            time.sleep(min(wait_s, 0.1))
        elif answered := ray.wait(list(asked), timeout=wait_s)[0]:
            for one in ray.wait(list(asked), num_returns=len(asked), timeout=0)[0] if len(asked) > 1 else answered:
                batch += self._take(asked[one], may_refuse)
        return batch

    def _take(self, host: _Host, may_refuse: bool) -> Batch:
        batch = Batch()
        reading = [task for task in host.tasks if not task.finished]
        try:
            answer: Answer = host.actor.answer()
        except ActorDied as death:
            self._repair(host, reading, death)
            return batch
        for level, message in answer.messages:
            log.log(level, message)
        for key, amount in answer.work.items():
            self.work[key] += amount
        for task in reading:
            task.is_full = task.number in answer.full
            if task.number in answer.reports:
                batch += task.hear(answer.reports[task.number], may_refuse)
        host.busy = answer.busy
        return batch

    def _repair(self, host: _Host, reading: Sequence[IngestTask], death: ActorDied) -> None:
        log.warning(f"{', '.join(dict.fromkeys(one.gateway.name for one in reading))}: the ingest actor {death}")
        host.close()
        for task in reading:
            task.note_death()
        if host.node_id not in cores_by_node():
            self._hosts.remove(host)
            self._unplaced += reading

    def _place(self, task: IngestTask) -> bool:
        """Put a task in an ingest actor that has room. Return False if its node is away."""
        gateway = task.gateway
        node_id = node_at(gateway.node) if gateway.node else this_node() if gateway.source else self._emptiest_node()
        if node_id is None:
            return False
        roomy: Iterable[_Host] = (one for one in self._hosts if one.load + _weight(gateway) <= _CHANNELS_AN_ACTOR)
        load = sum(_weight(one.gateway) for one in self.tasks)
        even_share = load / math.ceil(load / _CHANNELS_AN_ACTOR)
        host = next((one for one in roomy if one.node_id == node_id and one.load < even_share), None)
        host = host or _Host(node_id, self._shard_s)
        self._hosts += [host] * (not host.tasks)
        host.tasks.append(task)
        return True

    def _emptiest_node(self) -> str:
        """Return the node with the least load for each core.

        A gateway that dials in can be read anywhere, since its samples come packed with the orders.
        """
        loads = Counter[str]()
        cores = {node: count for node, count in cores_by_node().items() if count}
        for host in self._hosts:
            loads[host.node_id] += host.load
        return min(cores, key=lambda node: (loads[node] / cores[node], node != this_node()), default=this_node())
