"""Run a gateway that dials in: read its source, follow the service's plan, and spool what is to be sent."""

import contextlib
import importlib.metadata
import logging
import math
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from lzn.ingest.link import messages as m
from lzn.ingest.link.codec import encode
from lzn.ingest.link.dialler import Dialler
from lzn.ingest.link.invitation import Invitation
from lzn.ingest.link.reports import to_missed
from lzn.ingest.link.spool import Spool, Spooled
from lzn.ingest.link.uplink import Uplink
from lzn.ingest.live.feed import Feed
from lzn.ingest.live.health import Health
from lzn.ingest.live.reader import Reader
from lzn.ingest.live.wall_clock import now_ns
from lzn.ingest.sample_formats import Format
from lzn.ingest.zeromq.send import MESSAGE_S, paced, pieces
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.records import Batch, Chunk, InputError

from .samples import PackedSamples, PlainSamples
from .senders import FrameSender, NoEngine, SampleSender, Sender
from .setup import TUNABLE, Follower, Setup

_PLAN_WAIT_S = 3.0  # for which a radio waits for its first plan, before it starts as best it knows
_LONGEST_FRAME_SYMBOLS = 450
_EARLY_S = 10.0  # a pipe that is further ahead of the wall clock is a replay, and can wait
_MOST_UNSENT = 40  # items, of a source that can wait
_HELPING_S, _LAST_WAIT_S = 4.0, 3.0  # for the last requests; and for acknowledgements, once it is told to stop
_OWN_CLOCK_NS = 60 * 10**9  # times further from the gateway's clock have come from its radio's
log = logging.getLogger("lzn")


@dataclass(frozen=True, slots=True)
class Sending:
    kind: str = "samples"  # or "frames"
    bits: Format | None = None  # for samples. By default they are packed
    uplink_bits_per_s: float = math.inf
    speed: float = 0.0  # times real time, or 0 for as fast as the source gives it


