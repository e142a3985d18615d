"""How much a gateway may send: within its allowance, and without queueing so much that live frames wait."""

import math
from collections import deque

from .messages import MOST_IN_FLIGHT_BYTES

# What CURVE, ZeroMQ, TCP and IP add to a message, and to each of its bytes.
_MESSAGE_BYTES, _PACKETS_SHARE = 110, 0.05
_QUEUED_S = 0.5
_MEASURED_S = 1.0


class Allowance:
    """It counts the bytes on the wire over the last minute, or over another span."""

    def __init__(self, uplink_bits_per_s: float, span_s: float = 60.0) -> None:
        self.limit_bytes = uplink_bits_per_s / 8 * span_s
        self._span_s = span_s
        self._spent_bytes = 0.0
        self._spent: deque[tuple[float, float]] = deque()

    def spare_bytes(self, now_s: float) -> float:
        while self._spent and self._spent[0][0] < now_s - self._span_s:
            self._spent_bytes -= self._spent.popleft()[1]
        return max(self.limit_bytes - self._spent_bytes, 0)

    def allows(self, size_bytes: int, reserve: float, now_s: float) -> bool:
        """Tell whether this much more would still leave that share of the allowance for what matters more."""
        return (
            self.limit_bytes == math.inf
            or self.spare_bytes(now_s) - _on_the_wire(size_bytes) >= reserve * self.limit_bytes
        )

    def spend(self, size_bytes: int, now_s: float) -> None:
        if self.limit_bytes < math.inf:
            self._spent.append((now_s, _on_the_wire(size_bytes)))
            self._spent_bytes += self._spent[-1][1]


def _on_the_wire(size_bytes: int) -> float:
    return size_bytes * (1 + _PACKETS_SHARE) + _MESSAGE_BYTES


class Window:
    """It keeps in flight what the link carries in one round trip and half a second, which lets the rate grow."""

    def __init__(self, least_bytes: int) -> None:
        self._least_bytes = least_bytes
        self._round_trip_s = math.inf
        self.sent_bytes = [0, 0, 0]
        self.taken_bytes = [0, 0, 0]
        self._receipts: deque[tuple[float, int]] = deque()

    def note_round_trip(self, duration_s: float) -> None:
        self._round_trip_s = min(self._round_trip_s, max(duration_s, 0))

    def note_receipt(self, taken_bytes: tuple[int, ...], now_s: float) -> None:
        self.taken_bytes = list(map(min, taken_bytes, self.sent_bytes))
        self._receipts.append((now_s, sum(self.taken_bytes)))
        while len(self._receipts) > 2 and self._receipts[1][0] < now_s - _MEASURED_S:
            self._receipts.popleft()

    def has_room(self, *lanes: int) -> bool:
        """Tell whether what is in flight in these lanes leaves room for one more message."""
        size_bytes = 0.0
        if len(self._receipts) > 1:
            (first_s, first_bytes), (last_s, last_bytes) = self._receipts[0], self._receipts[-1]
            rate = (last_bytes - first_bytes) / max(last_s - first_s, _MEASURED_S / 2)
            size_bytes = rate * (min(self._round_trip_s, 2.0) + _QUEUED_S)
        in_flight_bytes = sum(self.sent_bytes[lane] - self.taken_bytes[lane] for lane in lanes)
        return in_flight_bytes < min(max(size_bytes, self._least_bytes), MOST_IN_FLIGHT_BYTES)
