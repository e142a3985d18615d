"""Many gateways that send frames, in one light process. Each speaks the real link, with its own keys.

They stand in neighbourhoods of five, which hear the same frames. Their clues are a real receiver's on noise.
"""

import math
import random
import struct
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import zmq

from lzn.ingest.link import messages as m
from lzn.ingest.link import reports
from lzn.ingest.link.codec import encode
from lzn.ingest.link.invitation import Invitation
from lzn.ingest.link.spool import Spool, Spooled
from lzn.ingest.link.uplink import Uplink
from lzn.ingest.packing import pack_samples
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, Hints, Lead, Reception, Run, to_time
from lzn.pipeline.simulate.transmitter import air

RATE_HZ = 250e3
CENTER_HZ = 868.1e6
NEIGHBOURHOOD = 5
FRAME_EVERY_S = 5.0
_NOISE_SAMPLES = 30_000_000
_KEPT_SAMPLES = 10_000_000
_UNSETTLED_SAMPLES = 300_000
_VISIT_S = 0.2
_UPLINK_BITS_PER_S = 200e3
_AIRTIME_S = 0.103
_PREAMBLE_SAMPLES = 10 * 512


class Noise:
    """What a receiver at SF7 to 12 makes of two minutes of noise, and some of that noise, packed."""

    def __init__(self) -> None:
        stream = GatewayStream("", ChannelPlan((Channel(),)).cooperating())
        clues = []
        for index, block in enumerate(air([], RATE_HZ, _NOISE_SAMPLES / RATE_HZ, 0, 1.0, 1 << 20)):
            batch = stream.push(Chunk(Run(RATE_HZ), index << 20, block))
            clues += [clue for update in batch.updates for clue in update.clues]
            self._samples = block if index == 0 else self._samples
        hints = np.concatenate([clue.rows for clue in clues if isinstance(clue, Hints)])
        self._hints = hints[np.argsort(hints[:, 2])]
        self._leads = [clue for clue in clues if isinstance(clue, Lead)]

    def clues(self, first: int, stop: int, shift: int) -> tuple[np.ndarray, list[m.Preamble]]:
        """Return those between these positions of a gateway that is `shift` samples into the noise."""
        moved = first - (first + shift) % _NOISE_SAMPLES
        rows = self._hints[slice(*np.searchsorted(self._hints[:, 2], [first - moved, stop - moved]))].copy()
        rows[:, 2] += moved
        leads = [
            lead._replace(
                hypothesis=replace(lead.hypothesis, boundary=lead.hypothesis.boundary + moved),
                sync=lead.sync and replace(lead.sync, anchor=lead.sync.anchor + moved),
            )
            for lead in self._leads
            if first <= lead.hypothesis.boundary + moved < stop
        ]
        return rows, [reports.to_preamble(lead, 0) for lead in leads]

    def packed(self, count: int) -> bytes:
        first = random.randrange(len(self._samples) - count)
        step, packed = pack_samples(self._samples[first : first + count], math.sqrt(0.5))
        return struct.pack("<f", step) + packed


