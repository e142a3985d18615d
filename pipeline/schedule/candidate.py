"""A hypothesis that the scheduler has taken up, and the states that it goes through.

    WAITING → READING → STILL_FAILED → READING, as on a path that moves → FAILED → given up, and reported

A frame that decodes leaves at once. When a frame on top of a candidate is cancelled, it goes back to WAITING,
or from READING to DISTURBED.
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
    STILL_FAILED = enum.auto()  # it may yet be tried as on a path that moves
    FAILED = enum.auto()  # nothing under it has changed since its attempt failed


@dataclass(slots=True, eq=False)
class Candidate:
    hypothesis: Hypothesis
    first: int  # the first position that it needs
    wake: int  # the position that it waits for
    read: int = 0  # the position that it has read to
    work_samples: int = 0  # that its attempts have read, each time counted, and that no budget has yet paid for
    state: State = State.WAITING
    steps: Generator[int, None, Outcome] | None = None  # the attempt that is under way
    sync: SyncEstimate | None = None  # the estimate that it has claimed
    n_claims: int = 0  # made by its latest attempt
    failure: Failed | None = None
    moving: bool = False  # whether its latest attempt is for a path that moves

    @property
    def has_failed(self) -> bool:
        return self.state in (State.STILL_FAILED, State.FAILED)

    def run_until(self, now: float) -> Outcome:
        """Go on with the attempt. While it is still under way afterwards, `steps` stays set."""
        assert self.steps is not None
        try:
            while (position := next(self.steps)) <= now:
                self.wake = self.read = max(position, self.read)
                self.work_samples += position - self.first
        except StopIteration as finished:
            self.steps, self.read = None, max(self.read, self.wake)
            return finished.value
        self.wake = position
        self.work_samples += position - self.first
        return None
