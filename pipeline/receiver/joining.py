"""Join the channels that a gateway sends singly into one stream, so that one engine decodes them all."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lzn.pipeline.records import MAX_CHANNELS, Chunk, InputError, Run

_SAME_CLOCK_NS = 1000
_MOST_AHEAD_S = 2.0  # by which one channel may lead another before that one is left to an engine of its own


def _origin_ns(chunk: Chunk) -> float | None:
    """Return the time of its stream's position 0."""
    return None if chunk.time_ns is None else chunk.time_ns - round(chunk.position / chunk.run.rate_hz * 1e9)


class _Bundle:
    """This holds the waiting chunks of streams that began together, with one rate and one clock."""

    def __init__(self, first: Chunk) -> None:
        self._first = first
        self._run: Run | None = None  # of the joined stream, once its columns are known
        self.waiting: dict[Run, deque[Chunk]] = {}

    def admits(self, chunk: Chunk) -> bool:
        ours, theirs = _origin_ns(self._first), _origin_ns(chunk)
        in_step = ours == theirs if ours is None or theirs is None else abs(ours - theirs) < _SAME_CLOCK_NS
        return (
            self._run is None and in_step and replace(chunk.run, shift_hz=self._first.run.shift_hz) == self._first.run
        )

    def add(self, chunk: Chunk) -> Iterator[Chunk]:
        """Yield what is now whole. Once any stream's second chunk has come, all the others have shown themselves."""
        queue = self.waiting.setdefault(chunk.run, deque())
        queue.append(chunk)
        if self._run or len(queue) > 1:
            if sum(one.duration_s for one in queue) > _MOST_AHEAD_S + 2 * chunk.duration_s:
                self.waiting = {run: own for run, own in self.waiting.items() if own}
            while all(self.waiting.values()):
                yield self._take()

    def flush(self) -> Iterator[Chunk]:
        while any(self.waiting.values()):
            yield self._take()

    def _take(self) -> Chunk:
        """Return the next samples of all the columns. One that has lost them gets silence."""
        if self._run is None:
            shifts_hz = sorted(run.shift_hz for run in self.waiting)
            self._run = replace(self._first.run, shift_hz=shifts_hz[0], columns_hz=tuple(shifts_hz))
        queues = [queue for queue in self.waiting.values() if queue]
        if len(self._run.columns_hz) == 1:
            return queues[0].popleft()
        earliest = min((queue[0] for queue in queues), key=lambda chunk: chunk.position)
        first = earliest.position
        count = min(queue[0].stop if queue[0].position == first else queue[0].position for queue in queues) - first
        columns = np.zeros((len(self._run.columns_hz), count, *earliest.samples.shape[1:]), np.complex64)
        present = [queue for queue in queues if queue[0].position == first]
        lost_s = max(queue[0].lost_s for queue in present)
        shed = any(queue[0].shed for queue in present)
        for queue in present:
            chunk = queue.popleft()
            columns[self._run.columns_hz.index(chunk.run.shift_hz)] = chunk.samples[:count]
            if count < len(chunk.samples):
                queue.appendleft(chunk.after(count))
        return replace(earliest, run=self._run, samples=columns.swapaxes(0, 1), lost_s=lost_s, shed=shed)


class Joiner:
    """This takes a gateway's chunks, and gives the same samples with its single channels joined as columns."""

    def __init__(self) -> None:
        self._bundles: list[_Bundle] = []

    def push(self, chunk: Chunk) -> list[Chunk]:
        if not (chunk.run.bandwidth_hz and len(chunk.samples)):
            return [*self.flush(), chunk]
        if bundle := next((one for one in self._bundles if chunk.run in one.waiting), None):
            return list(bundle.add(chunk))
        runs = [run for one in self._bundles for run in one.waiting]
        is_afresh = any(run.session != chunk.run.session or run.stream == chunk.run.stream for run in runs)
        if len(runs) >= MAX_CHANNELS and not is_afresh:
            raise InputError(f"more than {MAX_CHANNELS} channels: send fewer")
        earlier = self.flush() if is_afresh else []
        if not (bundle := next((one for one in self._bundles if one.admits(chunk)), None)):
            self._bundles.append(bundle := _Bundle(chunk))
        return [*earlier, *bundle.add(chunk)]

    def flush(self) -> list[Chunk]:
        """Return all that waits. The streams that come afterwards are joined afresh."""
        bundles, self._bundles = self._bundles, []
        return [chunk for bundle in bundles for chunk in bundle.flush()]
