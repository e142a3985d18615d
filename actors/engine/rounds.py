"""One thread does the short steps of many gateways, one after the other.

With a thread for each gateway, waking them and handing Python's lock around cost more than their work.
"""

import threading
from collections.abc import Callable

Step = Callable[[], None]


class Rounds:
    """This runs steps in the order in which they are asked for, and never one beside itself.

    A step that raises must have stepped aside first.
    """

    def __init__(self) -> None:
        self._asked: dict[Step, None] = {}
        self._running: set[Step] = set()
        self._changed = threading.Condition()
        self._start_leader()

    def ask(self, *steps: Step) -> None:
        """Queue those that are not queued already. Any thread may call this."""
        with self._changed:
            self._asked |= dict.fromkeys(steps)
            self._changed.notify()

    def step_aside(self) -> None:
        """Leave the other steps to a new thread. A step calls this before it waits, or does anything long."""
        if self._leader is threading.current_thread():
            self._start_leader()

    def _start_leader(self) -> None:
        self._leader = threading.Thread(target=self._lead, daemon=True)
        self._leader.start()

    def _lead(self) -> None:
        while self._leader is threading.current_thread():
            with self._changed:
                while not (step := next((one for one in self._asked if one not in self._running), None)):
                    self._changed.wait()
                del self._asked[step]
                self._running.add(step)
            step()
            with self._changed:
                self._running.remove(step)
                self._changed.notify()
