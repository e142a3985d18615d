"""Time for a stream that carries none: counted in samples, and checked against their arrival."""

import math
from dataclasses import dataclass

_SILENCE_NS = 500_000_000  # samples this late are taken at once to follow a loss
_WINDOW_NS = 2_000_000_000
_STEP_NS = 50_000_000  # a whole window this late also shows a loss; a network's jitter does not last
_STEADY_NS = 1_000_000_000  # a stream that is early, and keeps the wall clock's pace for so long, began with a rush
_MAX_SLEW = 2e-4  # the worst crystal


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """This is the end of the last chunk read, from which a restarted reader takes up its time or its place."""

    position: int
    time_ns: int
    arrival_ns: int
    session: int = 0


class ArrivalClock:
    """This clock gives times to a stream that has none.

    With `watchful`, a stream that falls behind the wall clock is taken to have lost samples.

    Without a `start_ns`, any stream that stays ahead of the wall clock by a steady amount is set back by that.
    """

    def __init__(self, start_ns: int | None, watchful: bool, checkpoint: Checkpoint | None = None) -> None:
        self._start_ns = start_ns
        self._watchful = watchful and start_ns is None
        self._anchor = None if checkpoint is None else (checkpoint.position, checkpoint.time_ns)
        # The stream's time less the wall clock's: not zero when a recording is replayed.
        self._skew_ns = 0 if checkpoint is None or start_ns is None else checkpoint.time_ns - checkpoint.arrival_ns
        self._reanchor = False
        self._by_arrival = start_ns is None
        self._early: tuple[int, int] | None = None  # an arrival, and by how much the stream was then early
        self._window_ns = 0
        self._least_lag_ns = math.inf
        self._stepped_ns = 0

    def interrupt(self) -> None:
        """Take the next time from its arrival, since positions no longer follow on."""
        self._reanchor = True

    def set(self, position: int, time_ns: int) -> None:
        """The source has told the time."""
        self._anchor = (position, time_ns)
        self._watchful = False
        self._reanchor = False
        self._by_arrival = False

    def stamp(self, position: int, count: int, rate_hz: float, arrival_ns: int) -> tuple[int, float]:
        """Return the time of `position`, and the seconds that have now proved to be lost."""
        arrived_ns = arrival_ns - round(count / rate_hz * 1e9)
        if self._anchor is None and self._start_ns is not None:
            self._anchor = position, self._start_ns
        elif self._anchor is None or self._reanchor:
            self._anchor = position, arrived_ns + self._skew_ns
        self._reanchor = False
        time_ns = self._anchor[1] + round((position - self._anchor[0]) / rate_hz * 1e9)
        if self._start_ns is not None:
            self._skew_ns = time_ns - arrived_ns
        lag_ns = arrived_ns - time_ns
        lost_ns = 0
        step_ns = self._setback(lag_ns, arrival_ns) if self._by_arrival and not self._stepped_ns else 0
        if step_ns:
            self._window_ns = arrival_ns
            self._least_lag_ns = math.inf
        elif self._watchful:
            step_ns, lost_ns = self._correction(lag_ns, arrival_ns)
        self._anchor = self._anchor[0], self._anchor[1] + step_ns
        return time_ns + step_ns, lost_ns / 1e9

    def _setback(self, lag_ns: int, now_ns: int) -> int:
        """No sample arrives before it is taken. A replay is early too, but by more and more."""
        if lag_ns > -_STEP_NS:
            return 0
        since_ns, earlier_lag_ns = self._early or (now_ns, 0)
        if lag_ns < earlier_lag_ns - _STEP_NS or now_ns > since_ns + 3 * _STEADY_NS or not self._early:
            self._early = now_ns, lag_ns
        elif now_ns > since_ns + _STEADY_NS and lag_ns < earlier_lag_ns + _STEP_NS:
            self._early = None
            return min(lag_ns, earlier_lag_ns)
        return 0

    def _correction(self, lag_ns: int, now_ns: int) -> tuple[int, int]:
        # A stall looks like a loss until the held-up samples come in a rush; the step is then taken back.
        if lag_ns > _SILENCE_NS or (lag_ns < 0 < self._stepped_ns):
            step_ns = max(lag_ns, -self._stepped_ns)
            self._stepped_ns += step_ns
            if step_ns > 0:
                self._window_ns = now_ns
                self._least_lag_ns = math.inf
            return step_ns, 0
        self._window_ns, self._least_lag_ns = self._window_ns or now_ns, min(self._least_lag_ns, lag_ns)
        if now_ns - self._window_ns < _WINDOW_NS:
            return 0, 0
        least_ns = int(self._least_lag_ns)
        limit_ns = round(_MAX_SLEW * (now_ns - self._window_ns))
        step_ns = least_ns if least_ns > _STEP_NS else max(min(least_ns, limit_ns), -limit_ns)
        lost_ns = self._stepped_ns + step_ns
        self._window_ns = now_ns
        self._least_lag_ns = math.inf
        self._stepped_ns = 0
        return step_ns, lost_ns if lost_ns > _STEP_NS else 0
