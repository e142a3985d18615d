"""Both ends of a link without sockets, on a clock that the test moves."""

import math
from collections import deque

import numpy as np

from lzn.ingest.link import messages as m
from lzn.ingest.link.caller import Caller, join_messages
from lzn.ingest.link.codec import decode, encode, kind_of
from lzn.ingest.link.reports import to_report
from lzn.ingest.link.spool import Spool, Spooled
from lzn.ingest.link.uplink import Uplink
from lzn.ingest.sample_formats import CS16
from lzn.ingest.zeromq import wire_format as wire
from lzn.pipeline.records import Batch, Chunk, Run, to_ns
from lzn.settings.radio import make_plan, stacked
from tests.helpers import START, reception

STEP_S = 0.25
BEAT = m.Beat(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, None, 0.0, False, None, 0.0, 0)
#: A stand-in for a frame takes this many blocks in a row to decode.
FRAME_BLOCKS = 4


def planner(layers):
    return make_plan(stacked(layers))


class Ends:
    """Each step, the gateway makes one frame or one block of samples, which is numbered by the step."""

    def __init__(self, folder, sends, limit_bytes=1 << 30, uplink=math.inf, clock_error_s=0):
        self._folder, self._sends, self._limit_bytes, self._uplink, self._error_s = (
            folder,
            sends,
            limit_bytes,
            uplink,
            clock_error_s,
        )
        self.step_number, self.delay_steps, self.is_cut = 0, 1, False
        self.up, self.down = deque(), deque()
        self.journal, self.n_synced, self.gaps, self.stale, self.sent_bytes = [], 0, [], set(), []
        self.spool = None
        self.start_gateway()
        self.start_service()

    @property
    def now_ns(self):
        return to_ns(START) + round(self.step_number * STEP_S * 1e9)

    @property
    def own_ns(self):
        return self.now_ns + self._error_s * 10**9

    def start_gateway(self):
        if self.spool:
            self.uplink.maintain_spool(self.own_ns, last=True)
            self.spool.close()
        self.spool = Spool(self._folder, self._limit_bytes)
        self.uplink = Uplink(
            m.Hello("g", 0, 0, "1", self._sends, False, 0), self.spool, self._uplink, lambda: BEAT, self.own_ns
        )
        self.uplink.is_live = self.uplink.may_drop = True
        self.uplink.outbox.overlap_ns = round(FRAME_BLOCKS * STEP_S * 1e9) * (self._sends == "samples")
        self.uplink.tell(m.Running([], None))
        self.redial()

    def start_service(self):
        """What was not synced is lost, as in a power cut."""
        del self.journal[self.n_synced :]
        self.caller, self._runs = Caller("g", planner), [[], []]

    def kill_actors(self):
        self._runs = [[], []]
        self.caller.hang_up()
        self.caller.to_send.append(encode(m.Again()))

    def redial(self):
        self.up.clear()
        self.down.clear()
        self.uplink.begin(self.own_ns)

    def step(self, makes=True):
        self.step_number += 1
        if makes:
            self._make()
        if self.uplink.is_dead(self.own_ns):
            self.redial()
        sent = list(self.uplink.due(self.own_ns))
        self.sent_bytes.append(sum(map(len, sent)))
        self._carry(self.up, sent, self._serve)
        self._decode()
        self.caller.send_receipt()
        answers = [self.caller.to_send.popleft() for _ in range(len(self.caller.to_send))]
        self._carry(self.down, answers, lambda data: self.uplink.receive(data, self.own_ns))
        self.uplink.maintain_spool(self.own_ns)

    def _make(self):
        stop_ns, number = self.own_ns + round(STEP_S * 1e9), self.step_number
        if self._sends == "frames":
            heard = reception(at_s=number * STEP_S + self._error_s, payload=b"%d" % number, sample=0.0, sync_sample=1.0)
            kind, body = m.REPORT, encode(to_report(Batch([heard])))
        else:
            chunk = Chunk(Run(1000.0), 250 * number, np.zeros(250, np.complex64), self.own_ns)
            kind, body = m.SAMPLES, join_messages([wire.pack("g", chunk, CS16)])
        self.uplink.add(Spooled(0, kind, self.own_ns, stop_ns, self.own_ns, None, False, body), by_own_clock=True)

    def _carry(self, line, new, deliver):
        """A link that has lost a message carries nothing more until it is dialled again, as with TCP."""
        if self.is_cut:
            line.append((math.inf, b""))
        line += [(self.step_number + self.delay_steps, data) for data in new]
        while line and line[0][0] <= self.step_number and not self.is_cut:
            deliver(line.popleft()[1])

    def _serve(self, data):
        if kind_of(data) is m.Hello:
            self.caller.welcome(decode(data)[0], m.Plan([], True), self.now_ns)
        elif self.caller.is_up:
            self.caller.receive(memoryview(data), self.now_ns)
        else:
            self.caller.to_send.append(encode(m.Again()))

    def _decode(self):
        batch = self.caller.take()
        self.gaps += batch.gaps
        for heard in batch.receptions:
            self._store(int(heard.payload), to_ns(heard.time))
        for index, (lane, run) in enumerate(zip(self.caller.lanes, self._runs, strict=True)):
            while lane.samples:
                message, size_bytes = lane.samples.popleft()
                lane.taken_bytes += size_bytes
                chunk = wire.unpack(memoryview(message))
                if not len(chunk.samples):
                    self.caller.settle(index, chunk.run.session, math.inf, len(self.journal))
                elif run and (run[-1].run, run[-1].stop) != (chunk.run, chunk.position):
                    run.clear()
                run += [chunk] * bool(len(chunk.samples))
                if len(run) >= FRAME_BLOCKS:
                    first = run.pop(0)
                    self._store(first.position // 250, first.time_ns)
                    self.caller.settle(index, first.run.session, first.ending().time_ns, len(self.journal))
            self.caller.settle(index, 0, 0, len(self.journal))
        self.n_synced = len(self.journal) if self.step_number % 8 == 0 else self.n_synced
        self.caller.confirm(self.n_synced)

    def _store(self, number, time_ns):
        if time_ns <= self.caller.stale_until_ns and number not in {one[0] for one in self.journal}:
            self.stale.add(number)
        self.journal.append((number, time_ns, self.step_number))
