"""The coarse and frame actors: a pair for each core of the cluster, replaced when they die."""

import itertools
import logging
from dataclasses import dataclass
from typing import Any

from .coarse_actor import CoarseActor
from .frame_actor import FrameActor
from .nodes import cores_by_node
from .supervised import ActorDied, Supervised

log = logging.getLogger("lzn")
#: A node, and the number of one of its cores.
Core = tuple[str, int]


@dataclass(frozen=True, slots=True)
class Worker:
    """A worker is a coarse actor and a frame actor that share a core.

    One that replaces a dead worker has another name and the same core, so that no other route has to move.
    """

    name: str
    coarse: Any
    frame: Any
    core: Core


@dataclass(slots=True)
class _Pair:
    actors: tuple[Supervised, Supervised]
    worker: Worker | None = None  # None while either actor is dead
    has_answered: tuple[bool, ...] = (False, False)  # each actor, or an earlier one in its place


def _cores(limit: int | None) -> list[Core]:
    """Return the cluster's cores, taking the nodes in turn."""
    by_node = [[(node, core) for core in range(cores)] for node, cores in sorted(cores_by_node().items())]
    return list(filter(None, itertools.chain(*itertools.zip_longest(*by_node))))[:limit]


class Pool:
    def __init__(self, limit: int | None) -> None:
        self._limit = limit
        self._names = itertools.count(1)
        self._pairs: dict[Core, _Pair] = {}

    @property
    def workers(self) -> list[Worker]:
        """Return the workers that have loaded their kernels, or that replace one which had."""
        return [pair.worker for pair in self._pairs.values() if pair.worker and all(pair.has_answered)]

    @property
    def all_ready(self) -> bool:
        return all(all(pair.has_answered) for pair in self._pairs.values())

    def maintain(self) -> None:
        """Follow the cluster's nodes, and replace dead actors."""
        wanted = _cores(self._limit)
        for core in self._pairs.keys() - wanted:
            for actor in self._pairs.pop(core).actors:
                actor.close()
        for core in wanted:
            if core not in self._pairs:
                self._pairs[core] = _Pair((Supervised(CoarseActor, core[0]), Supervised(FrameActor, core[0])))
            pair = self._pairs[core]
            pair.has_answered = tuple(
                self._ping(actor, pair) or before for actor, before in zip(pair.actors, pair.has_answered, strict=True)
            )
            coarse, frame = (actor.handle for actor in pair.actors)
            if pair.worker is None and coarse is not None and frame is not None:
                pair.worker = Worker(str(next(self._names)), coarse, frame, core)

    @staticmethod
    def _ping(actor: Supervised, pair: _Pair) -> bool:
        """Return whether it has answered the last one."""
        try:
            answered = actor.has_answered() and actor.answer() is None
        except ActorDied as death:
            log.warning(f"a coarse or frame actor {death}, and its work is taken up again")
            answered = False
            pair.worker = None
        if actor.can_be_asked():
            actor.ask("ready")
        return answered
