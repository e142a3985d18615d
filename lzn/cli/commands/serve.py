"""`lzn serve`."""

import contextlib
import threading
import time
from dataclasses import replace

from lzn.actors.fleet import Status
from lzn.actors.ray_session import ray_session
from lzn.cli.console import gentle_stop, log
from lzn.cli.metrics import Totals, serve_metrics, status_line
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.zeromq.listener import Listener
from lzn.ingest.zeromq.receive import check_address
from lzn.settings import values
from lzn.settings.common import IDLE_EXIT, JSON
from lzn.settings.config import Config, read_config
from lzn.settings.setting import Setting
from lzn.sinks.live.fan_out import Outputs
from lzn.sinks.parquet.store import Store

ARGUMENTS = Arguments(
    [Positional("config", "a TOML file")],
    own={
        "address": Setting(values.text, "join this Ray cluster instead of starting Ray here"),
        "idle_exit": IDLE_EXIT,
        "json": JSON,
    },
)


def serve(config: Config, address: str | None, idle_exit_s: float | None, stop: threading.Event) -> None:
    """Everything that can be refused is tried before Ray starts."""
    fleet = config.fleet
    statuses: dict[str, Status] = {}
    totals: Totals = {}
    for gateway in fleet.gateways:
        if gateway.source and gateway.source.kind == "zmq" and not gateway.node:
            check_address(gateway.source)
    Store(fleet.output).close()
    with contextlib.ExitStack() as stack:
        outputs = stack.enter_context(contextlib.closing(Outputs(config.destinations, live=True)))
        if config.metrics:
            stack.enter_context(server := serve_metrics(config.metrics, statuses, totals))
            stack.callback(server.shutdown)
        listener = None
        if fleet.listening:
            taken = {gateway.name for gateway in fleet.gateways if gateway.source}
            listener = stack.enter_context(contextlib.closing(Listener(fleet.listening, taken)))
        stack.enter_context(ray_session(address))
        from lzn.actors.supervisor import Service
        from lzn.pipeline.receiver.compile_ahead import compile_ahead
        from lzn.pipeline.receiver.precompile import warm_up

        compile_ahead()
        warm_up()  # once, rather than in every actor on this machine at the same time
        service, due_s = Service(fleet, listener, statuses, outputs.write), 0.0

        def show_status() -> None:
            for name, status in statuses.items():
                log.info(status_line(name, status))

        def tick() -> None:
            nonlocal due_s
            refused = listener.refused if listener else 0
            totals.update(service.work.items())
            totals.update(
                workers=len(service.pool.workers),
                output_dropped_total=outputs.dropped,
                listener_refused_total=refused,
            )
            if config.status_s and time.monotonic() > due_s:
                if due_s:
                    show_status()
                due_s = time.monotonic() + config.status_s

        service.run(stop, idle_exit_s, tick)
        if config.status_s:
            show_status()


def run(given: Given) -> None:
    config, flags = read_config(given.typed.config), given.own
    if "json" in flags:
        config = replace(config, destinations=replace(config.destinations, json=True))
    with gentle_stop() as stop:
        serve(config, flags.get("address"), flags.get("idle_exit"), stop)