class _Gateway:
    def __init__(self, context: zmq.Context, invitation: Invitation, folder: Path, noise: Noise) -> None:
        self.name = invitation.name
        self._noise = noise
        self._shift = random.randrange(_NOISE_SAMPLES)
        self._began_ns = time.time_ns() - random.randrange(10**9)
        self._sent_at = 0
        self._unsent: list[m.Heard] = []
        self.spool = Spool(folder / self.name, 1 << 29)
        hello = m.Hello(self.name, 0, 0, "simulated", "frames", False, 0)
        self.uplink = Uplink(hello, self.spool, _UPLINK_BITS_PER_S, self._beat, time.time_ns())
        self.uplink.is_live = True
        self.uplink.tell(m.Running([], None))
        self.socket = context.socket(zmq.DEALER)
        self.socket.linger = 0
        self.socket.immediate = True
        self.socket.reconnect_ivl = 1000
        assert invitation.keys
        invitation.keys.fit(self.socket)
        self.socket.connect(invitation.address)

    def hear(self, payload: bytes, start_ns: int, now_ns: int) -> None:
        sample = (start_ns - self._began_ns) * RATE_HZ / 1e9 + random.uniform(0, 2)
        sync_ns = start_ns + round(_PREAMBLE_SAMPLES / RATE_HZ * 1e9)
        heard = Reception(
            gateway=self.name, sample=round(sample, 3), sync_sample=round(sample + _PREAMBLE_SAMPLES, 3),
            time=to_time(start_ns), sync_time_ns=sync_ns, frequency_hz=CENTER_HZ, offset_hz=0.0, bandwidth_hz=125e3,
            sf=8, cr=1, sync_word=0x34, inverted=False, crc="ok", payload=payload,
            snr_db=round(random.uniform(-10, 10), 1), power_dbfs=-30.0, rssi_dbm=None, cfo_hz=100.0, clock_ppm=0.1,
            ldro=False, implicit=False, length=len(payload), preamble_symbols=8, airtime_s=_AIRTIME_S, receiver="best",
        )  # fmt: skip
        body = encode(reports.to_report(Batch([heard])))
        self.uplink.add(Spooled(0, m.REPORT, start_ns, now_ns, now_ns, None, False, body), by_own_clock=False)
        self._unsent.append(reports.to_heard(heard))
        self.visit(now_ns)

    def visit(self, now_ns: int) -> None:
        uplink = self.uplink
        while (events := self.socket.getsockopt(zmq.EVENTS)) & 1:
            uplink.receive(self.socket.recv(), now_ns)
        if uplink.is_dead(now_ns):
            uplink.begin(now_ns)
        while uplink.requests:
            asked = uplink.requests.popleft()
            uplink.answer(asked, self._noise.packed(asked.stop - asked.first))
        if self._position(now_ns) > self._sent_at + uplink.wishes.pace_s * RATE_HZ:
            self._tell(now_ns)
        try:
            for data in uplink.due(now_ns) if events & 2 else ():
                self.socket.send(data, zmq.DONTWAIT)
        except zmq.Again:
            uplink.begin(now_ns)

    def _position(self, now_ns: int) -> int:
        return int((now_ns - self._began_ns) * RATE_HZ / 1e9)

    def _beat(self) -> m.Beat:
        samples = self._position(now_ns := time.time_ns())
        return m.Beat(0, samples, samples / RATE_HZ, RATE_HZ, 0.0, 0.0, 0.0, -40.0, 0.0, False, now_ns - 10**9, 0.0, 0)

    def _tell(self, now_ns: int) -> None:
        uplink = self.uplink
        stop = self._position(now_ns)
        hints, leads = self._noise.clues(self._sent_at, stop, self._shift)
        self._sent_at = stop
        kept = [m.Kept(0.0, 125e3, 1.0, max(stop - _KEPT_SAMPLES, 0), stop)]
        clues = m.Clues(
            m.Stream(RATE_HZ, CENTER_HZ, 1, 1, False), [(0, self._began_ns)], 0, kept, stop - _UNSETTLED_SAMPLES,
            self._unsent, leads, int(uplink.allowance.limit_bytes), int(uplink.allowance.spare_bytes(now_ns / 1e9)),
        )  # fmt: skip
        self._unsent = []
        if uplink.wishes.clues:
            uplink.offer(clues, reports.pack_hints([(0, hints)] * uplink.wishes.hints, kept), now_ns)


class SimulatedFleet:
    """`ended_s` notes when each payload's frame ended, on the monotonic clock."""

    def __init__(self, invitations: Sequence[Invitation], folder: Path) -> None:
        self._context = zmq.Context()
        noise = Noise()
        self._context.max_sockets = len(invitations) + 16
        self.gateways = [_Gateway(self._context, one, folder, noise) for one in invitations]
        self.ended_s: dict[bytes, float] = {}
        self._n_visits = self._n_frames = 0
        self._began_s = time.monotonic()

    def run(self, seconds: float, transmits: bool = True) -> None:
        gateways = self.gateways
        stop_s = time.monotonic() + seconds
        n_groups = len(gateways) // NEIGHBOURHOOD
        while (now_s := time.monotonic()) < stop_s:
            while self._n_frames < (now_s - self._began_s) / FRAME_EVERY_S * n_groups:
                group = self._n_frames % n_groups
                self._n_frames = self._n_frames + 1
                payload = struct.pack("<BIBI", 0x40, group, 0, self._n_frames) + bytes(10)
                now_ns = time.time_ns()
                for gateway in gateways[group * NEIGHBOURHOOD :][:NEIGHBOURHOOD] if transmits else ():
                    self.ended_s.setdefault(payload, time.monotonic())
                    gateway.hear(payload, now_ns - round(_AIRTIME_S * 1e9), now_ns)
            due = int((now_s - self._began_s) / _VISIT_S * len(gateways))
            for visit in range(max(self._n_visits, due - len(gateways)), due):
                gateways[visit % len(gateways)].visit(time.time_ns())
            self._n_visits = due
            time.sleep(0.01)

    def close(self) -> None:
        self._context.destroy(linger=0)
        for gateway in self.gateways:
            gateway.spool.close()
