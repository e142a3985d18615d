"""What the service is asked to do, and how each gateway is doing. Importing this starts nothing."""

from dataclasses import dataclass, field
from typing import Any

from lzn.ingest.link.listening import Listening
from lzn.ingest.live.health import Health
from lzn.ingest.source import Source
from lzn.pipeline.deduplicate.across_gateways import CLOCK_UNCERTAINTY_S
from lzn.pipeline.records import ChannelPlan, Site
from lzn.sinks.web.waterfall import WaterfallRow

#: What the workers have done, by a worker's name and by what is counted.
Work = dict[tuple[str, str], float]


@dataclass(frozen=True, slots=True)
class Gateway:
    name: str
    plan: ChannelPlan
    source: Source | None  # None for one that dials in
    node: str | None = None  # the address of the node that reads it; by default, where `serve` runs
    site: Site | None = None
    layers: tuple[dict[str, Any], ...] = ()  # its radio settings as they were written, for one that dials in


@dataclass(frozen=True, slots=True)
class Fleet:
    gateways: tuple[Gateway, ...]
    default_layers: tuple[dict[str, Any], ...] = ()  # for gateways that dial in unannounced
    listening: Listening | None = None
    uncertainty_s: float = CLOCK_UNCERTAINTY_S
    combine: bool = True
    workers: int | None = None  # pairs of a coarse and a frame actor; by default one for each core
    shard_s: float = 0.2  # how long samples are gathered before they are sent on
    queue_mib: int = 128
    waterfalls: bool = False  # for the live page

    @property
    def sites(self) -> dict[str, Site]:
        return {gateway.name: gateway.site for gateway in self.gateways if gateway.site}

    @property
    def combining(self) -> bool:
        return self.combine and (len(self.gateways) > 1 or self.listening is not None)


@dataclass(slots=True)
class Status:
    """This is the state of one gateway, over all the ingest actors that it has had."""

    health: Health = field(default_factory=Health)
    frames: int = 0
    gaps: int = 0
    gap_s: float = 0.0
    restarts: int = 0
    silent_s: float = 0.0
    decoded_until_ns: int | None = None  # the stream's time, before which every frame is stored or in a gap
    clock_error_s: float = 0.0  # of one that dials in
    spooled_bytes: int = 0
    ended: bool = False  # its recording is read, or it has left the config
    waterfall_rows: list[WaterfallRow] = field(default_factory=list)  # of its waterfall, until the page takes them
    state: str = "waiting"  # as a Watch judges it
