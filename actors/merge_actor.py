"""The actor that merges receptions across gateways, and combines their failures."""

import time
from collections import deque

from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.deduplicate.soft_combine import Combiner
from lzn.pipeline.records import Changes, FailedFrame, Frame, Reception

_COMBINING_S = 0.25  # in one call; the rest wait, so that frames that need no help are not held up
_FAILURES_WAITING_BYTES = 1 << 28


class MergeActor:
    def __init__(self, uncertainty_s: float, stored: list[Frame]) -> None:
        self._merger, self._combiner = Merger(uncertainty_s), Combiner(uncertainty_s)
        self._merger.restore(stored, time.monotonic())
        self._waiting: deque[FailedFrame] = deque()

    def merge(self, receptions: list[Reception], failures: list[FailedFrame]) -> tuple[Changes, int]:
        """The changes, and how many failures are still to be combined."""
        now_s = time.monotonic()
        self._waiting.extend(failure for failure in failures if failure.excerpt)
        while (
            sum(failure.excerpt.samples.nbytes for failure in self._waiting if failure.excerpt)
            > _FAILURES_WAITING_BYTES
        ):
            self._waiting.popleft()
        while self._waiting and time.monotonic() < now_s + _COMBINING_S:
            receptions = receptions + self._combiner.add(self._waiting.popleft(), now_s)
        return self._merger.add(receptions, now_s), len(self._waiting)
