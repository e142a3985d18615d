"""What `lzn decode` shows of its sources themselves: their gaps, their states and their waterfalls."""

import time

from lzn.pipeline.records import Batch, Chunk
from lzn.service.watch import SILENT_S
from lzn.sinks.web.live_state import LiveState
from lzn.sinks.web.waterfall import waterfall_row

from .console import log


class Streams:
    """This follows the sources of `lzn decode` for the page and the log.

    If the source is `live`, it is in trouble once it has sent nothing for a while.
    """

    def __init__(self, live_state: LiveState | None, live: bool) -> None:
        self._live_state = live_state
        self._live = live
        self._began_s = time.monotonic()
        self._sent_s: dict[str, float] = {}

    def online(self) -> list[str]:
        return [name for name, sent_s in self._sent_s.items() if time.monotonic() < sent_s + SILENT_S]

    def take(self, name: str, chunk: Chunk | None, batch: Batch) -> None:
        for gap in batch.gaps:
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        if chunk and len(chunk.samples):
            self._sent_s[name] = time.monotonic()
        if self._live_state:
            self._live_state.phase = "live" if self._live else "decoding"
            self._live_state.draw(name, waterfall_row(chunk) if chunk else None)
            quiet_s = time.monotonic() - self._sent_s.get(name, self._began_s)
            states = ("up", "silent") if name in self._sent_s else ("waiting", "absent")
            self._live_state.note(name, states[self._live and quiet_s > SILENT_S], quiet_s)
