"""Decide which spooled item a gateway sends next, and which it may forget.

After an outage the items part into two lanes. The live lane starts with the present, and the backlog has all before.
A frame may lie across that overlap, so the backlog runs on for the length of the longest frame.
"""

from dataclasses import dataclass

from .codec import encode
from .messages import BACKLOG, END, LAST_NUMBER, LIVE, REPORT, Item, Missed, Report
from .spool import Spool, Spooled

_STALE_NS = 10 * 10**9  # an item that has waited longer is stored, but is no news to a network server
_BACKLOG_NS = 12 * 10**9  # a lane of its own costs the service an actor, so a shorter wait is made up in the live one


@dataclass(slots=True)
class _Overlap:
    first_live: int  # the number of the live lane's first item
    last_shared: int  # and of the last that the backlog needs too
    until_ns: int  # when that can no longer grow


class Outbox:
    def __init__(self, spool: Spool) -> None:
        self.spool = spool
        self.overlap_ns = 0
        self._sent, self._stored = [0, 0], [0, 0]  # numbers, by lane
        self._overlap: _Overlap | None = None
        self._overflow: Spooled | None = None  # the latest gap of that cause

    def add(self, item: Spooled) -> None:
        item = self.spool.append(item)
        if self._overlap and item.made_ns <= self._overlap.until_ns:
            self._overlap.last_shared = item.number

    def make_room(self, now_ns: int) -> None:
        """Give up the oldest items if the spool is full, and keep a gap in their place."""
        if self.spool.is_full and (ends := self.spool.overflow()):
            self._note_overflow(*ends, now_ns)

    @property
    def n_unsent(self) -> int:
        """Return the number of items that wait in the live lane."""
        return self.spool.last_number - self._sent[LIVE] if self.spool.after(self._sent[LIVE]) else 0

    def restart(self, now_ns: int, is_live: bool) -> None:
        """Begin an epoch. Only a source that `is_live` has a present that should not wait."""
        self._sent = [0, 0]
        self._stored = [0, 0]
        self._overlap = None
        oldest = self.spool.after(0)
        last = self.spool.last_number
        if is_live and oldest and not 0 <= now_ns - oldest.made_ns <= _BACKLOG_NS * bool(self.overlap_ns):
            self._overlap = _Overlap(last + 1, last, now_ns + self.overlap_ns)
            self._sent[LIVE] = last

    def peek(self, lane: int, epoch: int, now_ns: int) -> tuple[Item, bytes] | None:
        """Return the lane's next item and its body. `mark_sent` moves on from it."""
        item = self.spool.after(self._sent[lane])
        overlap = self._overlap
        if lane == BACKLOG and not (overlap and item and item.number <= overlap.last_shared):
            over = overlap and now_ns > overlap.until_ns and self._sent[lane] < LAST_NUMBER
            return (Item(epoch, lane, LAST_NUMBER, END, 0, 0, True), b"") if over else None
        if item is None:
            return None
        stale = not 0 <= now_ns - item.made_ns <= _STALE_NS
        return Item(epoch, lane, item.number, item.kind, item.stop_ns, item.shift_ns or 0, stale), item.body

    def mark_sent(self, item: Item) -> None:
        self._sent[item.lane] = item.number
        if self._overflow and item.number == self._overflow.number:
            self._overflow = None

    def acknowledge(self, stored: tuple[int, int]) -> None:
        """The service is not believed beyond what it was sent."""
        numbers = [
            max(before, min(new, sent)) for before, new, sent in zip(self._stored, stored, self._sent, strict=True)
        ]
        if numbers == self._stored:
            return
        (live, backlog), self._stored, overlap = numbers, numbers, self._overlap
        if overlap:
            self.spool.delete(0, min(backlog, max(live, overlap.first_live - 1)))
            self._overlap = None if backlog == LAST_NUMBER else overlap
        self.spool.delete(self._overlap.last_shared + 1 if self._overlap else 0, live)

    def _note_overflow(self, first: Spooled, last: Spooled, now_ns: int) -> None:
        """Record that the spool has dropped these items.

        A gap that has not been sent yet grows, so that a long outage leaves one.
        """
        since_ns = first.first_ns + (first.shift_ns or 0) - (last.shift_ns or 0)
        if self._overflow:
            since_ns = min(since_ns, self._overflow.first_ns + (self._overflow.shift_ns or 0) - (last.shift_ns or 0))
            self.spool.delete(self._overflow.number, self._overflow.number)
        since_ns = min(max(since_ns, 0), last.stop_ns)
        body = encode(Report([], [], [Missed(since_ns, last.stop_ns, "overflow")]))
        self._overflow = self.spool.append(
            Spooled(0, REPORT, since_ns, last.stop_ns, now_ns, last.shift_ns, True, body)
        )
