"""A hypothesis that the scheduler has taken up, and the states that it goes through.

WAITING ──→ READING ──→ decoded, or nothing there: it is gone
  ↑ ↑         │  └──→ FAILED ──→ no hope left: it is reported
  │ │         ↓          │
  │ └──── DISTURBED      │
  └──────────────────────┘  a frame on top of it is cancelled
"""

import enum
from collections.abc import Generator
from dataclasses import dataclass

from lzn.pipeline.records import Hypothesis, SyncEstimate

from .outcomes import Failed, Outcome


class State(enum.Enum):
    WAITING = enum.auto()  # its next turn starts a fresh attempt
    READING = enum.auto()  # an attempt is under way, and waits for samples
    DISTURBED = enum.auto()  # likewise, but what it has read has changed, so a failure is not final
    FAILED = enum.auto()  # nothing under it has changed since its attempt failed


@dataclass(slots=True, eq=False)
class Candidate:
    hypothesis: Hypothesis
    first: int  # the first position that it needs
    wake: int  # the position that it waits for
    read: int = 0  # the position that it has read to
    state: State = State.WAITING
    steps: Generator[int, None, Outcome] | None = None  # the attempt that is under way
    sync: SyncEstimate | None = None  # the estimate that it has claimed
    failure: Failed | None = None

    def run_until(self, now: float) -> Outcome:
        """Go on with the attempt. While it is still under way afterwards, `steps` stays set."""
        assert self.steps is not None
        try:
            while (position := next(self.steps)) <= now:
                self.wake = self.read = max(position, self.read)
        except StopIteration as finished:
            self.steps, self.read = None, max(self.read, self.wake)
            return finished.value
        self.wake = position
        return None
