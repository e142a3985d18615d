"""Keep replays in step, so that one's samples are still there when another's frames need them."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S
from lzn.pipeline.records import Batch, ChannelPlan, Chunk, StreamUpdate

from .engine import MakeEngine
from .gateway_stream import GatewayStream
from .local import Receiver

_ASKED_S = 2.0  # of signal, between two calls to the cooperator
_Replay = TypeVar("_Replay")


def reading_limits_s(reached_s: Mapping[_Replay, float], ahead_s: float) -> dict[_Replay, float]:
    """Return up to which time each replay may be read, which is `ahead_s` past the slowest of the others."""
    slowest_s, second_s = heapq.nsmallest(2, [*reached_s.values(), math.inf, math.inf])
    return {name: (second_s if at_s == slowest_s else slowest_s) + ahead_s for name, at_s in reached_s.items()}


def _timed(chunks: Iterable[Chunk]) -> Iterator[tuple[float, Chunk]]:
    """Yield a recording's chunks with their times. Its end comes late, so that its samples are kept for the others."""
    at_s = 0.0
    chunk = None
    for chunk in chunks:
        at_s = chunk.position / chunk.run.rate_hz if chunk.time_ns is None else chunk.time_ns / 1e9
        yield at_s, chunk
    if chunk:
        yield at_s + chunk.duration_s + 2 * CLOCK_UNCERTAINTY_S, chunk.ending()


def _in_turns(recordings: Mapping[str, Iterable[Chunk]]) -> Iterator[tuple[float, str, Chunk]]:
    """Yield all the recordings' chunks with their times and names, so that none runs ahead."""
    timed = {name: _timed(chunks) for name, chunks in recordings.items()}
    heads = {name: head for name, rest in timed.items() if (head := next(rest, None))}
    while heads:
        limits_s = reading_limits_s({name: at_s for name, (at_s, _) in heads.items()}, 0.0)
        name = next(name for name, (at_s, _) in heads.items() if at_s <= limits_s[name])
        yield heads[name][0], name, heads[name][1]
        if head := next(timed[name], None):
            heads[name] = head
        else:
            del heads[name]


def in_lockstep(
    recordings: Mapping[str, Iterable[Chunk]], plan: ChannelPlan, engine: MakeEngine = Receiver,
) -> Iterator[tuple[str, Chunk, Batch]]:  # fmt: skip
    """Decode several recordings as one fleet.

    Yield each chunk in order of time, with its gateway and what it brought out at any gateway.
    """
    due: deque[tuple[Chunk, bool]] = deque()  # the chunk whose turn it is
    drives = {name: GatewayStream(name, plan.cooperating(), engine).drive(iter(due.pop, None)) for name in recordings}
    cooperator = Cooperator(CLOCK_UNCERTAINTY_S)
    updates = list[StreamUpdate]()
    asked_s = 0.0
    for at_s, name, chunk in _in_turns(recordings):
        due.append((chunk, False))
        _, batch = next(drives[name])
        updates += batch.updates
        if abs(at_s - asked_s) >= _ASKED_S or not len(chunk.samples):
            batch.receptions += cooperator.add(updates, 0.0)
            updates = []
            asked_s = at_s
        yield name, chunk, replace(batch, updates=[])
