"""Several recordings as one fleet: read them side by side, and let them help each other."""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S
from lzn.pipeline.records import Batch, ChannelPlan, Chunk, StreamUpdate

from .engine import MakeEngine
from .gateway_stream import GatewayStream
from .local import Receiver

_ASKED_S = 2.0  # of signal, between two calls to the cooperator


def _in_turns(name: str, chunks: Iterable[Chunk]) -> Iterator[tuple[float, str, Chunk]]:
    """Yield a recording's chunks with their times. Its end comes late, so that its samples are kept for the others."""
    at_s = 0.0
    chunk = None
    for chunk in chunks:
        at_s = chunk.position / chunk.run.rate_hz if chunk.time_ns is None else chunk.time_ns / 1e9
        yield at_s, name, chunk
    if chunk:
        yield at_s + chunk.duration_s + 2 * CLOCK_UNCERTAINTY_S, name, chunk.ending()


def in_lockstep(
    recordings: Mapping[str, Iterable[Chunk]], plan: ChannelPlan, engine: MakeEngine = Receiver,
) -> Iterator[tuple[str, Chunk, Batch]]:  # fmt: skip
    """Yield each chunk in order of time, with its gateway and what it brought out at any gateway."""
    due: deque[tuple[Chunk, bool]] = deque()  # the chunk whose turn it is
    drives = {name: GatewayStream(name, plan.cooperating(), engine).drive(iter(due.pop, None)) for name in recordings}
    cooperator = Cooperator(CLOCK_UNCERTAINTY_S)
    updates = list[StreamUpdate]()
    asked_s = 0.0
    for at_s, name, chunk in heapq.merge(*map(_in_turns, recordings, recordings.values()), key=lambda turn: turn[0]):
        due.append((chunk, False))
        _, batch = next(drives[name])
        updates += batch.updates
        if abs(at_s - asked_s) >= _ASKED_S or not len(chunk.samples):
            batch.receptions += cooperator.add(updates, 0.0)
            updates = []
            asked_s = at_s
        yield name, chunk, replace(batch, updates=[])
