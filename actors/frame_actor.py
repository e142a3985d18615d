"""The actors that search and decode. Each keeps the state of the lanes that it serves.

A *lane* is some channels of one unbroken run of a stream. A *shard* is their next samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from lzn.pipeline.coarse_sync.spectra import Scanner
from lzn.pipeline.receiver.local import search, untangle
from lzn.pipeline.receiver.methods import make_scanner
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.receiver.scheduler import Scheduler
from lzn.pipeline.records import Batch, Channel, Hypothesis, Samples

from .process_tuning import reuse_freed_memory

#: For each channel of a lane: what to look for, its ratio to the input, and its first position.
Opening = Sequence[tuple[Channel, float, int]]
#: By channel.
Shard = list[Samples]


@dataclass(frozen=True, slots=True)
class Order:
    gateway: str
    lane: str
    opening: Opening | None  # only with a lane's first shard
    last: bool
    hurry: bool
    keep_excerpts: bool


class _LaneKeeper:
    def __init__(self) -> None:
        reuse_freed_memory()
        self._lanes: dict[tuple[str, str], list] = {}

    def ready(self) -> None:
        """Answers once this actor can work."""

    def forget(self, gateway: str, lane: str | None = None) -> None:
        """One lane that has moved away, or all that a dead ingest actor left."""
        self._lanes = {
            key: kept for key, kept in self._lanes.items() if key[0] != gateway or lane not in (None, key[1])
        }

    def _state(self, order: Order) -> list:
        key = order.gateway, order.lane
        return self._lanes.pop(key) if order.last else self._lanes[key]


class CoarseActor(_LaneKeeper):
    def search(self, order: Order, shard: Shard) -> list[list[Hypothesis]]:
        if order.opening:
            self._lanes[order.gateway, order.lane] = [
                (make_scanner(channel, at), channel) for channel, _, at in order.opening
            ]
        scanners: list[tuple[Scanner, Channel]] = self._state(order)
        return [search(*scanner, stream, order.last) for scanner, stream in zip(scanners, shard, strict=True)]


class FrameActor(_LaneKeeper):
    def ready(self) -> None:
        warm_up()  # which also fills this node's cache for its coarse actor

    def untangle(self, order: Order, shard: Shard, found: list[list[Hypothesis]]) -> tuple[Batch, list[int]]:
        """What these yield, and for each channel the position from which another actor could take over."""
        if order.opening:
            self._lanes[order.gateway, order.lane] = [Scheduler(*place, order.keep_excerpts) for place in order.opening]
        untanglers: list[Scheduler] = self._state(order)
        batch = untangle(untanglers, shard, found, order.last, order.hurry)
        return batch, [untangler.oldest_needed for untangler in untanglers]
