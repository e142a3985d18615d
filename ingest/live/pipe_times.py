"""A pipe's samples keep their times of arrival only if a radio is behind it, which shows in their pace."""

from dataclasses import replace

from lzn.pipeline.records import Chunk

_ON_TIME_S = 0.15  # between a chunk's end and its arrival
_PROOF_S, _LAST_PROOF_S = 1.0, 0.3  # of signal at the wall clock's pace: in an open pipe, and in one that has ended
_PACE_ERROR = 0.1
# Samples are held while it is in doubt, but for no longer than this, in a pause this long, or beyond this much.
_HELD_S, _PAUSE_S, _EARLY_S, _HELD_BYTES = 5.0, 1.0, 10.0, 1 << 27


class PipeTimes:
    """This holds a pipe's first chunks until their pace is known.

    A pipe that proves live later has times from then on.
    """

    def __init__(self) -> None:
        self._live = False
        self._held: list[Chunk] | None = []
        self._first_s = self._last_s = 0.0  # arrivals
        self._on_time: tuple[float, float] | None = None  # an arrival, and the seconds of signal by then
        self._paced_s = 0.0  # of signal since that

    def take(self, chunks: list[Chunk], now_ns: int, backlog: bool, ended: bool) -> list[Chunk]:
        """With a `backlog`, the pace is the receiver's own and proves nothing."""
        if self._live:
            return chunks
        now_s = now_ns / 1e9
        late_s = 0.0
        if chunks:
            self._first_s, self._last_s = self._first_s or now_s, now_s
            late_s = now_s - (chunks[-1].ending().time_ns or 0) / 1e9
            self._follow(now_s, chunks[-1].stop / chunks[-1].run.rate_hz, late_s, backlog)
        self._live = self._paced_s > (_LAST_PROOF_S if ended else _PROOF_S)
        ready = [*(self._held or ()), *chunks]
        waited = now_s > min(self._first_s + _HELD_S, self._last_s + _PAUSE_S) and bool(ready)
        too_much = late_s < -_EARLY_S or sum(chunk.samples.nbytes for chunk in ready) > _HELD_BYTES
        if self._held is not None and not (self._live or ended or waited or too_much):
            self._held = ready
            return []
        self._held = None
        return [
            replace(one, time_ns=_counted_back(one, ready[-1]) if self._live else None, lost_s=0.0) for one in ready
        ]

    def _follow(self, now_s: float, signal_s: float, late_s: float, backlog: bool) -> None:
        if backlog or late_s < -_ON_TIME_S:
            self._on_time = None
            self._paced_s = 0.0
        elif late_s < _ON_TIME_S:
            began_s, signal_then_s = self._on_time = self._on_time or (now_s, signal_s)
            in_pace = abs(now_s - began_s - (signal_s - signal_then_s)) <= _PACE_ERROR * (now_s - began_s)
            self._paced_s = (signal_s - signal_then_s) * in_pace
            if not in_pace and now_s > began_s + 2 * _PROOF_S:
                self._on_time = now_s, signal_s


def _counted_back(chunk: Chunk, latest: Chunk) -> int:
    """The first samples may have waited in the pipe, so the latest have the truest time."""
    return (latest.time_ns or 0) - round((latest.position - chunk.position) / chunk.run.rate_hz * 1e9)
