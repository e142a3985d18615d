"""`lzn demo`: simulated gateways on real sockets, the real service, and a query."""

import contextlib
import itertools
import math
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lzn.cli.console import log
from lzn.cli.demo_air import DURATION_S, FAINT_PLACE_M, FRAMES, MIDDLE, OFFSETS_HZ, SITES, heard_in
from lzn.cli.options import Arguments, Given
from lzn.cli.page import USUAL_ADDRESS
from lzn.gateway.setup import Follower
from lzn.gateway.station import Sending, Station
from lzn.ingest.link.invitation import Invitation
from lzn.ingest.link.spool import Spool
from lzn.ingest.live.arrival_clock import Checkpoint
from lzn.ingest.live.reader import Rejects
from lzn.ingest.source import Source
from lzn.pipeline.locate.earth import to_metres
from lzn.pipeline.records import Chunk, Run, Samples, Site, to_time
from lzn.pipeline.simulate.transmitter import air
from lzn.settings import values
from lzn.settings.common import WEB
from lzn.settings.config import parse_config
from lzn.settings.setting import Setting
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.query import Database, Memory
from lzn.sinks.views.summaries import SUMMARIES
from lzn.sinks.views.tabulate import Tabulator

from .serve import serve

ARGUMENTS = Arguments(
    own={
        "out": Setting(values.text, "keep the Parquet store in this folder"),
        "web": replace(WEB, help=f"go on until Ctrl-C, with the live page on {USUAL_ADDRESS} or X", bare=USUAL_ADDRESS),
    }
)

_RUN = Run(500e3, 868.2e6)
_DECODES = "mast"
_DROPS_OUT = "shed"
_OUTAGE_S = 1.0
_IDLE_S = 4.0
_NOISE_S = 0.25
_SOME_SAMPLES_BYTES = 10_000
_UPLINK_BITS_PER_S = 500e3
_SPOOL_BYTES = 1 << 26
_LISTING = """SELECT strftime(time, '%H:%M:%S.%g') AS time, frequency_hz / 1e6 AS MHz, sf, snr_db, gateways,
    recovered, protocol, device, text FROM frames ORDER BY frames.time"""
_FAINT = """SELECT text, snr_db, latitude, longitude, error_m FROM frames JOIN positions USING (frame_id)
    WHERE combined AND text LIKE 'far away%' ORDER BY frames.time LIMIT 1"""


class _Start:
    """The gateways' streams begin together, with noise. The frames follow once the service is decoding them all."""

    def __init__(self) -> None:
        self.time_ns = 0
        self.frames_from_s = math.inf
        self.barrier = threading.Barrier(len(SITES), lambda: setattr(self, "time_ns", time.time_ns()))
        self._ready = set[str]()
        self._lock = threading.Lock()

    def note_ready(self, name: str, at_s: float) -> None:
        with self._lock:
            self._ready.add(name)
            if len(self._ready) == len(SITES) and self.frames_from_s == math.inf:
                self.frames_from_s = at_s + 2 * _NOISE_S


class _Gateway:
    """This is a real gateway with a simulated radio."""

    def __init__(self, name: str, address: str, folder: Path, start: _Start, endless: bool) -> None:
        self._name = name
        self._start = start
        self._turns = itertools.count() if endless else range(1)
        sending = (
            Sending("frames", uplink_bits_per_s=_UPLINK_BITS_PER_S, speed=1) if name == _DECODES else Sending(speed=1)
        )
        (folder / name).touch()  # it stands for a recording, which waits for the service
        follower = Follower(str(folder / name), {"format": "cf32", "rate": _RUN.rate_hz, "center": _RUN.center_hz}, {})
        spool = Spool(folder / f"{name}-spool", _SPOOL_BYTES)
        self._station = Station(
            Invitation(name, address, None), follower, sending, spool, threading.Event(), self._read
        )
        threading.Thread(target=self._station.run, daemon=True).start()

    def _blocks(self) -> Iterator[Samples]:
        seed = sum(self._name.encode())
        for count in itertools.count():
            time.sleep(max(self._start.time_ns / 1e9 + count * _NOISE_S - time.time(), 0))
            if count * _NOISE_S >= self._start.frames_from_s:
                break
            if self._name == _DECODES or self._station.uplink.taken_bytes > _SOME_SAMPLES_BYTES:
                self._start.note_ready(self._name, count * _NOISE_S)
            yield from air([], _RUN.rate_hz, _NOISE_S, seed - 1 - count % 100, 1e-3)
        if self._name == _DROPS_OUT:
            log.info(f"{self._name} loses its link for {_OUTAGE_S:.0f} s, and will catch up")
            self._station.dialler.hang_up(_OUTAGE_S)
        for turn in self._turns:
            yield from air(heard_in(turn)[self._name], _RUN.rate_hz, DURATION_S, seed + 1000 * turn, 1e-3)

    def _read(self, source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Iterator[Chunk | None]:
        yield None
        self._start.barrier.wait()
        position = 0
        for block in self._blocks():
            yield Chunk(_RUN, position, block, self._start.time_ns + round(position / _RUN.rate_hz * 1e9))
            position += len(block)


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def _show(database: Database, endless: bool) -> None:
    for sql in [SUMMARIES["gateway"]] if endless else [_LISTING, SUMMARIES["gateway"]]:
        names, rows = database.ask(sql)
        Tabulator(names, "table", sys.stdout).write(rows)
        print()
    for text, snr_db, latitude, longitude, error_m in database.ask(_FAINT)[1]:
        missed_m = math.dist(to_metres(Site(latitude, longitude), MIDDLE)[:2], FAINT_PLACE_M)
        print(
            f'No gateway could decode "{text}" alone, at {snr_db:.0f} dB. Together they did, and put it within '
            f"{error_m:.0f} m of {latitude:.5f}, {longitude:.5f}. It was sent {missed_m:.0f} m from there.\n"
        )


def run(given: Given) -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lzn-demo-", ignore_cleanup_errors=True)))
        out = given.own.get("out") or str(folder / "store")
        address = _free_address()
        start = _Start()
        endless = "web" in given.own
        config = parse_config({
            "output": {"path": out, "status_interval": 0, "web": given.own.get("web")},
            "radio": {"offset": OFFSETS_HZ, "sf": "7-9", "clock": "gps"},
            "listen": {"address": address},
            "gateway": [{"name": name, "position": site[:3]} for name, site in SITES.items()],
        })  # fmt: skip
        often = f" every {DURATION_S:.0f} s" * endless
        log.info(f"three simulated gateways, 3 km apart, hear {FRAMES} frames{often}")
        log.info(f"{_DECODES} decodes them itself; the others send their samples through ZeroMQ to Ray")
        quiet = config.sending(quiet=True)
        gateways = (_Gateway(name, address, folder, start, endless) for name in SITES)
        serve(lambda: quiet, "local", None if endless else _IDLE_S, [str(folder)], ready=lambda: list(gateways))
        _show(database := Database(Memory(out), Filters(since=to_time(start.time_ns))), endless)
        ((count,),) = database.ask("SELECT count(*) FROM frames")[1]
        more = f"try `lzn query {out}`" if "out" in given.own else "--out DIR keeps them, and --web shows them live"
        print(f"{count} frames stored{'' if endless else f' of {FRAMES} sent'}; {more}")
