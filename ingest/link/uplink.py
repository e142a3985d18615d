"""The gateway's end of the link, without its socket: messages and the time go in, and messages come out."""

import contextlib
import logging
import math
import secrets
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from lzn.pipeline.records import InputError

from . import messages as m
from .codec import decode, encode
from .flow import Allowance, Window
from .outbox import Outbox
from .spool import MEMORY_BYTES, Spool, Spooled

_HELLO_S = 1.0
_UNANSWERED_S = 5.0
_CLOCK_TOLERANCE_S = 0.25  # beyond the doubt that the round trip leaves
_UNACKNOWLEDGED_NS = 60 * 10**9  # after which an item goes to the disk, though the link seems well
_SPILL_S, _FIRST_SPILL_S = 1.0, 5.0
_LEAST_WINDOW_BYTES = {"samples": 1 << 17, "frames": 1 << 14}
# The share of the allowance that each kind of message leaves for those that matter more.
_ANSWER_RESERVE, _CLUE_RESERVE, _BACKLOG_RESERVE, _LIVE_RESERVE = 0.12, 0.08, 0.3, 0.03
_PACED_S = 3.0  # the backlog keeps to its share over this span too, or a burst would leave live frames none
_MOST_WAITING = 256  # requests, answers or clues
log = logging.getLogger("lzn")


