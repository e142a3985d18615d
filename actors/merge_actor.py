"""The actor that merges receptions across gateways, and locates their transmitters."""

import time

from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.locate.locator import Locator
from lzn.pipeline.records import Changes, Frame, Reception, Site


class MergeActor:
    def __init__(self, uncertainty_s: float, stored: list[Frame]) -> None:
        self._merger, self._locator = Merger(uncertainty_s), Locator()
        self._merger.restore(stored, time.monotonic())

    def merge(self, receptions: list[Reception], sites: dict[str, Site]) -> Changes:
        changes = self._merger.add(receptions, time.monotonic())
        changes.positions = self._locator.locate(changes.frames, sites)
        return changes