class Station:
    """`read` takes the place of the source's own reader, for a simulated gateway."""

    def __init__(
        self, invitation: Invitation, follower: Follower, sending: Sending, spool: Spool, stop: threading.Event,
        read: Reader | None = None,
    ) -> None:  # fmt: skip
        self._name = invitation.name
        self._follower = follower
        self._sending = sending
        self._stop = stop
        self._read = read
        self._feed: Feed | None = None
        self._earlier = Health()  # the counts of the feeds before this one
        self._plan: m.Plan | None = None  # that was last looked at
        self._setup: Setup | None = None
        self._until_ns = spool.latest_ns()  # the corrected time up to which its signal is spooled or in a gap
        self._decoded_until_ns: int | None = None
        self._by_own_clock = True
        self._problem = ""
        version = importlib.metadata.version("lzn")
        tunable = follower.kind in TUNABLE
        hello = m.Hello(invitation.name, 0, 0, version, sending.kind, tunable, 0)
        self.uplink = Uplink(hello, spool, sending.uplink_bits_per_s, self._beat, now_ns())
        self.dialler = Dialler(invitation.name, invitation.address, invitation.keys, self.uplink)

    def run(self, show: Callable[[], None] = lambda: None) -> None:
        """Go on until the source has ended and all is acknowledged, or until it is told to stop."""
        ended = False
        try:
            self._wait_for_a_plan()
            while self._setup and not (ended or self._stop.is_set()):
                ended = self._read_source(self._setup, show)
        finally:
            with self.dialler.lock:
                self.uplink.say_bye(ended and not self._stop.is_set(), now_ns())
            self.dialler.close()

    def _wait_for_a_plan(self) -> None:
        """A recording waits for the service. A radio does so only if it cannot be read without a plan."""
        patient_s = math.inf if self._follower.is_recording else time.monotonic() + _PLAN_WAIT_S
        while not (self.uplink.is_up or time.monotonic() > patient_s or self._pause()):
            pass
        while not (self._replan() or self._pause()):
            if self.uplink.is_up and self._follower.kind not in TUNABLE:
                raise InputError(self._problem)

    def _pause(self) -> bool:
        """Wait for a moment, and tell whether it has been told to stop."""
        self._check_link()
        return self._stop.wait(MESSAGE_S)

    def _check_link(self) -> None:
        if self.dialler.error:
            raise self.dialler.error
        if "is taken" in self.uplink.refusal and self._follower.kind == "file":
            raise InputError(self.uplink.refusal)

    def _replan(self) -> bool:
        """Take up the service's latest plan, and tell whether anything has changed.

        If it cannot be followed, the gateway goes on as it was, or else by its own flags alone.
        """
        plan = self.uplink.plan
        before = self._setup
        if plan == self._plan and (before or self._problem):
            return False
        self._plan = plan
        try:
            self._setup = self._follower.follow(plan.layers if plan else [])
            self._say(self._setup.problem or "")
        except InputError as error:
            with contextlib.suppress(InputError):
                self._setup = before or self._follower.follow([])
            self._say(f"it cannot follow the plan: {error}" if plan else f"it waits for a plan: {error}")
        return self._setup != before

    def _say(self, problem: str) -> None:
        """Tell the service what this gateway follows, and say any problem at both ends."""
        if problem and problem != self._problem:
            log.warning(f"{self._name}: {problem}")
        self._problem = problem
        with self.dialler.lock:
            self.uplink.tell(m.Running(self._setup.layers if self._setup else [], problem[:900] or None))

    def _read_source(self, setup: Setup, show: Callable[[], None]) -> bool:
        """Read it until it must be tuned again, and tell whether it has ended instead."""
        self._earlier = self._feed.health().after(self._earlier) if self._feed else self._earlier
        source = setup.source
        speed = self._sending.speed
        with contextlib.closing(Feed(self._name, source, read=self._read)) as self._feed:
            chunks = paced(pieces(self._feed), speed) if speed else pieces(self._feed)
            while self._setup and (self._setup.source == source or self._follower.kind not in TUNABLE):
                if not self._send_stream(self._setup, self._feed, chunks, show):
                    return True
        log.info(f"{self._name}: tuning again, as the plan says")
        return False

    def _send_stream(self, setup: Setup, feed: Feed, chunks: Iterator[Chunk | None], show: Callable[[], None]) -> bool:
        """Send the source's chunks under one plan, and tell whether there are more to come under another."""
        decodes = self._sending.kind == "frames"
        session = secrets.randbits(61)
        last = None
        plan = setup.plan.cooperating() if decodes and not (self._plan and not self._plan.combine) else setup.plan
        slowest_s = max((1 << max(one.sfs)) / one.bandwidth_hz for one in (*plan.channels, *plan.usual))
        self.uplink.outbox.overlap_ns = 0 if decodes else round(_LONGEST_FRAME_SYMBOLS * slowest_s * 1e9)
        stream = GatewayStream(self._name, plan, Receiver if decodes else NoEngine)
        sender = self._sender(setup)
        began_s = time.monotonic()
        signal_s = 0.0

        def under_this_plan() -> Iterator[tuple[Chunk | None, bool]]:
            for chunk in chunks:
                self._hold_back(setup, feed, signal_s > time.monotonic() - began_s + _EARLY_S)
                if self._stop.is_set() and setup.is_recording:
                    return
                yield chunk and replace(chunk, run=replace(chunk.run, session=session + chunk.run.session)), feed.behind
                if self._replan():
                    return

        for chunk, batch in stream.drive(
            under_this_plan(), lambda error: self._say(f"it cannot follow the plan: {error}")
        ):
            if chunk and last is None:
                self._begin(setup, chunk)
            if batch.gaps:
                self._keep_gaps(list(map(to_missed, batch.gaps)))
            sender.take(chunk, batch, self._shift_ns)
            last = chunk or last
            signal_s = signal_s + (chunk.duration_s if chunk else 0)
            if decodes and (settled := stream.settled()):
                self._decoded_until_ns = settled[0] + self._shift_ns
            show()
        sender.finish(last, self._shift_ns)
        self._until_ns = (last.ending().time_ns or 0) + self._shift_ns if last else self._until_ns
        if self._setup != setup and not (feed.ended or self._stop.is_set()):
            return True
        self._wait_for_acknowledgements(sender)
        return False

    def _sender(self, setup: Setup) -> Sender:
        if self._sending.kind == "frames":
            return FrameSender(self.uplink, self.dialler, self._keep)
        bits = self._sending.bits
        return SampleSender(
            PlainSamples(self._name, setup, bits) if bits else PackedSamples(self._name, setup), self._keep
        )

    def _hold_back(self, setup: Setup, feed: Feed, is_early: bool) -> None:
        """A replay waits for the link. A recording that is sent at its own pace waits only for room in the spool."""
        uplink = self.uplink
        uplink.is_live = bool(self._sending.speed) if setup.is_recording else not (is_early and setup.source.can_wait)
        uplink.may_drop = uplink.is_live and not setup.is_recording
        self._check_link()
        if self._stop.is_set():
            feed.close()
        while not (uplink.may_drop or self._stop.is_set()):
            with self.dialler.lock:
                behind = not uplink.is_up or uplink.outbox.n_unsent > _MOST_UNSENT
            if not behind or (uplink.is_live and not uplink.outbox.spool.is_full) or self._pause():
                return

    def _wait_for_acknowledgements(self, sender: Sender) -> None:
        self.uplink.is_live = False
        deadline_s = math.inf
        helping_s = time.monotonic() + _HELPING_S
        helps = self._sending.kind == "frames" and self.uplink.wishes.clues
        while self.uplink.outbox.spool.size_bytes or (helps and time.monotonic() < helping_s):
            self._check_link()
            if self._stop.is_set():
                deadline_s = min(deadline_s, time.monotonic() + _LAST_WAIT_S * self.uplink.is_up)
                helps = False
            if time.monotonic() >= deadline_s:
                return
            helping_s = time.monotonic() + _HELPING_S if self.uplink.requests else helping_s
            sender.take(None, Batch(), self._shift_ns)
            time.sleep(MESSAGE_S)

    @property
    def _shift_ns(self) -> int:
        return (self.uplink.shift_ns or 0) * self._by_own_clock

    def _begin(self, setup: Setup, chunk: Chunk) -> None:
        from_the_radio = (
            self._follower.kind in ("soapy", "zmq") and abs((chunk.time_ns or 0) - now_ns()) > _OWN_CLOCK_NS
        )
        self._by_own_clock = not (setup.is_exact or from_the_radio)
        self._keep_gaps([m.Missed(self._until_ns, chunk.time_ns or 0, "restart", starts=True)])

    def _keep_gaps(self, gaps: list[m.Missed]) -> None:
        self._keep(m.REPORT, gaps[0].until_ns, gaps[-1].until_ns, encode(m.Report([], [], gaps)), lasts=True)

    def _keep(self, kind: int, first_ns: int, stop_ns: int, body: bytes, lasts: bool = False) -> None:
        with self.dialler.lock:
            self.uplink.add(Spooled(0, kind, first_ns, stop_ns, now_ns(), None, lasts, body), self._by_own_clock)

    def _beat(self) -> m.Beat:
        health = self._feed.health().after(self._earlier) if self._feed else Health()
        figures = (
            health.signal_s,
            health.rate_hz,
            health.lag_s,
            health.shed_s,
            self._feed.silent_s if self._feed else 0.0,
        )
        signal_s, rate_hz, lag_s, shed_s, silent_s = (round(figure, 2) for figure in figures)
        noise_dbfs = round(health.noise_dbfs, 2) if math.isfinite(health.noise_dbfs) else None
        return m.Beat(
            0, health.samples, signal_s, rate_hz, lag_s, shed_s, silent_s, noise_dbfs, round(health.clipped, 4),
            health.flat, self._decoded_until_ns, 0.0, 0,
        )  # fmt: skip