class Uplink:
    """One thread uses it at a time. `now_ns` is by the gateway's own steady clock.

    `beat` is asked for the source's health. What the service has said last stands in `plan`, `wishes` and `refusal`.
    """

    def __init__(
        self, hello: m.Hello, spool: Spool, uplink_bits_per_s: float, beat: Callable[[], m.Beat], now_ns: int
    ) -> None:
        self._hello = hello._replace(boot=secrets.randbits(62), epoch=0)
        self._beat = beat
        self.outbox = Outbox(spool)
        self.allowance = Allowance(uplink_bits_per_s)
        self._pace = Allowance(uplink_bits_per_s, _PACED_S)
        self.plan: m.Plan | None = None
        self.wishes = m.Wishes()
        self.refusal = ""
        self.requests: deque[m.Excerpted] = deque(maxlen=_MOST_WAITING)
        self.is_up = False  # the service has welcomed it
        self.is_leaving = False  # it has said goodbye, and the service has not yet answered
        self.is_live = False  # its source has a present, which should not wait behind a backlog
        self.may_drop = False  # its source cannot wait for room in the spool
        self.shift_ns: int | None = None  # what is added to this gateway's clock to make it the service's
        self.sent_bytes = 0
        self._running: m.Running | None = None
        self._urgent: deque[bytes] = deque()
        self._answers: deque[tuple[m.Excerpted, bytes]] = deque(maxlen=_MOST_WAITING)
        self._window = Window(_LEAST_WINDOW_BYTES[hello.sends])
        self._heard_s = self._due_s = now_ns / 1e9
        self._spill_s = now_ns / 1e9 + _FIRST_SPILL_S
        with contextlib.suppress(InputError):
            self.plan = decode(kept)[0] if (kept := spool.plan()) else None

    @property
    def taken_bytes(self) -> int:
        """Return what the service has begun to work on in this epoch."""
        return sum(self._window.taken_bytes)

    def add(self, item: Spooled, by_own_clock: bool) -> None:
        """Keep an item until it is acknowledged. Its times are corrected if they are `by_own_clock`."""
        self.outbox.add(item._replace(shift_ns=self.shift_ns if by_own_clock else 0))

    def tell(self, running: m.Running) -> None:
        self._running = running
        if self.is_up:
            self._urgent.append(encode(running))

    def offer(self, message: tuple[Any, ...], body: bytes, now_ns: int) -> bool:
        """Send something that is of use only now, if the link has room for it."""
        data = encode(message, body)
        room = len(self._urgent) < _MOST_WAITING and self.allowance.allows(len(data), _CLUE_RESERVE, now_ns / 1e9)
        if self.is_up and room:
            self._urgent.append(data)
        return self.is_up and room

    def answer(self, excerpted: m.Excerpted, body: bytes) -> None:
        self._answers.append((excerpted, body))

    def say_bye(self, ended: bool, now_ns: int) -> None:
        if self.is_up:
            self._urgent += [self._beat_message(now_ns), encode(m.Bye(ended))]
            self.is_leaving = True

    def begin(self, now_ns: int) -> None:
        """Begin an epoch, on a new connection or because the service has lost its place."""
        self._hello = self._hello._replace(epoch=self._hello.epoch + 1)
        self.is_up = False
        self.wishes = m.Wishes()
        self.is_leaving = False
        self._heard_s = self._due_s = now_ns / 1e9
        self._window = Window(_LEAST_WINDOW_BYTES[self._hello.sends])
        for waiting in (self._urgent, self._answers, self.requests):
            waiting.clear()

    def is_dead(self, now_ns: int) -> bool:
        return now_ns / 1e9 > self._heard_s + (m.DEAD_S if self.is_up else _UNANSWERED_S)

    def receive(self, data: bytes, now_ns: int) -> None:
        """Raise InputError for a message that is not sound."""
        message = decode(data)[0]
        self._heard_s = now_ns / 1e9
        match message:
            case m.Clock():
                self._compare_clocks(message, now_ns)
            case m.Welcome(epoch) if epoch == self._hello.epoch and not self.is_up and self.shift_ns is not None:
                self.is_up = True
                self.refusal = ""
                self._due_s = 0.0
                self.outbox.restart(now_ns, self.is_live)
                self._urgent += [encode(self._running)] if self._running else []
            case m.Receipt(epoch, taken_bytes, stored) if epoch == self._hello.epoch and self.is_up:
                self._window.note_receipt(taken_bytes, now_ns / 1e9)
                self.outbox.acknowledge(stored)
            case m.Plan():
                self.plan = message
            case m.Wishes():
                self.wishes = message
            case m.Excerpted():
                self.requests.append(message)
            case m.Refusal(reason):
                self.refusal = reason
            case m.Bye():
                self.is_leaving = False
            case m.Again() if self.is_up:
                self.begin(now_ns)

    def due(self, now_ns: int) -> Iterator[bytes]:
        """Give the messages to send now, those that matter most first."""
        for data in self._due(now_ns):
            self.allowance.spend(len(data), now_ns / 1e9)
            self._pace.spend(len(data), now_ns / 1e9)
            self.sent_bytes += len(data)
            yield data

    def maintain_spool(self, now_ns: int, last: bool = False) -> None:
        """Write to the disk only if the link is down, or is too far behind."""
        spool = self.outbox.spool
        oldest = self.outbox.spool.oldest_in_memory
        behind = oldest and (spool.memory_bytes > MEMORY_BYTES or now_ns > oldest.made_ns + _UNACKNOWLEDGED_NS)
        if last or ((behind or not self.is_up) and now_ns / 1e9 > self._spill_s):
            if self.may_drop:
                self.outbox.make_room(now_ns)
            spool.spill(encode(self.plan) if self.plan else None)
            self._spill_s = now_ns / 1e9 + _SPILL_S
        elif self.is_up and not behind:  # a link that is back within moments need not cost a write
            self._spill_s = now_ns / 1e9 + _SPILL_S / 2

    def _due(self, now_ns: int) -> Iterator[bytes]:
        now_s = now_ns / 1e9
        window = self._window
        if now_s >= self._due_s:
            self._due_s = now_s + (m.BEAT_S if self.is_up else _HELLO_S)
            yield self._beat_message(now_ns) if self.is_up else encode(self._hello._replace(sent_ns=now_ns))
        while self._urgent:
            yield self._urgent.popleft()
        if not self.is_up:
            return
        yield from self._items(m.LIVE, _LIVE_RESERVE, (m.LIVE,), now_ns)
        while self._answers and window.has_room(m.LIVE, m.ANSWERS):
            excerpted, body = self._answers.popleft()
            body = body if self.allowance.allows(len(body) + m.ITEM_BYTES, _ANSWER_RESERVE, now_s) else b""
            window.sent_bytes[m.ANSWERS] += len(body) + m.ITEM_BYTES
            yield encode(excerpted, body)
        yield from self._items(m.BACKLOG, _BACKLOG_RESERVE, (m.LIVE, m.BACKLOG, m.ANSWERS), now_ns)

    def _items(self, lane: int, reserve: float, sharing: tuple[int, ...], now_ns: int) -> Iterator[bytes]:
        while self._window.has_room(*sharing) and (found := self.outbox.peek(lane, self._hello.epoch, now_ns)):
            item, body = found
            if not self.allowance.allows(len(body) + m.ITEM_BYTES, reserve, now_ns / 1e9):
                return
            if lane == m.BACKLOG and not self._pace.allows(0, reserve, now_ns / 1e9):
                return
            self.outbox.mark_sent(item)
            self._window.sent_bytes[lane] += len(body) + m.ITEM_BYTES
            yield encode(item, body)

    def _beat_message(self, now_ns: int) -> bytes:
        beat = self._beat()
        shift_ns = self.shift_ns or 0
        own = {"clock_error_s": round(-shift_ns / 1e9, 3), "spooled_bytes": self.outbox.spool.size_bytes}
        return encode(beat._replace(sent_ns=now_ns, **own))  # type: ignore[arg-type]

    def _compare_clocks(self, clock: m.Clock, now_ns: int) -> None:
        """A correction stays as it is until it is plainly wrong, so that times do not jitter with the link."""
        round_trip_ns = now_ns - clock.asked_ns
        if not 0 <= round_trip_ns < 60e9:
            return
        self._window.note_round_trip(round_trip_ns / 1e9)
        measured_ns = clock.time_ns - (clock.asked_ns + round_trip_ns // 2)
        before_ns = self.shift_ns
        is_off = abs(measured_ns - (before_ns or 0)) > _CLOCK_TOLERANCE_S * 1e9 + round_trip_ns / 2
        self.shift_ns = measured_ns // 1000 * 1000 if is_off else before_ns or 0
        if before_ns is None:
            self.outbox.spool.fix_shift(self.shift_ns)
        if is_off:
            log.warning(f"this gateway's clock is {describe_error(-self.shift_ns / 1e9)}; its times are corrected")


def describe_error(error_s: float) -> str:
    size, unit = (error_s / 86_400, "days") if abs(error_s) > 172_800 else (error_s, "s")
    return f"{math.fabs(size):.1f} {unit} {'ahead of' if error_s > 0 else 'behind'} the service's"
