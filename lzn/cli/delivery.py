"""Where `lzn decode` puts what it has decoded."""

import contextlib
import time
from collections import Counter, defaultdict
from dataclasses import replace

from lzn.actors.watch import SILENT_S
from lzn.ingest.live.health import Health
from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.locate.locator import Locator
from lzn.pipeline.records import Batch, ChannelPlan, Chunk, Site
from lzn.settings.common import LIVE_OUTPUTS
from lzn.settings.setting import Settings
from lzn.sinks.live.fan_out import Destinations, Outputs
from lzn.sinks.payloads.interpreter import Interpreter
from lzn.sinks.web.board import Board
from lzn.sinks.web.waterfall import strip

from .console import log


class Delivery(contextlib.ExitStack):
    """`own` are the command's flags. Only a live source has a `live_name`, and only a pipe is `piped`."""

    def __init__(
        self,
        own: Settings,
        plan: ChannelPlan,
        sites: dict[str, Site],
        live_name: str | None,
        board: Board | None,
        piped: bool,
    ) -> None:
        super().__init__()
        self._sites, self._live, self._merger, self._locator = sites, live_name is not None, Merger(), Locator()
        self._interpreter, self._board, self._store, self._failed = Interpreter(own.get("keys")), board, None, None
        self._healths: dict[str, Health] = defaultdict(Health)
        self._gaps: Counter[str] = Counter()
        if board:
            board.place(sites)
        if board and live_name:
            board.note(live_name, state="waiting")
        if "out" in own:
            from lzn.sinks.parquet.store import Store

            self._store = self.enter_context(contextlib.closing(Store(own["out"])))
            self._store.write(sites=sites)
        if "out" in own and "keys" in own:
            from lzn.sinks.parquet.reading import follow_joins, open_store

            follow_joins(open_store(own["out"]), self._interpreter)
        if "save_failed" in own:
            from lzn.sinks.sigmf import FailedFrames

            self._failed = FailedFrames(own["save_failed"])
        wanted = replace(
            Destinations("json" in own, plans={"": plan}, euis={own["name"]: own["eui"]} if "eui" in own else {}),
            **{key: own[key] for key in LIVE_OUTPUTS if key in own},
        )
        self._outputs = self.enter_context(contextlib.closing(Outputs(wanted, self._live, piped)))
        self._may_be_live, self._sent_s = self._live or piped, dict[str, float]()

    def take(self, name: str, chunk: Chunk | None, batch: Batch) -> None:
        receptions = list(map(self._interpreter, batch.receptions))
        if self._store or self._board:
            # Recordings are reported one after another, however long that takes, so their frames never grow old.
            changes = self._merger.add(batch.receptions, time.monotonic() if self._live else 0.0)
            changes.positions = self._locator.locate(changes.frames, self._sites)
            if self._store:
                self._store.write(changes, batch.gaps)
            if self._board:
                self._board.show(changes, self._interpreter)
        self._outputs.write(receptions)
        if chunk and len(chunk.samples) and self._may_be_live:
            self._sent_s[name] = time.monotonic()
        self._outputs.tend([one for one, sent_s in self._sent_s.items() if time.monotonic() < sent_s + SILENT_S])
        for gap in batch.gaps:
            self._gaps[gap.gateway] += 1
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        if self._failed:
            for failure in batch.failures:
                self._failed.write(failure)
        if self._board and chunk and len(chunk.samples):
            (health := self._healths[name]).measure(chunk)
            self._board.draw(name, strip(chunk))
            self._board.note(
                name, state="up", noise_dbfs=health.noise_dbfs, clipped=float(health.clipped), gaps=self._gaps[name],
                noted_s=time.time(),
            )  # fmt: skip
