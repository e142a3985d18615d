"""How each gateway is doing: a status line, and the same as Prometheus metrics."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from wsgiref.simple_server import WSGIServer

import prometheus_client
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from lzn.actors.fleet import Status
from lzn.ingest.source import is_loopback
from lzn.pipeline.records import InputError
from lzn.sinks.live.address import local_address

from .console import log

_METRICS: dict[str, tuple[str, Callable[[Status], float]]] = {
    "up": ("Whether it has sent samples in the last ten seconds", lambda s: s.state in ("up", "deaf")),
    "deaf": ("Whether it sends samples and hears nothing", lambda s: s.state == "deaf"),
    "samples_total": ("Samples received", lambda s: s.health.samples),
    "sample_rate_hertz": ("Samples received each second", lambda s: s.health.rate_hz),
    "lag_seconds": ("Signal waiting to be decoded", lambda s: s.health.lag_s),
    "frames_total": ("Receptions stored", lambda s: s.frames),
    "gaps_total": ("Breaks in the stream", lambda s: s.gaps),
    "gap_seconds_total": ("Signal missed in them", lambda s: s.gap_s),
    "shed_seconds_total": ("Signal dropped to keep up", lambda s: s.health.shed_s),
    "rejected_messages_total": ("Messages that were unusable", lambda s: s.health.rejected),
    "restarts_total": ("How often its reading had to start again", lambda s: s.restarts),
    "clock_error_seconds": ("By how much its clock is ahead, as it is corrected", lambda s: s.clock_error_s),
    "spooled_bytes": ("What it keeps until it is acknowledged", lambda s: s.spooled_bytes),
    "noise_floor_dbfs": ("Noise over the whole stream", lambda s: s.health.noise_dbfs),
    "clipping_ratio": ("Share of values at the converter's limit", lambda s: s.health.clipped),
}

_TOTALS = {
    "workers": "Pairs of a coarse and a frame actor",
    "output_dropped_total": "Receptions that did not reach a live output",
    "combining_given_up_total": "Samples and undecoded preambles that combining had no room or no time for",
    "listener_refused_total": "Gateways and messages that the listener refused",
}
_OF_WORKER = {
    "shards": "Shards that its coarse actor has searched",
    "search_seconds": "CPU time that this took",
    "attempts": "Attempts at a hypothesis that its frame actor has made",
    "frame_seconds": "CPU time that these took",
}
#: The service's own figures: by metric, or by worker and metric.
Totals = dict[Any, float]
_PORT = 9464
_MOST_STATUS_LINES = 20


def _status_line(name: str, status: Status) -> str:
    health = status.health
    noise = "unknown" if math.isnan(health.noise_dbfs) else f"{health.noise_dbfs:.1f} dBFS"
    return (
        f"{name}: {status.state}, {health.rate_hz / 1e6:.3f} MS/s, lag {health.lag_s:.1f} s, {status.frames} frames, "
        f"{status.gaps} gaps ({status.gap_s:.1f} s), shed {health.shed_s:.1f} s, {health.rejected} rejected, "
        f"noise {noise}, clipping {health.clipped:.2%}"
    )


def status_lines(statuses: Mapping[str, Status]) -> list[str]:
    """Return a line for each gateway of a small fleet, or one for the whole of a large one."""
    if len(statuses) <= _MOST_STATUS_LINES:
        return [_status_line(name, status) for name, status in statuses.items()]
    every = statuses.values()
    states = ", ".join(f"{count} {state}" for state, count in Counter(one.state for one in every).most_common())
    return [
        f"{len(every)} gateways: {states}; lag up to {max(one.health.lag_s for one in every):.1f} s, "
        f"{sum(one.frames for one in every)} frames, {sum(one.gaps for one in every)} gaps"
    ]


def _family(metric: str, meaning: str, labels: list[str]) -> Any:
    kind = CounterMetricFamily if metric.endswith("_total") else GaugeMetricFamily
    return kind(f"lzn_{metric}", meaning, labels=labels)


class _Figures(Collector):
    def __init__(self, statuses: Mapping[str, Status], totals: Totals) -> None:
        self._statuses = statuses
        self._totals = totals

    def collect(self) -> Iterator[Any]:
        for metric, (meaning, read) in _METRICS.items():
            family = _family(metric, meaning, ["gateway"])
            for name, status in list(self._statuses.items()):
                family.add_metric([name], read(status))
            yield family
        totals = self._totals.copy()
        for metric, meaning in _TOTALS.items():
            family = _family(metric, meaning, [])
            family.add_metric([], totals.get(metric, 0))
            yield family
        for metric, meaning in _OF_WORKER.items():
            family = _family(f"worker_{metric}_total", meaning, ["worker"])
            for key, value in totals.items():
                if key[1:] == (metric,):
                    family.add_metric([key[0]], value)
            yield family


def metrics_address(address: str) -> tuple[str, int]:
    return local_address(address, _PORT)


def serve_metrics(address: str, statuses: Mapping[str, Status], totals: Totals) -> WSGIServer:
    host, port = metrics_address(address)
    registry = prometheus_client.CollectorRegistry()
    registry.register(_Figures(statuses, totals))
    try:
        server, _ = prometheus_client.start_http_server(port, host, registry)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {address} ({error.strerror}): choose a free local port") from None
    server.handle_error = lambda *_: None  # type: ignore[method-assign]  # a scraper that hangs up is not our fault
    if not is_loopback(host):
        log.warning(f"the metrics on {address} are open to anyone who can reach them")
    return server
