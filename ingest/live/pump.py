"""Keep a live reader going: in a thread of its own, or in its user's thread while the reader can pause."""

import threading
import time
from collections.abc import Callable

from lzn.pipeline.records import Chunk

from .reader import Pause, Readout

_LONGEST_PAUSE_S = 0.5  # after which the pump's own thread reads on
_DRAWN_CHUNKS, _DRAWN_BYTES = 64, 1 << 22  # at most. The rest of a flood is left to the pump's own thread


class Pump:
    """This hands all that the reader yields to `accept`, until that returns False.

    To wake a thread for each message costs more than to read it, so a reader that pauses is left until `draw`.
    """

    def __init__(self, reader: Readout, accept: Callable[[Chunk | None], bool]) -> None:
        self._reader: Readout | None = reader
        self._accept = accept
        self._turn = threading.Condition()  # held by the thread that reads
        self._paused_until_s = 0.0
        self._may_pause = True
        self.error: Exception | None = None  # that ended the reading
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def draw(self) -> None:
        """If the reader has paused, read what has come since. This never waits for the source."""
        if not self._turn.acquire(blocking=False):
            return
        try:
            size_bytes = 0
            for _ in range(_DRAWN_CHUNKS if self._paused_until_s else 0):
                if size_bytes > _DRAWN_BYTES or not (chunk := self._read()):
                    break
                size_bytes += chunk.samples.nbytes
            if not self._paused_until_s:
                self._turn.notify()
        finally:
            self._turn.release()

    def run_out(self, wait_s: float) -> None:
        """Pause no more, and wait for so long for the reading to end."""
        self._may_pause = False
        self.draw()
        self._thread.join(wait_s)

    def _run(self) -> None:
        with self._turn:
            while self._reader:
                if (left_s := self._paused_until_s - time.monotonic()) > 0 and self._may_pause:
                    self._turn.wait(left_s)
                else:
                    self._read()

    def _read(self) -> Chunk | None:
        assert self._reader
        self._paused_until_s = 0.0
        try:
            item = next(self._reader)
            if isinstance(item, Pause):
                self._paused_until_s = time.monotonic() + _LONGEST_PAUSE_S if self._may_pause else 0.0
                return None
            if self._accept(item):
                return item
        except StopIteration:
            pass
        except Exception as error:  # raised again where the samples are taken
            self.error = error
        self._reader = None  # which closes it
        return None
