"""The config file of `lzn serve`."""

from dataclasses import dataclass, replace
from typing import Any

from lzn.actors.fleet import Fleet, Gateway
from lzn.ingest.link.listening import Listening
from lzn.ingest.live import kraken
from lzn.ingest.live.dialling import host_and_port
from lzn.ingest.live.rtl_tcp import check_rtl_tcp
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.zeromq.curve import read_key
from lzn.ingest.zeromq.sockets import is_exposed
from lzn.pipeline.records import InputError, Run
from lzn.sinks.delivery import Wanted
from lzn.sinks.live.fan_out import Destinations
from lzn.sinks.payloads.keys import Keys

from . import values
from .common import EUI, JSON, KEYS, LIVE_OUTPUTS, NAME, SOCKET, TILES, WEB, WORKERS
from .radio import PLANNED, RADIO, make_plan, make_site, make_source, overlay
from .setting import Setting, Settings, SettingTable, check
from .toml_file import read_toml

MAX_GATEWAYS = 1024
_MOST_CALLERS = 2000


@dataclass(frozen=True, slots=True)
class Config:
    fleet: Fleet
    wanted: Wanted
    metrics: str | None
    status_s: float
    web: str | None = None
    tiles: str | None = None

    def sending(self, **destinations: Any) -> "Config":
        """Return it with these fields of its destinations changed."""
        return replace(
            self, wanted=replace(self.wanted, destinations=replace(self.wanted.destinations, **destinations))
        )


def _key_file(secret: bool) -> Setting:
    return Setting(lambda value: read_key(values.path(value), secret) and values.path(value))


def _table(name: str, **table: Setting) -> Setting:
    def parse(value: Any) -> Settings:
        if not isinstance(value, dict):
            raise InputError(f"{name} must be a table: start it with a line [{name}]")
        return check(value, table, f"[{name}]")

    return Setting(parse)


def _gateways(value: Any) -> list[Settings]:
    if not isinstance(value, list) or not all(isinstance(table, dict) for table in value):
        raise InputError("start each gateway with a line [[gateway]], in double brackets")
    if len(value) > MAX_GATEWAYS:
        raise InputError(f"{len(value)} gateways are over the limit of {MAX_GATEWAYS}: run several services")
    return [
        check(table, {**RADIO, **_LINK, **_GATEWAY}, f"[[gateway]] {index + 1}") for index, table in enumerate(value)
    ]


_TEXT = Setting(values.text)
_PATH = Setting(values.path)
_SWITCH = Setting(values.flag)
_LINK: SettingTable = {
    "socket": SOCKET,
    "bind": _SWITCH,
    "topic": _TEXT,
    "server_key": _key_file(secret=False),
    "secret_key": _key_file(secret=True),
}
_GATEWAY: SettingTable = {
    "name": NAME,
    "source": _TEXT,
    "eui": EUI,
    "node": _TEXT,
}
_TABLES: SettingTable = {
    "output": _table(
        "output",
        path=_PATH,
        keep_days=Setting(values.whole(1, 36500)),
        json=JSON,
        keys=KEYS,
        web=WEB,
        tiles=TILES,
        **LIVE_OUTPUTS,
        metrics=_TEXT,
        status_interval=Setting(values.number(0, 86400)),
    ),
    "radio": _table("radio", **RADIO),
    "gateway": Setting(_gateways),
    "listen": _table(
        "listen",
        address=_TEXT,
        secret_key=_key_file(secret=True),
        allowed_keys=_PATH,
        open=_SWITCH,
        max_gateways=Setting(values.whole(1, _MOST_CALLERS)),
    ),
    "merge": _table("merge", clock_uncertainty=Setting(values.number(0, 30)), combine=_SWITCH),
    "cluster": _table(
        "cluster", workers=WORKERS, shard=Setting(values.number(0.01, 10)), queue_mib=Setting(values.whole(1, 1 << 16))
    ),
}


