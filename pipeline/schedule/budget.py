"""Bound the work on signals that synchronise again and again and never decode.

Work is counted in samples read. Each spreading factor has a budget of its own, since such a signal mostly fits one.
"""

import statistics
from collections import deque

from lzn.pipeline.records import OVERSAMPLING, Hypothesis

_INCOME = 2.0  # for each sample of the stream. Noise alone costs a tenth of this
_TURN_SAMPLES = 15_000  # that take as long to read as the calls of one turn
_MOVING_COST = 3  # times that of reading on a still path
_REWARD = 70  # for each sample of a frame that decodes. A crowd that fades costs under half of this
# The most that a quiet time saves up, which is the larger of these. All but a quarter is kept for strong hypotheses.
_SAVED_SAMPLES, _SAVED_SYMBOLS, _RESERVE = 1e7, 6000, 0.75
_FRUITFUL_SAVINGS = 4  # times as much may be saved from rewards
_STANDING_OUT = 30.0  # times the usual level of what fails. Cancelling leaves remains that are this much weaker
_MOST_DEBT, _WASTE = 0.25, 0.1  # of the savings
_RIVAL_SYMBOLS, _REMEMBERED = 12, 64  # within which only a stronger hypothesis follows another, while work is rationed


class Budget:
    def __init__(self, sf: int, position: int) -> None:
        self._most = self._left = max(_SAVED_SAMPLES, _SAVED_SYMBOLS * (OVERSAMPLING << sf))
        self._position = position
        self._chosen: deque[Hypothesis] = deque(maxlen=_REMEMBERED)
        self._failed_levels: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def is_low(self) -> bool:
        return self._left < _RESERVE * self._most

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    def earn(self, position: int) -> None:
        """The stream has come to this position."""
        if self._left < self._most:
            self._left = min(self._left + _INCOME * (position - self._position), self._most)
        self._position = position

    def chooses(self, hypothesis: Hypothesis) -> bool:
        """Tell whether this is the strongest hypothesis of its interval so far, and so the likeliest to be a frame."""
        reach_samples = _RIVAL_SYMBOLS * (OVERSAMPLING << hypothesis.sf)
        near = (one for one in self._chosen if abs(one.boundary - hypothesis.boundary) < reach_samples)
        if is_strongest := all(one.level < hypothesis.level for one in near):
            self._chosen.append(hypothesis)
        return is_strongest

    def note_failure(self, hypothesis: Hypothesis) -> None:
        self._failed_levels.append(hypothesis.level)

    def stands_out(self, hypothesis: Hypothesis) -> bool:
        """Tell whether this is far stronger than what the budget was spent on, and so is another signal."""
        return hypothesis.level > _STANDING_OUT * statistics.median(self._failed_levels or [0.0])

    def charge(self, n_samples: int, moving: bool) -> None:
        cost = (_TURN_SAMPLES + n_samples) * (_MOVING_COST if moving else 1)
        self._left = max(self._left - cost, -_MOST_DEBT * self._most)

    def charge_waste(self) -> None:
        """An attempt has failed beside a signal that is known to be of another channel, and so was hopeless."""
        self._left = max(self._left - _WASTE * self._most, -_MOST_DEBT * self._most)

    def reward(self, n_samples: int) -> None:
        self._left = min(self._left + _REWARD * (_TURN_SAMPLES + n_samples), _FRUITFUL_SAVINGS * self._most)
