"""`lzn serve`."""

import contextlib
import math
import signal
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from lzn.actors.fleet import Fleet, Status
from lzn.cli.console import gentle_stop, handling, log, log_times, migration_progress
from lzn.cli.metrics import Totals, metrics_address, serve_metrics, status_lines
from lzn.cli.options import Arguments, Given, Positional
from lzn.cli.page import open_page, page_address
from lzn.cluster.ray_session import ray_session
from lzn.ingest.link.listener import Listener
from lzn.ingest.source import Source
from lzn.ingest.zeromq.curve import check_allowed_keys, read_key
from lzn.ingest.zeromq.receive import check_address
from lzn.pipeline.records import InputError
from lzn.service.watch import SILENT_S
from lzn.settings import values
from lzn.settings.common import IDLE_EXIT, JSON
from lzn.settings.config import Config, read_config
from lzn.settings.radio import make_plan, stacked
from lzn.settings.setting import Setting
from lzn.sinks.delivery import Delivery
from lzn.sinks.parquet.store import check_store
from lzn.sinks.payloads.keys import Keys
from lzn.sinks.web.live_state import LiveState

if TYPE_CHECKING:
    from lzn.service.supervisor import Service

ARGUMENTS = Arguments(
    [Positional("config", "a TOML file")],
    own={
        "address": Setting(values.text, "join this Ray cluster instead of starting Ray here"),
        "idle_exit": IDLE_EXIT,
        "json": JSON,
        "check": Setting(values.flag, "only check the config, as is safe while the service runs"),
    },
)
_URGENT_CLOSING_S = 4.0  # for the store, after SIGTERM


def check(config: Config) -> None:
    """Refuse what can be seen to be wrong without binding, sending or writing anything."""
    for gateway in config.fleet.gateways:
        if gateway.source and gateway.source.kind == "zmq" and not gateway.node:
            check_address(gateway.source)
    if listening := config.fleet.listening:
        check_address(Source(listening.address, bind=True))
        check_allowed_keys(listening.secret_key, listening.allowed_keys)
    if config.metrics:
        metrics_address(config.metrics)
    if config.web:
        page_address(config.web)
    config.wanted.destinations.check()


def _configured(fleet: Fleet) -> set[str]:
    return {gateway.name for gateway in fleet.gateways if gateway.source}


def _keys(fleet: Fleet) -> set[tuple[str, tuple[bytes, bytes]]]:
    """Return the keys with which each gateway is dialled."""
    paths = ((g.name, path) for g in fleet.gateways if g.source for path in (g.source.server_key, g.source.secret_key))
    return {(name, read_key(path)) for name, path in paths if path}


def _not_reloaded(config: Config) -> Config:
    fleet = replace(config.fleet, gateways=(), default_layers=())
    return replace(config, fleet=fleet, wanted=replace(config.wanted, keys=Keys())).sending(euis={}, plans={})