def _gateway(table: Settings, shared: Settings, listening: bool) -> Gateway:
    if "name" not in table or ("source" not in table and not listening):
        raise InputError(
            "each [[gateway]] needs a name and a source; one that dials in needs [listen] instead of a source"
        )
    name = table["name"]
    radio = overlay(shared, {key: value for key, value in table.items() if key in RADIO})
    plan = make_plan(radio)
    source = None
    recordings = []
    try:
        if "source" in table:
            source = make_source(table["source"], radio, **{key: table[key] for key in _LINK if key in table})
            if source.kind == "rtl_tcp":
                check_rtl_tcp(source)
            if source.kind == "kraken":
                host_and_port(source, kraken.PORT)
            if source.kind == "file":
                if source.address == "-":
                    raise InputError("`serve` cannot read stdin: pipe it into `lzn gateway -`")
                source = make_source(values.path(source.address), radio)
                recordings = open_recordings(source)
                for run in (run for recording in recordings for run in recording.runs()):
                    plan.place(run)
            elif source.rate_hz:
                plan.place(Run(source.rate_hz, source.center_hz, antennas=source.antennas or 1))
        site = make_site(radio, recordings[0].site if recordings else None)
    except InputError as error:
        raise InputError(f"gateway {name!r}: {error}") from None
    return Gateway(name, plan, source, table.get("node"), site)


def _planned(table: dict[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (table or {}).items() if key in PLANNED}


def parse_config(document: dict[str, Any]) -> Config:
    tables = check(document, _TABLES, "the config")
    output = tables.get("output", {})
    radio = tables.get("radio", {})
    listen = tables.get("listen")
    if "path" not in output:
        raise InputError('the config names no output: add [output] with path = "frames"')
    if listen is not None and "address" not in listen:
        raise InputError('[listen] needs an address, such as "tcp://127.0.0.1:5600"')
    if (
        listen
        and is_exposed(listen["address"])
        and not (listen.get("open") or listen.keys() & {"secret_key", "allowed_keys"})
    ):
        raise InputError(
            f"[listen] on {listen['address']} would let anyone in: give secret_key and allowed_keys (`lzn keygen`), "
            "or say open = true"
        )
    gateways = [_gateway(table, radio, listen is not None) for table in tables.get("gateway", [])]
    shared = (_planned(document.get("radio", {})),)
    written = zip(gateways, document.get("gateway") or [], strict=True)
    gateways = [replace(gateway, layers=(*shared, _planned(table))) for gateway, table in written]
    names = [gateway.name for gateway in gateways]
    if not gateways and listen is None:
        raise InputError("the config has no source of samples: add a [[gateway]], or [listen]")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two gateways are named {twice[0]!r}: give each its own name")
    merge = tables.get("merge", {})
    cluster = tables.get("cluster", {})
    renamed = {"clock_uncertainty": "uncertainty_s", "shard": "shard_s"}
    tuning = {renamed.get(key, key): value for key, value in (merge | cluster).items()}
    fleet = Fleet(tuple(gateways), shared, Listening(**listen) if listen else None, **tuning)
    euis = {table["name"]: table["eui"] for table in tables.get("gateway", []) if "eui" in table}
    plans = {"": make_plan(radio)} | {gateway.name: gateway.plan for gateway in gateways}
    live = {key: output[key] for key in ("json", *LIVE_OUTPUTS) if key in output}
    destinations = Destinations(euis=euis, plans=plans, **live)
    wanted = Wanted(
        destinations, output["path"], output.get("keep_days"), fleet.uncertainty_s, output.get("keys", Keys())
    )
    fleet = replace(fleet, waterfalls="web" in output)
    return Config(
        fleet,
        wanted,
        output.get("metrics"),
        output.get("status_interval", 10.0),
        output.get("web"),
        output.get("tiles"),
    )


def read_config(path: str) -> Config:
    return parse_config(read_toml(path))
