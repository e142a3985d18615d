"""Bound the work on signals that synchronise again and again and never decode.

Work is counted in samples read. Each spreading factor has a budget of its own, since such a signal mostly fits one.
"""

from collections import deque

from lzn.pipeline.records import OVERSAMPLING, Hypothesis

_INCOME = 2.0  # for each sample of the stream. Noise alone costs a tenth of this
_TURN_SAMPLES = 15_000  # that take as long to read as the calls of one turn
_MOVING_COST = 3  # times that of reading on a still path
_REWARD = 70  # for each sample of a frame that decodes. A crowd that fades costs under half of this
_SAVED_SAMPLES, _SAVED_SYMBOLS = 4e6, 1500  # the most that a quiet time saves up: whichever is more
_FRUITFUL_SAVINGS = 8  # times as much may be saved from rewards
_RIVAL_SYMBOLS, _REMEMBERED = 12, 64  # within which a spent budget spares an attempt only for a stronger hypothesis


class Budget:
    def __init__(self, sf: int, position: int) -> None:
        self._most = self._left = max(_SAVED_SAMPLES, _SAVED_SYMBOLS * (OVERSAMPLING << sf))
        self._position = position
        self._spared: deque[Hypothesis] = deque(maxlen=_REMEMBERED)

    def is_spent(self, position: int) -> bool:
        """Tell whether there is nothing left, once the stream has come to this position."""
        if self._left < self._most:
            self._left = min(self._left + _INCOME * (position - self._position), self._most)
        self._position = position
        return self._left <= 0

    def spares_an_attempt(self, hypothesis: Hypothesis) -> bool:
        """Though it is spent, allow an attempt at the strongest hypothesis of each stretch, which may be a frame."""
        reach_samples = _RIVAL_SYMBOLS * (OVERSAMPLING << hypothesis.sf)
        near = (one for one in self._spared if abs(one.boundary - hypothesis.boundary) < reach_samples)
        if is_strongest := all(one.level < hypothesis.level for one in near):
            self._spared.append(hypothesis)
        return is_strongest

    def charge(self, n_samples: int, moving: bool) -> None:
        cost = (_TURN_SAMPLES + n_samples) * (_MOVING_COST if moving else 1)
        self._left = max(self._left - cost, -self._most)

    def reward(self, n_samples: int) -> None:
        self._left = min(self._left + _REWARD * (_TURN_SAMPLES + n_samples), _FRUITFUL_SAVINGS * self._most)
