"""How each gateway is doing: a status line, and the same as Prometheus metrics."""

import math
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from lzn.actors.fleet import Status
from lzn.ingest.zeromq.curve import is_loopback
from lzn.pipeline.records import InputError
from lzn.sinks.live.semtech_udp import split_address

from .console import log

_METRICS: dict[str, tuple[str, Callable[[Status], float]]] = {
    "samples_total": ("Samples received", lambda s: s.health.samples),
    "sample_rate_hertz": ("Samples received each second", lambda s: s.health.rate_hz),
    "lag_seconds": ("Signal waiting to be decoded", lambda s: s.health.lag_s),
    "frames_total": ("Receptions stored", lambda s: s.frames),
    "gaps_total": ("Breaks in the stream", lambda s: s.gaps),
    "gap_seconds_total": ("Signal missed in them", lambda s: s.gap_s),
    "shed_seconds_total": ("Signal dropped to keep up", lambda s: s.health.shed_s),
    "rejected_messages_total": ("Messages that were unusable", lambda s: s.health.rejected),
    "restarts_total": ("Ingest actors replaced", lambda s: s.restarts),
    "noise_floor_dbfs": ("Noise over the whole stream", lambda s: s.health.noise_dbfs),
    "clipping_ratio": ("Share of values at the converter's limit", lambda s: s.health.clipped),
}


def status_line(name: str, status: Status) -> str:
    health = status.health
    noise = "unknown" if math.isnan(health.noise_dbfs) else f"{health.noise_dbfs:.1f} dBFS"
    return (
        f"{name}: {health.rate_hz / 1e6:.3f} MS/s, lag {health.lag_s:.1f} s, {status.frames} frames, "
        f"{status.gaps} gaps ({status.gap_s:.1f} s), shed {health.shed_s:.1f} s, {health.rejected} rejected, "
        f"noise {noise}, clipping {health.clipped:.2%}"
    )


def exposition(statuses: Mapping[str, Status], totals: Mapping[str, float]) -> str:
    """Prometheus's text format. `totals` are the service's own."""
    lines = []
    for metric, (meaning, read) in _METRICS.items():
        lines += [
            f"# HELP lzn_{metric} {meaning}",
            f"# TYPE lzn_{metric} {'counter' if metric.endswith('_total') else 'gauge'}",
        ]
        for name, status in list(statuses.items()):
            label = name.replace("\\", "\\\\").replace('"', '\\"')
            lines.append(f'lzn_{metric}{{gateway="{label}"}} {read(status)}'.replace("} nan", "} NaN"))
    return "\n".join([*lines, *(f"lzn_{metric} {value}" for metric, value in totals.items()), ""])


def serve_metrics(address: str, page: Callable[[], str]) -> ThreadingHTTPServer:
    """`address` is HOST:PORT, or a port on the loopback interface."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            body = page().encode()
            self.send_response(200)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments: Any) -> None:
            pass

    class Server(ThreadingHTTPServer):
        def handle_error(self, *arguments: Any) -> None:  # a scraper that hangs up is not our fault
            pass

    host, port = split_address(f"127.0.0.1:{address.lstrip(':')}" if address.lstrip(":").isdigit() else address, 9464)
    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {address} ({error.strerror}): choose a free local port") from None
    if not is_loopback(host):
        log.warning(f"the metrics on {address} are open to anyone who can reach them")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server
