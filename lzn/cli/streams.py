"""What `lzn decode` shows of its sources themselves: their gaps, their health and their waterfalls."""

import time
from collections import Counter, defaultdict

from lzn.actors.watch import SILENT_S
from lzn.ingest.live.health import Health
from lzn.pipeline.records import Batch, Chunk
from lzn.sinks.web.board import Board
from lzn.sinks.web.waterfall import strip

from .console import log


class Streams:
    def __init__(self, board: Board | None) -> None:
        self._board, self._gaps = board, Counter[str]()
        self._healths: dict[str, Health] = defaultdict(Health)
        self._sent_s: dict[str, float] = {}

    def online(self) -> list[str]:
        return [name for name, sent_s in self._sent_s.items() if time.monotonic() < sent_s + SILENT_S]

    def take(self, name: str, chunk: Chunk | None, batch: Batch) -> None:
        for gap in batch.gaps:
            self._gaps[gap.gateway] += 1
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        if chunk is None or not len(chunk.samples):
            return
        self._sent_s[name] = time.monotonic()
        if self._board:
            (health := self._healths[name]).measure(chunk)
            self._board.draw(name, strip(chunk))
            self._board.note(
                name, state="up", noise_dbfs=health.noise_dbfs, clipped=float(health.clipped), gaps=self._gaps[name],
                noted_s=time.time(),
            )  # fmt: skip