class _Running:
    """This does the command's own work between the service's steps."""

    def __init__(
        self, config: Config, reread: Callable[[], Config], delivery: Delivery, live_state: LiveState | None
    ) -> None:
        self._config = config
        self._reread = reread
        self._keys = _keys(config.fleet)
        self._delivery = delivery
        self._live_state = live_state
        delivery.place(config.fleet.sites)
        self.statuses: dict[str, Status] = {}
        self.totals: Totals = {}
        self.listener: Listener | None = None
        self.reload_asked = False
        self._status_due_s = 0.0

    def tick(self, service: "Service") -> None:
        if self.reload_asked:
            self.reload_asked = False
            try:
                self._reload(service)
            except (InputError, OSError) as error:
                log.warning(f"the config is not reloaded, and nothing has changed: {error}")
        if self._live_state:
            self._show_gateways(self._live_state)
            if service.callers:
                service.callers.watched = self._live_state.is_watched
        self.totals.update(service.ingest.work.items())
        self.totals.update(
            workers=len(service.pool.workers),
            output_dropped_total=self._delivery.dropped,
            combining_given_up_total=service.cooperation.given_up.total(),
            listener_refused_total=self.listener.refused if self.listener else 0,
        )
        if time.monotonic() > self._status_due_s:
            if self._status_due_s:
                self.show_status()
            self._status_due_s = time.monotonic() + self._config.status_s

    def show_status(self) -> None:
        for line in status_lines(self.statuses) if self._config.status_s else ():
            log.info(line)

    def _show_gateways(self, live_state: LiveState) -> None:
        live_state.phase = "live"
        live_state.keep_only(self.statuses)
        for name, status in self.statuses.items():
            live_state.note(name, status.state, SILENT_S * (status.state in ("absent", "silent")), status.health.lag_s)
            while status.waterfall_rows:
                live_state.draw(name, status.waterfall_rows.pop(0))

    def _reload(self, service: "Service") -> None:
        check(config := self._reread())
        keys = _keys(config.fleet)
        if self.listener:
            self.listener.reload(_configured(config.fleet))
        service.reload(config.fleet, {name for name, _ in keys ^ self._keys})
        self._keys = keys
        self._delivery.place(config.fleet.sites)
        self._delivery.reload(config.wanted)
        log.info(f"reloaded: {len(config.fleet.gateways)} gateway(s) in the config")
        if _not_reloaded(config) != _not_reloaded(self._config):
            log.warning("only gateways, radio settings and keys are reloaded: restart for the other changes")


def serve(
    read: Callable[[], Config],
    address: str | None,
    idle_exit_s: float | None,
    temporary: Sequence[str] = (),
    ready: Callable[[], object] = lambda: None,
) -> None:
    """`read` is called again at each SIGHUP. Everything that can be refused is tried before Ray starts.

    The `temporary` folders are removed if the process has to end at once. `ready` is called once it takes samples.
    """
    check(config := read())
    with contextlib.ExitStack() as stack:
        live_state = stack.enter_context(open_page(config.web, config.tiles)) if config.web else None
        delivery = Delivery(config.wanted, live_state, live=True, once=True, progress=migration_progress())
        stack.callback(delivery.close)
        running = _Running(config, read, delivery, live_state)
        stack.enter_context(handling(signal.SIGHUP, lambda: setattr(running, "reload_asked", True)))
        if config.metrics:
            stack.enter_context(server := serve_metrics(config.metrics, running.statuses, running.totals))
            stack.callback(server.shutdown)
        if listening := config.fleet.listening:
            running.listener = Listener(listening, _configured(config.fleet), lambda layers: make_plan(stacked(layers)))
            stack.callback(running.listener.close)
        with handling(signal.SIGTERM, sys.exit):  # nothing is in hand yet, and compiling can take a minute
            from lzn.pipeline.receiver.compile_ahead import compile_ahead
            from lzn.pipeline.receiver.precompile import warm_up

            compile_ahead()
            warm_up()  # once, rather than in every actor on this machine at the same time
        stop = stack.enter_context(gentle_stop())
        stack.enter_context(ray_session(address, temporary, stop))
        from lzn.service.supervisor import Service

        service = Service(config.fleet, running.listener, running.statuses, delivery)
        log_times()
        service.run(stop, idle_exit_s, ready, lambda: running.tick(service))
        delivery.closing_s = _URGENT_CLOSING_S if stop.urgent else math.inf
        running.show_status()


def run(given: Given) -> None:
    def read() -> Config:
        config = read_config(given.typed.config)
        return config.sending(json=True) if "json" in given.own else config

    if "check" in given.own:
        check(config := read())
        check_store(config.wanted.store or "")
        log.info(f"{given.typed.config} is sound: {len(config.fleet.gateways)} gateway(s)")
    else:
        serve(read, given.own.get("address"), given.own.get("idle_exit"))
