"""Carry the gateways' updates to the cooperation actors, and their frames back, without ever waiting for them."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field, replace

from lzn.actors.cooperation_actor import CooperationActor
from lzn.actors.fleet import Fleet
from lzn.actors.nodes import cores_by_node, store_bytes, this_node
from lzn.actors.supervised import ActorDied, Supervised
from lzn.pipeline.cooperate.groups import Groups
from lzn.pipeline.records import Reception, Request, SampleRef, StreamUpdate

_EVERY_S = 0.4
# Shares of the object store: for the histories, and for what waits while the actors work.
_HISTORY_SHARE, _BEHIND_SHARE, _WAITING_SHARE = 0.4, 0.06, 0.2
_MOST_WAITING = 20_000  # updates
_WARNINGS = {
    "behind": "combining gateways has fallen behind, and skips some samples: add cores",
    "history": "combining gateways has too little memory for their recent samples: add memory or nodes",
    "overload": "combining gateways gives up some frames in a pile-up",
}
log = logging.getLogger("lzn")


@dataclass(slots=True)
class _Group:
    """This is the actor of one group of gateways, and the updates that wait for it."""

    actor: Supervised
    waiting: list[StreamUpdate] = field(default_factory=list)
    waiting_bytes: int = 0
    asked_s: float = 0.0
    neighbours: set[str] = field(default_factory=set)


class CooperationClient:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._store_bytes = store_bytes()
        self._groups: list[_Group] = []
        self._n_nodes = 1
        self._membership = Groups()
        self.pace_s = 0.0  # at which gateways that decode for themselves send their updates
        self.requests: list[Request] = []  # for gateways that decode for themselves, until they are passed on
        self.given_up = Counter[str]()  # by cause: updates, intervals of samples or leads
        if fleet.combining:
            self._add_group()

    @property
    def behind(self) -> bool:
        """Tell whether sources that can wait should."""
        return sum(group.waiting_bytes for group in self._groups) > _BEHIND_SHARE * self._store_bytes

    def has_neighbours(self, gateway: str) -> bool:
        return any(gateway in group.neighbours for group in self._groups)

    def drop(self, gateway: str) -> None:
        """Forget one that has left the fleet."""
        if self._groups:
            self._membership.drop(gateway)

    def exchange(self, updates: list[StreamUpdate], at_once: bool = False) -> list[Reception]:
        """Return whatever frames have come back."""
        for update in updates:
            number = self._membership.group_for(update)
            while number >= len(self._groups):
                self._add_group()
            self._groups[number].waiting.append(update)
            refs = (clue for clue in update.clues if isinstance(clue, SampleRef))
            self._groups[number].waiting_bytes += sum(ref.size_bytes for ref in refs)
        found = []
        for number, group in enumerate(self._groups):
            self._shed(group)
            found += self._answer(group) if group.actor.has_answered() else []
            due = group.waiting if at_once else time.monotonic() > group.asked_s + _EVERY_S
            if due and group.actor.can_be_asked():
                most_bytes = int(_HISTORY_SHARE * self._store_bytes * min(self._n_nodes / len(self._groups), 1))
                group.actor.ask("add", group.waiting, self._membership.left.pop(number, []), self.pace_s, most_bytes)
                group.waiting = []
                group.waiting_bytes = 0
                group.asked_s = time.monotonic()
        return found

    def finish(self, deadline_s: float) -> list[Reception]:
        found = self.exchange([], at_once=True)
        while any(group.actor.asked is not None for group in self._groups) and time.monotonic() < deadline_s:
            time.sleep(0.02)
            found += self.exchange([], at_once=True)
        return found

    def _add_group(self) -> None:
        """The first runs on this node, and waits for the gateways of the config. The others take the nodes in turn."""
        nodes = list(dict.fromkeys([this_node(), *(node for node, cores in cores_by_node().items() if cores)]))
        self._n_nodes = len(nodes)
        awaited = [] if self._groups else [gateway.name for gateway in self._fleet.gateways]
        node_id = nodes[len(self._groups) % len(nodes)]
        self._groups.append(_Group(Supervised(CooperationActor, node_id, self._fleet.uncertainty_s, awaited)))

    def _shed(self, group: _Group) -> None:
        most_bytes = _WAITING_SHARE * self._store_bytes / len(self._groups)
        if group.waiting_bytes > most_bytes or len(group.waiting) > _MOST_WAITING:
            self._count(Counter(behind=sum(bool(update.clues) for update in group.waiting)))
            group.waiting = [replace(update, clues=[]) for update in group.waiting[-_MOST_WAITING // 2 :]]
            group.waiting_bytes = 0

    def _answer(self, group: _Group) -> list[Reception]:
        try:
            found, requests, group.neighbours, given_up = group.actor.answer()
        except ActorDied as death:
            log.warning(f"a cooperation actor {death}, and learns the gateways' clocks again")
            if group.actor.node_id not in cores_by_node():
                group.actor.node_id = this_node()
            return []
        self.requests += requests
        self._count(given_up)
        return found

    def _count(self, given_up: Counter[str]) -> None:
        for cause in (+given_up).keys() - self.given_up.keys():
            log.warning(_WARNINGS[cause])
        self.given_up += given_up
