"""Keep only so many of a gateway's failures, so that a jammer can fill neither a disk nor a link."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from lzn.pipeline.records import FailedFrame

FAILURES_PER_MINUTE = 20


class FailureBudget:
    """This counts by each stream's own minutes, so a recording gets the same rows however fast it is read."""

    def __init__(self) -> None:
        self._minutes: dict[str, tuple[float, int]] = {}  # by gateway: its latest, and the failures in it
        self._skipped = Counter[str]()

    def admit(self, failures: Iterable[FailedFrame]) -> Iterator[FailedFrame]:
        """Give those that are kept, each with the number that were left out before it."""
        for failure in (one for one in failures if one.reason != "sync word"):  # those were decoded, but not wanted
            gateway = failure.reception.gateway
            minute = failure.reception.stream_s // 60
            latest, count = self._minutes.get(gateway, (minute, 0))
            if not latest - 1 <= minute <= latest:  # its channels are not quite in step
                latest = minute
                count = 0
            self._minutes[gateway] = latest, count + 1
            if count < FAILURES_PER_MINUTE:
                yield replace(failure, skipped=failure.skipped + self._skipped.pop(gateway, 0))
            else:
                self._skipped[gateway] += 1 + failure.skipped
