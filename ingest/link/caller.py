"""The service's end of one gateway's link, without its socket."""

import functools
import itertools
import logging
import math
import struct
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from lzn.ingest.zeromq import wire_format as wire
from lzn.pipeline.records import Batch, Channel, ChannelPlan, InputError, Request, StreamUpdate

from . import messages as m
from . import reports
from .codec import decode, encode
from .uplink import describe_error

_MOST_UNSETTLED = 50_000  # items of one lane
_MOST_CLUES = 256
_MOST_WATERFALL_ROWS = 16
_MOST_REQUESTS = 512
_MOST_STRIP_BYTES = 1 << 14
_REPORTS_AT_A_TIME = 200
_RECEIPT_BYTES = 4096  # less than this is not worth a receipt of its own
_ADVICE = "its gateway cannot keep up, and sheds samples: narrow its spreading factors or channels, or --send samples"
log = logging.getLogger("lzn")

#: Makes a plan from tables of radio settings, or raises InputError.
Planner = Callable[[list[dict[str, Any]]], ChannelPlan]
_sessions = itertools.count(1)


def join_messages(parts: list[bytes]) -> bytes:
    """Make the body of an item of samples."""
    return b"".join(struct.pack("<I", len(part)) + part for part in parts)


def _split_messages(body: memoryview) -> Iterator[memoryview]:
    while len(body):
        stop = 4 + int.from_bytes(body[:4], "little")
        wire.sender(part := body[4:stop])
        yield part
        body = body[stop:]


@dataclass(slots=True)
class _Unsettled:
    number: int
    session: int  # of its samples; 0 for a report
    stop_ns: int
    done: bool = False


@dataclass(slots=True)
class Lane:
    """A lane is one of the link's two queues, for live items or for the backlog.

    Its `samples` wait for an ingest actor, each with the bytes that count as taken once it has gone there.
    """

    samples: deque[tuple[bytearray, int]] = field(default_factory=deque)
    unsettled: deque[_Unsettled] = field(default_factory=deque)
    unsynced: deque[tuple[int, int]] = field(default_factory=deque)  # a count of the journal's writes, and a number
    received_bytes: int = 0
    taken_bytes: int = 0
    stored: int = 0
    session: int = 0  # that its messages are given. It changes with the gateway's own, and in each epoch
    own_session: int | None = None
    last_message: bytearray | None = None

    def take_samples(self) -> list[bytearray]:
        messages = [message for message, _ in self.samples]
        self.taken_bytes += sum(size_bytes for _, size_bytes in self.samples)
        self.samples.clear()
        return messages

    def restamp(self, message: memoryview, shift_ns: int) -> bytearray:
        own = wire.session_of(message)
        if own is not None and own != self.own_session:
            self.session = next(_sessions)
        self.own_session, self.last_message = own, wire.restamped(message, self.session, shift_ns)
        return self.last_message


