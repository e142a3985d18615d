"""One row for each time that a gateway was not heard, however many of its channels show it."""

from collections import deque

from lzn.pipeline.records import Gap, to_time

_KEPT = 64
SAME_GAP_S = 0.01  # channels of different bandwidths are cut at slightly different times


class GapLog:
    def __init__(self, gateway: str) -> None:
        self._gateway = gateway
        self._recent: deque[tuple[int, int]] = deque(maxlen=_KEPT)

    def note(self, began_ns: int | None, duration_s: float, cause: str) -> list[Gap]:
        """Note a gap, and return the parts of it that were not yet known."""
        if began_ns is None or duration_s <= 0:
            return [Gap(self._gateway, None if began_ns is None else to_time(began_ns), max(duration_s, 0.0), cause)]
        whole = began_ns, began_ns + round(duration_s * 1e9)
        parts = [whole]
        for first, stop in self._recent:
            parts = [part for a, b in parts for part in ((a, min(b, first)), (max(a, stop), b)) if part[0] < part[1]]
        parts = [part for part in parts if part == whole or part[1] - part[0] > SAME_GAP_S * 1e9]
        self._recent += parts
        return [Gap(self._gateway, to_time(first), (stop - first) / 1e9, cause) for first, stop in parts]
