"""Carry the gateways' accounts to the cooperation actor, and its frames back, without ever waiting for it."""

import logging
import time
from dataclasses import replace
from typing import Any

import ray

from lzn.actors.fleet import Fleet
from lzn.actors.ray_session import start_actor, store_bytes
from lzn.pipeline.records import Account, Reception, Request, Stretch

from .cooperation_actor import CooperationActor

_EVERY_S = 0.4
# Shares of the object store: for its history, and for what waits while it works.
_HISTORY_SHARE, _BEHIND_SHARE, _WAITING_SHARE = 0.4, 0.06, 0.2
log = logging.getLogger("lzn")


def _size_bytes(accounts: list[Account]) -> int:
    return sum(clue.size_bytes for account in accounts for clue in account.clues if isinstance(clue, Stretch))


class Relay:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._store_bytes = fleet, store_bytes()
        self._actor: Any = self._start() if fleet.combining else None
        self._waiting: list[Account] = []
        self._waiting_bytes, self._asked_s = 0, 0.0
        self.asked: Any = None  # the answer that is awaited
        self.gone: list[str] = []  # gateways that have left, of which the actor is yet to be told
        self.requests: list[Request] = []  # for gateways that decode for themselves, until they are passed on
        self.neighbours: set[str] = set()  # the gateways that can help another

    @property
    def behind(self) -> bool:
        """Whether sources that can wait should."""
        return self._waiting_bytes > _BEHIND_SHARE * self._store_bytes

    def exchange(self, accounts: list[Account], at_once: bool = False) -> list[Reception]:
        """Whatever frames have come back."""
        self._waiting += accounts
        self._waiting_bytes += _size_bytes(accounts)
        if self._waiting_bytes > _WAITING_SHARE * self._store_bytes:
            log.warning("combining gateways has fallen behind, and skips some samples: add cores")
            self._waiting, self._waiting_bytes = [replace(account, clues=[]) for account in self._waiting], 0
        found = self._answer() if self.asked is not None and ray.wait([self.asked], timeout=0)[0] else []
        due = self._waiting if at_once else time.monotonic() > self._asked_s + _EVERY_S
        if self.asked is None and due and (self._waiting or self._actor is not None):
            self._actor = self._actor or self._start()
            self.asked, self._asked_s = self._actor.add.remote(self._waiting, self.gone), time.monotonic()
            self._waiting, self._waiting_bytes, self.gone = [], 0, []
        return found

    def finish(self, deadline_s: float) -> list[Reception]:
        found = self.exchange([], at_once=True)
        while self.asked is not None and time.monotonic() < deadline_s:
            ray.wait([self.asked], timeout=0.2)
            found += self.exchange([], at_once=True)
        return found

    def _start(self) -> Any:
        names, most_bytes = [gateway.name for gateway in self._fleet.gateways], int(_HISTORY_SHARE * self._store_bytes)
        return start_actor(CooperationActor, None, self._fleet.uncertainty_s, names, most_bytes)

    def _answer(self) -> list[Reception]:
        asked, self.asked = self.asked, None
        try:
            found, requests, self.neighbours = ray.get(asked)
            self.requests += requests
            return found
        except ray.exceptions.RayError as error:
            cause = type(getattr(error, "cause", error)).__name__
            log.warning(f"the cooperation actor has died ({cause}); a new one learns the gateways' clocks again")
            ray.kill(self._actor)
            self._actor = None
            return []
