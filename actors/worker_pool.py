"""The coarse and frame actors: a pair for each core of the cluster, replaced when they die."""

import itertools
import logging
from dataclasses import dataclass
from typing import Any

import ray

from .coarse_actor import CoarseActor
from .frame_actor import FrameActor
from .ray_session import cores_by_node, start_actor

log = logging.getLogger("lzn")


@dataclass(frozen=True, slots=True)
class Worker:
    name: str
    coarse: Any
    frame: Any


@dataclass(slots=True)
class _Slot:
    worker: Worker
    pings: list[Any]
    ready: bool = False
    replaces: bool = False  # a dead worker, whose routes wait for it instead of all moving twice


def worker_slots(limit: int | None) -> list[tuple[str, int]]:
    """A node and a number for each core, taking the nodes in turn."""
    by_node = [[(node, core) for core in range(cores)] for node, cores in sorted(cores_by_node().items())]
    return list(filter(None, itertools.chain(*itertools.zip_longest(*by_node))))[:limit]


class Pool:
    def __init__(self, limit: int | None) -> None:
        self._limit, self._started = limit, 0
        self._slots: dict[tuple[str, int], _Slot] = {}

    @property
    def workers(self) -> list[Worker]:
        """Those that have loaded their kernels."""
        return [
            slot.worker
            for _, slot in sorted(self._slots.items(), key=lambda item: item[0][::-1])
            if slot.ready or slot.replaces
        ]

    @property
    def all_ready(self) -> bool:
        return all(slot.ready for slot in self._slots.values())

    def tend(self) -> None:
        """Follow the cluster's nodes, and replace dead actors."""
        wanted = worker_slots(self._limit)
        for place in set(self._slots) - set(wanted):
            self._dismiss(place)
        for place in wanted:
            slot = self._slots.get(place)
            if slot is None:
                self._slots[place] = self._start(place[0])
            elif done := ray.wait(slot.pings, num_returns=2, timeout=0)[0]:
                try:
                    ray.get(done)
                except ray.exceptions.RayError:
                    log.warning("a coarse or frame actor has died; its work is taken up again")
                    self._dismiss(place)
                    self._slots[place] = self._start(place[0])
                    self._slots[place].replaces = slot.ready or slot.replaces
                    continue
                if len(done) == 2:
                    slot.ready, slot.pings = True, self._ping(slot.worker)

    def _start(self, node_id: str) -> _Slot:
        self._started += 1
        worker = Worker(str(self._started), start_actor(CoarseActor, node_id), start_actor(FrameActor, node_id))
        return _Slot(worker, self._ping(worker))

    @staticmethod
    def _ping(worker: Worker) -> list[Any]:
        return [worker.coarse.ready.remote(), worker.frame.ready.remote()]

    def _dismiss(self, place: tuple[str, int]) -> None:
        worker = self._slots.pop(place).worker
        ray.kill(worker.coarse)
        ray.kill(worker.frame)
