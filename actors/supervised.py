"""The one way in which the service keeps an actor alive."""

import contextlib
import math
import time
from typing import Any

import ray

from .nodes import start_actor

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 30.0
_HEALTHY_S = 60.0  # whatever has lived this long is started again at once


class Backoff:
    """This doubles the pause before each restart of something that keeps dying."""

    def __init__(self) -> None:
        self._pause_s = 0.0
        self._due_s = -math.inf

    @property
    def is_over(self) -> bool:
        return time.monotonic() >= self._due_s

    def note_death(self) -> str:
        """Return when the next start is due, in words for the log."""
        now_s = time.monotonic()
        longer_s = min(max(2 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
        self._pause_s = 0.0 if now_s > self._due_s + _HEALTHY_S else longer_s
        self._due_s = now_s + self._pause_s
        return f"in {self._pause_s:.0f} s" if self._pause_s else "now"


class ActorDied(Exception):
    """An actor has died. The text gives the cause, and says when the next actor starts."""


class Supervised:
    """This is an actor that is asked one thing at a time, and is never waited for.

    A dead one is replaced after a pause.
    """

    def __init__(self, kind: type, node_id: str | None, *arguments: Any) -> None:
        self.node_id = node_id
        self._start = lambda: start_actor(kind, self.node_id, *arguments)
        self._backoff = Backoff()
        self.handle: Any = None
        self.asked: Any = None  # the answer that is awaited

    def can_be_asked(self) -> bool:
        """Start the actor if that is due, and tell whether it is free."""
        if self.handle is None and self._backoff.is_over:
            self.handle = self._start()
        return self.handle is not None and self.asked is None

    def ask(self, method: str, *arguments: Any) -> None:
        self.asked = getattr(self.handle, method).remote(*arguments)

    def has_answered(self) -> bool:
        return self.asked is not None and bool(ray.wait([self.asked], timeout=0)[0])

    def answer(self) -> Any:
        """Return the answer that has come, or raise ActorDied."""
        asked, self.asked = self.asked, None
        try:
            return ray.get(asked)
        except ray.exceptions.RayError as error:
            self.close()
            cause = type(getattr(error, "cause", error)).__name__
            raise ActorDied(f"has died ({cause}); a new one starts {self._backoff.note_death()}") from None

    def close(self) -> None:
        if self.handle is not None:
            with contextlib.suppress(ray.exceptions.RayError):
                ray.kill(self.handle)
        self.handle = self.asked = None
