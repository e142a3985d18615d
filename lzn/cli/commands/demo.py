"""`lzn demo`: simulated gateways on real sockets, the real service, and a query."""

import contextlib
import socket
import sys
import tempfile
import threading
import time
from dataclasses import replace

import numpy as np

from lzn.cli.console import log
from lzn.cli.options import Arguments, Given
from lzn.ingest.sample_formats import CS16
from lzn.ingest.zeromq.send import Link, Sender
from lzn.pipeline.records import Chunk, Run, to_time
from lzn.pipeline.simulate.transmitter import Transmission, air
from lzn.settings import values
from lzn.settings.config import parse_config
from lzn.settings.setting import Setting
from lzn.sinks.views.query import SUMMARIES, Filters, ask, connect, show

from .serve import serve

ARGUMENTS = Arguments(own={"out": Setting(values.text, "keep the Parquet store in this folder")})


_RUN = Run(500e3, 868.2e6)
_CLOCK_ERRORS_S = {"roof": 0.0, "mast": 0.8, "shed": -0.5}
_FRAMES, _DURATION_S = 24, 3.0
_LISTING = """SELECT strftime(time, '%H:%M:%S.%g') AS time, frequency_hz / 1e6 AS MHz, sf, snr_db, gateways,
    recovered, decode(payload) AS text FROM frames ORDER BY frames.time"""


def _traffic() -> dict[str, list[Transmission]]:
    """Crowded enough to collide. Each gateway hears most frames, each at a level of its own."""
    random = np.random.default_rng(7)
    heard: dict[str, list[Transmission]] = {name: [] for name in _CLOCK_ERRORS_S}
    for index, start_s in enumerate(np.sort(random.uniform(0.1, _DURATION_S - 0.6, _FRAMES)).tolist()):
        frame = Transmission(
            f"sensor {index:02}: {random.uniform(15, 25):.1f} C".encode(), start_s, int(random.integers(7, 11)),
            sync_word=0x12, offset_hz=float(random.choice([-100e3, 100e3])), cfo_hz=random.uniform(-4e3, 4e3),
        )  # fmt: skip
        for name in random.choice(list(heard), random.integers(1, 4), replace=False):
            heard[name].append(
                replace(frame, snr_db=random.uniform(0, 18) - 2.5 * (frame.sf - 4), phase_turns=random.random())
            )
    return heard


def _send(name: str, address: str, frames: list[Transmission], start_ns: int) -> None:
    sender, position = Sender(name, Link(address, "push"), patient=True), 0
    sender.wait_for_receiver()
    for block in air(frames, _RUN.rate_hz, _DURATION_S, seed=sum(name.encode()), noise_power=1e-3):
        sender.send(Chunk(_RUN, position, block, start_ns + round(position / _RUN.rate_hz * 1e9)), CS16, rescale=True)
        position += len(block)
    sender.close(flush=True)


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def run(given: Given) -> None:
    with contextlib.ExitStack() as stack:
        out = given.own.get("out") or stack.enter_context(tempfile.TemporaryDirectory(prefix="lzn-demo-"))
        addresses, now_ns = {name: _free_address() for name in _CLOCK_ERRORS_S}, time.time_ns()
        config = parse_config({
            "output": {"path": out, "status_interval": 0},
            "radio": {"channel": ["868.1M", "868.3M"]},
            "gateway": [{"name": name, "source": address, "socket": "pull"} for name, address in addresses.items()],
        })  # fmt: skip
        log.info(
            f"three simulated gateways, with clocks up to 1.3 s apart, send {_FRAMES} frames through ZeroMQ and Ray"
        )
        for name, frames in _traffic().items():
            arguments = name, addresses[name], frames, now_ns + round(_CLOCK_ERRORS_S[name] * 1e9)
            threading.Thread(target=_send, args=arguments, daemon=True).start()
        serve(lambda: replace(config, destinations=replace(config.destinations, quiet=True)), "local", 2.0)
        database = connect(out, Filters(since=to_time(now_ns - 10**9)))
        for sql in (_LISTING, SUMMARIES["gateway"]):
            show(*ask(database, sql), "table", sys.stdout)
            print()
        ((count,),) = ask(database, "SELECT count(*) FROM frames")[1]
        print(
            f"{count} frames stored of {_FRAMES} sent"
            + (f"; try `lzn query {out}`" if "out" in given.own else "; --out DIR keeps them")
        )
