"""Let the threads of one process take turns at short pieces of work.

NumPy gives up Python's lock in nearly every call. Threads that work at the same moment then hand it back and forth
thousands of times a second, which costs several times as much as the work itself.
"""

import contextlib
import threading
from collections.abc import Iterator


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holder = 0
        self._wanting: set[int] = set()

    @property
    def are_wanted(self) -> bool:
        """Tell whether any thread is at work, or is waiting to be."""
        return bool(self._wanting)

    def take(self) -> None:
        if self._holder != threading.get_ident():
            self._wanting.add(threading.get_ident())
            self._lock.acquire()
            self._holder = threading.get_ident()

    def give_up(self) -> bool:
        """Return whether it was this thread's turn."""
        if had_it := self._holder == threading.get_ident():
            self._wanting.remove(self._holder)
            self._holder = 0
            self._lock.release()
        return had_it

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """Wrap anything that may block in this, so that one gateway holds up no other."""
        had_it = self.give_up()
        yield
        if had_it:
            self.take()
