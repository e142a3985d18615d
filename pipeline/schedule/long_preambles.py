"""Remember where preambles that are still going on began, so that their samples are kept."""

from dataclasses import dataclass

from lzn.pipeline.coarse_sync.scanner import ONGOING_WINDOWS
from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Hypothesis

from .duplicates import in_step
from .retry_policy import drowns

_LONGEST_SAMPLES = 1 << 23  # of a preamble; what comes before is not cancelled
_TOLERANCE_SAMPLES = 10  # by which a peak may move between two announcements


@dataclass(slots=True)
class _Preamble:
    first: float
    latest: Hypothesis


class LongPreambles:
    def __init__(self) -> None:
        self._preambles: list[_Preamble] = []

    @property
    def firsts(self) -> list[float]:
        return [preamble.first for preamble in self._preambles]

    def announce(self, ongoing: Hypothesis) -> None:
        if known := self._find(ongoing):
            known.first = max(known.first, ongoing.boundary - _LONGEST_SAMPLES)
            known.latest = ongoing
        else:
            pre_roll_samples = (ONGOING_WINDOWS + PREAMBLE_USED) * (OVERSAMPLING << ongoing.sf)
            self._preambles.append(_Preamble(ongoing.boundary - pre_roll_samples, ongoing))

    def explains(self, hypothesis: Hypothesis) -> bool:
        """Tell whether a long preamble at a lower spreading factor explains this hypothesis.

        A preamble repeats in the longer windows of a higher SF too, so its luckiest cells there stay lucky.
        """
        return any(
            one.latest.sf < hypothesis.sf and one.first < hypothesis.boundary and drowns(one.latest, hypothesis)
            for one in self._preambles
        )

    def first_of(self, hypothesis: Hypothesis) -> int | None:
        """Return where the preamble that ends in this hypothesis began, if it was announced."""
        known = self._find(hypothesis)
        return int(known.first) if known else None

    def forget(self, now: int) -> None:
        """Drop the preambles whose next announcement is overdue."""
        self._preambles = [
            one
            for one in self._preambles
            if now < one.latest.ready + (ONGOING_WINDOWS + 2) * (OVERSAMPLING << one.latest.sf)
        ]

    def _find(self, hypothesis: Hypothesis) -> _Preamble | None:
        return next((one for one in self._preambles if in_step(one.latest, hypothesis, _TOLERANCE_SAMPLES)), None)