class Caller:
    """This is one gateway as the listener sees it.

    It outlasts a gateway's connections. `to_send` collects the messages for it.
    """

    def __init__(self, name: str, planner: Planner) -> None:
        self.name = name
        self._planner = planner
        self.hello: m.Hello | None = None
        self.beat: m.Beat | None = None
        self.bye: m.Bye | None = None
        self.plan: ChannelPlan | None = None  # that it follows
        self.heard_s = 0.0
        self.is_up = False
        self.known_until_ns: int | None = None  # how far the service had its signal when its process first called
        self.stale_until_ns = 0
        self.lanes = (Lane(), Lane())
        self._answered_bytes = 0
        self.waterfall_rows: deque[tuple[m.Waterfall, bytes]] = deque(maxlen=_MOST_WATERFALL_ROWS)
        self.to_send: deque[bytes] = deque()
        self._reports: deque[tuple[Batch, Lane, _Unsettled, int]] = deque()
        self._updates: deque[StreamUpdate] = deque(maxlen=_MOST_CLUES)
        self._latest: StreamUpdate | None = None
        self._channels: list[Channel | None] = []
        self._requested: dict[m.Excerpted, Channel] = {}
        self._told: dict[type, tuple[Any, ...]] = {}
        self._running: m.Running | None = None
        self._said_shed, self._said_error_s = False, 0.0

    @property
    def has_reports(self) -> bool:
        return bool(self._reports)

    @property
    def awaits_receipt(self) -> bool:
        live, backlog = self.lanes
        return bool(live.unsettled or live.unsynced or backlog.unsettled or backlog.unsynced)

    def welcome(self, hello: m.Hello, plan: m.Plan, now_ns: int) -> None:
        if self.hello is None or (hello.boot, hello.epoch) != (self.hello.boot, self.hello.epoch) or not self.is_up:
            self.hang_up()
        if self.hello is None or hello.boot != self.hello.boot:
            self.beat = None
            self.stale_until_ns = 0
        self.hello = hello
        self.is_up = True
        self.bye = None
        self.to_send.append(encode(m.Clock(hello.sent_ns, now_ns)))
        self.tell(plan)
        self.to_send.append(encode(m.Welcome(hello.epoch)))

    def hang_up(self) -> None:
        """End the epoch. What was not acknowledged will come again."""
        self.is_up = False
        self.lanes = (Lane(), Lane())
        self._answered_bytes = 0
        self._told = {}
        self._requested = {}
        self._reports.clear()
        self.to_send.clear()

    def tell(self, message: tuple[Any, ...]) -> None:
        """Send a Plan, Wishes or a Receipt, unless it is what was sent last."""
        if self.is_up and self._told.get(type(message)) != message:
            self._told[type(message)] = message
            self.to_send.append(encode(message))

    def send_receipt(self, thrifty: bool = True) -> None:
        if self.hello:
            live, backlog = self.lanes
            taken_bytes = live.taken_bytes, backlog.taken_bytes, self._answered_bytes
            receipt = m.Receipt(self.hello.epoch, taken_bytes, (live.stored, backlog.stored))
            before = self._told.get(m.Receipt)
            if not (
                thrifty
                and before
                and before[2] == receipt.stored
                and sum(taken_bytes) < sum(before[1]) + _RECEIPT_BYTES
            ):
                self.tell(receipt)

    def request(self, request: Request) -> None:
        if self.is_up and self._latest and self._latest.run == request.run and request.channel in self._channels:
            asked = m.Excerpted(request.run.session, self._channels.index(request.channel), request.first, request.stop)
            self._requested = dict([*self._requested.items(), (asked, request.channel)][-_MOST_REQUESTS:])
            self.to_send.append(encode(asked))

    def receive(self, data: memoryview, now_ns: int) -> None:
        """Raise InputError for a message that is not sound, or that breaks the rules."""
        message, body = decode(data)
        match message:
            case m.Item() if self.hello and message.epoch == self.hello.epoch:
                self._take_item(message, body)
            case m.Beat():
                self._take_beat(message, now_ns)
            case m.Running() if message != self._running:
                self._take_running(message)
            case m.Clues() if self.plan:
                places = tuple(kept[:2] for kept in message.kept)
                run, self._channels = self._channels_of(message.stream, places)
                self._latest = reports.from_clues(message, body, self.name, run, self._channels)
                self._updates.append(self._latest)
            case m.Excerpted():
                self._answered_bytes += len(body) + m.ITEM_BYTES
                if (
                    (channel := self._requested.pop(message, None))
                    and self._latest
                    and self._latest.run.session == message.session
                ):
                    answer = reports.from_answer(message, body, channel)
                    self._updates.append(replace(self._latest, timestamps=[], clues=[answer], decoded=[]))
            case m.Waterfall() if len(body) <= _MOST_STRIP_BYTES:
                self.waterfall_rows.append((message, bytes(body)))
            case m.Bye():
                self.bye = message
                self.to_send.append(encode(message))

    def take(self) -> Batch:
        """Return its reports and clues. The reports must be stored before the next call to `settle`."""
        batch = Batch(updates=list(self._updates))
        self._updates.clear()
        for _ in range(min(len(self._reports), _REPORTS_AT_A_TIME)):
            report, lane, unsettled, size_bytes = self._reports.popleft()
            batch += report
            unsettled.done = True
            lane.taken_bytes = lane.taken_bytes + size_bytes
        if any(gap.cause == "shed" for gap in batch.gaps) and not self._said_shed:
            self._said_shed = True
            log.warning(f"{self.name}: {_ADVICE}")
        return batch

    def settle(self, lane: int, session: int, until_ns: float, n_written: int) -> bool:
        """Note that the lane's samples are decoded up to this time of this session, within so many journal writes.

        Return whether that completes a stream, for which the gateway may be waiting.
        """
        own = self.lanes[lane]
        number = 0
        completes = False
        while own.unsettled:
            first = own.unsettled[0]
            if not (first.done or (first.session and (first.session, first.stop_ns) <= (session, until_ns))):
                break
            number = own.unsettled.popleft().number
            completes = completes or until_ns == math.inf
        if number:
            own.unsynced.append((n_written, number))
        return completes

    def confirm(self, n_synced: int) -> bool:
        """Acknowledge what lies in the journal's writes that are now safe on disk. Return whether there was any."""
        confirmed = False
        for lane in self.lanes:
            while lane.unsynced and lane.unsynced[0][0] <= n_synced:
                lane.stored = lane.unsynced.popleft()[1]
                confirmed = True
        return confirmed

    def _take_item(self, item: m.Item, body: memoryview) -> None:
        lane = self.lanes[item.lane]
        size_bytes = len(body) + m.ITEM_BYTES
        if lane.received_bytes - lane.taken_bytes > m.MOST_IN_FLIGHT_BYTES or len(lane.unsettled) > _MOST_UNSETTLED:
            raise OverflowError("sends more than it may")
        lane.received_bytes += size_bytes
        lane.unsettled.append(unsettled := _Unsettled(item.number, 0, item.stop_ns + item.shift_ns))
        if item.stale and item.kind != m.END:
            self.stale_until_ns = max(self.stale_until_ns, unsettled.stop_ns)
        try:
            if item.kind == m.REPORT:
                report = decode(body)[0]
                if not isinstance(report, m.Report):
                    raise InputError("an item holds no report: check the gateway's version")
                batch = reports.from_report(report, self.name, item.shift_ns, self.known_until_ns)
                self._reports.append((batch, lane, unsettled, size_bytes))
                return
            parts = list(_split_messages(body)) if item.kind == m.SAMPLES and self.plan else []
        except InputError:  # sending it again would not repair it
            unsettled.done = True
            lane.taken_bytes = lane.taken_bytes + size_bytes
            raise
        if item.kind == m.END and lane.last_message and lane.own_session is not None:
            parts = [memoryview(wire.ending_of(memoryview(lane.last_message)))]
        for index, part in enumerate(parts, 1):
            lane.samples.append((lane.restamp(part, item.shift_ns), size_bytes * (index == len(parts))))
        unsettled.session = lane.session
        unsettled.done = not (parts and lane.session)
        lane.taken_bytes += size_bytes * (not parts)
        if lane.own_session is None:  # the stream's end is settled only when all of it is
            unsettled.stop_ns = m.LAST_NUMBER * 4

    def _take_beat(self, beat: m.Beat, now_ns: int) -> None:
        self.beat = beat
        self.to_send.append(encode(m.Clock(beat.sent_ns, now_ns)))
        self.send_receipt(thrifty=False)
        if abs(beat.clock_error_s - self._said_error_s) > 1:
            self._said_error_s = beat.clock_error_s
            log.warning(f"{self.name}: its clock is {describe_error(beat.clock_error_s)}; its live times are corrected")

    def _take_running(self, running: m.Running) -> None:
        self.plan = replace(self._planner(running.layers), cut_at_gateway=True)
        self._channels_of = functools.lru_cache(1)(functools.partial(reports.channels_of, self.plan))
        if running.problem:
            log.warning(f"{self.name}: {running.problem}")
        self._running = running
