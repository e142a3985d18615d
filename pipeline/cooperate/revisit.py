"""Run a gateway's own scheduler again where a frame that it could not decode has been cancelled for it."""

import math

from lzn.pipeline.records import OVERSAMPLING, Batch
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.schedule.scheduler import Scheduler

from . import fetching
from .fetching import Fetcher
from .history import History
from .residuals import Residuals

_ATTEMPT_SYMBOLS = 40  # that an attempt reads, on average


class Revisit:
    """This decodes, cancels and retries whatever begins between two positions of a history.

    `sf` is that of the frame which was cancelled there.
    """

    def __init__(self, history: History, first: int, stop: int, sf: int) -> None:
        self.history = history
        self.first = first
        self.stop = stop
        self.sf = sf
        self.is_over = False
        self._end = first
        self._scanner = make_scanner(history.channel, first)
        self._scheduler = Scheduler(history.channel, history.ratio, first)

    def advance(self, residuals: Residuals, fetcher: Fetcher) -> Batch:
        """Read on as far as the frames there need and the samples allow, and return what that yields."""
        history = self.history
        scheduler = self._scheduler
        attempts_before = scheduler.attempts
        batch = Batch()
        while (wanted := max(self.stop, scheduler.awaited_by(self.stop))) > self._end and residuals.affordable:
            is_to_come = wanted > history.end and history.settled < math.inf
            if is_to_come or fetcher.is_coming(history, self._end, wanted, fetching.SHOWN):
                break
            samples = residuals.between(history, self._end, wanted, self.sf).samples
            batch += scheduler.push(samples, self._scanner.push(samples))
            self._end = wanted
        else:
            batch += scheduler.finish()
            self.is_over = True
        residuals.spend((scheduler.attempts - attempts_before) * _ATTEMPT_SYMBOLS * OVERSAMPLING << self.sf)
        return batch
