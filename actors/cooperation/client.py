"""Carry the gateways' updates to the cooperation actor, and its frames back, without ever waiting for it."""

import logging
import time
from collections import Counter
from dataclasses import replace

from lzn.actors.fleet import Fleet
from lzn.actors.ray_session import store_bytes
from lzn.actors.supervised import ActorDied, Supervised
from lzn.pipeline.records import Reception, Request, SampleRef, StreamUpdate

from .cooperation_actor import CooperationActor

_EVERY_S = 0.4
# Shares of the object store: for its history, and for what waits while it works.
_HISTORY_SHARE, _BEHIND_SHARE, _WAITING_SHARE = 0.4, 0.06, 0.2
_MOST_WAITING = 20_000  # updates
_WARNINGS = {
    "behind": "combining gateways has fallen behind, and skips some samples: add cores",
    "history": "combining gateways has too little memory for their recent samples: add memory, or run several services",
    "overload": "combining gateways gives up some frames in a pile-up",
}
log = logging.getLogger("lzn")


def _size_bytes(updates: list[StreamUpdate]) -> int:
    return sum(clue.size_bytes for update in updates for clue in update.clues if isinstance(clue, SampleRef))


class CooperationClient:
    def __init__(self, fleet: Fleet) -> None:
        self._store_bytes = store_bytes()
        self._is_wanted = fleet.combining
        names = [gateway.name for gateway in fleet.gateways]
        most_bytes = int(_HISTORY_SHARE * self._store_bytes)
        self._actor = Supervised(CooperationActor, None, fleet.uncertainty_s, names, most_bytes)
        self._waiting: list[StreamUpdate] = []
        self._waiting_bytes = 0
        self._asked_s = 0.0
        self.pace_s = 0.0  # at which gateways that decode for themselves send their updates
        self.gone: list[str] = []  # gateways that have left, of which the actor is yet to be told
        self.requests: list[Request] = []  # for gateways that decode for themselves, until they are passed on
        self.neighbours: set[str] = set()  # the gateways that can help another
        self.given_up = Counter[str]()  # by cause: updates, intervals of samples or leads

    @property
    def behind(self) -> bool:
        """Tell whether sources that can wait should."""
        return self._waiting_bytes > _BEHIND_SHARE * self._store_bytes

    def exchange(self, updates: list[StreamUpdate], at_once: bool = False) -> list[Reception]:
        """Return whatever frames have come back."""
        self._waiting += updates
        self._waiting_bytes += _size_bytes(updates)
        self._is_wanted |= bool(updates)
        if self._waiting_bytes > _WAITING_SHARE * self._store_bytes or len(self._waiting) > _MOST_WAITING:
            self._count(Counter(behind=sum(bool(update.clues) for update in self._waiting)))
            self._waiting = [replace(update, clues=[]) for update in self._waiting[-_MOST_WAITING // 2 :]]
            self._waiting_bytes = 0
        found = self._answer() if self._actor.has_answered() else []
        due = self._waiting if at_once else time.monotonic() > self._asked_s + _EVERY_S
        if due and self._is_wanted and self._actor.can_be_asked():
            self._actor.ask("add", self._waiting, self.gone, self.pace_s)
            self._waiting = []
            self._waiting_bytes = 0
            self.gone = []
            self._asked_s = time.monotonic()
        return found

    def finish(self, deadline_s: float) -> list[Reception]:
        found = self.exchange([], at_once=True)
        while self._actor.asked is not None and time.monotonic() < deadline_s:
            time.sleep(0.02)
            found += self.exchange([], at_once=True)
        return found

    def _answer(self) -> list[Reception]:
        try:
            found, requests, self.neighbours, given_up = self._actor.answer()
        except ActorDied as death:
            log.warning(f"the cooperation actor {death}, and learns the gateways' clocks again")
            return []
        self.requests += requests
        self._count(given_up)
        return found

    def _count(self, given_up: Counter[str]) -> None:
        for cause in (+given_up).keys() - self.given_up.keys():
            log.warning(_WARNINGS[cause])
        self.given_up += given_up
