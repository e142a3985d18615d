"""`lzn demo`: simulated gateways on real sockets, the real service, and a query."""

import contextlib
import itertools
import math
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

from lzn.cli.console import log
from lzn.cli.demo_air import DURATION_S, FAINT_PLACE_M, FRAMES, MIDDLE, OFFSETS_HZ, SITES, heard_in
from lzn.cli.options import Arguments, Given
from lzn.cli.page import USUAL_ADDRESS
from lzn.ingest.sample_formats import CS16
from lzn.ingest.zeromq.send import Link, Sender, in_messages, paced
from lzn.pipeline.locate.earth import to_metres
from lzn.pipeline.records import Chunk, Run, Site, to_time
from lzn.pipeline.simulate.transmitter import air
from lzn.settings import values
from lzn.settings.common import WEB
from lzn.settings.config import parse_config
from lzn.settings.setting import Setting
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.query import Database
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
_LISTING = """SELECT strftime(time, '%H:%M:%S.%g') AS time, frequency_hz / 1e6 AS MHz, sf, snr_db, gateways,
    recovered, protocol, device, text FROM frames ORDER BY frames.time"""
_FAINT = """SELECT text, snr_db, latitude, longitude, error_m FROM frames JOIN positions USING (frame_id)
    WHERE combined AND text LIKE 'far away%' ORDER BY frames.time LIMIT 1"""


class _Start:
    """The moment at which all the gateways' streams begin: when the server has come to the last of them."""

    def __init__(self) -> None:
        self.time_ns = 0
        self.barrier = threading.Barrier(len(SITES), lambda: setattr(self, "time_ns", time.time_ns()))


def _chunks(name: str, turns: Iterable[int], start_ns: int) -> Iterator[Chunk]:
    position = 0
    for turn in turns:
        for block in air(heard_in(turn)[name], _RUN.rate_hz, DURATION_S, sum(name.encode()) + 1000 * turn, 1e-3):
            yield Chunk(_RUN, position, block, start_ns + round(position / _RUN.rate_hz * 1e9))
            position += len(block)


def _send(name: str, address: str, start: _Start, endless: bool) -> None:
    sender = Sender(name, Link(address, "push"), patient=True)
    sender.wait_for_receiver()
    start.barrier.wait()
    chunks = _chunks(name, itertools.count() if endless else [0], start.time_ns)
    for chunk in paced(in_messages(chunks), 1.0) if endless else chunks:
        sender.send(chunk, CS16, rescale=True)
    sender.send(chunk.ending(), CS16, rescale=False)
    sender.close(flush=True)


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
        out = given.own.get("out") or stack.enter_context(tempfile.TemporaryDirectory(prefix="lzn-demo-"))
        addresses, start, endless = {name: _free_address() for name in SITES}, _Start(), "web" in given.own
        config = parse_config({
            "output": {"path": out, "status_interval": 0, "web": given.own.get("web")},
            "radio": {"offset": OFFSETS_HZ, "sf": "7-9", "clock": "gps"},
            "gateway": [
                {"name": name, "source": address, "socket": "pull", "position": SITES[name][:3]}
                for name, address in addresses.items()
            ],
        })  # fmt: skip
        often = f" every {DURATION_S:.0f} s" * endless
        log.info(f"three simulated gateways, 3 km apart, send {FRAMES} frames{often} through ZeroMQ and Ray")
        for name, address in addresses.items():
            threading.Thread(target=_send, args=(name, address, start, endless), daemon=True).start()
        quiet = config.sending(quiet=True)
        serve(lambda: quiet, "local", None if endless else 2.0, temporary=[] if "out" in given.own else [out])
        _show(database := Database(out, Filters(since=to_time(start.time_ns))), endless)
        ((count,),) = database.ask("SELECT count(*) FROM frames")[1]
        more = f"try `lzn query {out}`" if "out" in given.own else "--out DIR keeps them, and --web shows them live"
        print(f"{count} frames stored{'' if endless else f' of {FRAMES} sent'}; {more}")
