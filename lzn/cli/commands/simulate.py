"""`lzn simulate`."""

import json
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from lzn.cli.console import Progress, log
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.sample_formats import CF32, find_format
from lzn.pipeline.locate.earth import from_metres
from lzn.pipeline.records import InputError
from lzn.pipeline.simulate.fleet import ring
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.settings import values
from lzn.settings.radio import RADIO
from lzn.settings.setting import Setting, Settings
from lzn.simulation import SIMULATION, Simulation
from lzn.sinks.rows import iso, to_json
from lzn.sinks.sigmf import new_meta, write_meta

_MOST_SAMPLES = 1 << 34
ARGUMENTS = Arguments(
    [Positional("file", "the recording to write: .sigmf-meta, .cf32, .cs16, .cs8 or .cu8")],
    own={
        **SIMULATION,
        "gateways": Setting(
            values.whole(1, 64), "a fleet on a ring: NAME-1 and so on, with a config in NAME.toml", "1"
        ),
        "spacing": Setting(values.number(1, 1e5), "metres between neighbouring gateways", "3000"),
        "position": replace(
            RADIO["position"], help="the fleet's middle, as LATITUDE,LONGITUDE", default="48.137,11.575"
        ),
        "clock": replace(RADIO["clock"], help="the fleet's clocks: gps, or free for up to 2 s and 6 ppm apart"),
    },
)


@dataclass(frozen=True, slots=True)
class _Gateway:
    path: Path
    frames: list[Transmission]  # in its own time
    described: dict[str, Any] = field(default_factory=dict)  # in its SigMF capture


def _fleet(
    flags: Settings, path: Path, frames: list[Transmission], places: np.ndarray, random: np.random.Generator
) -> list[_Gateway]:
    gateways = []
    began = datetime.now(UTC).replace(microsecond=0)
    for number, station in enumerate(ring(flags["gateways"], flags["spacing"]), 1):
        error_ppm, error_s = random.uniform(-1, 1, 2) * [3, 0.95] * (not flags["clock"])
        station = replace(station, clock_ppm=float(error_ppm), carrier_hz=flags["center"])
        site = from_metres(station.east_m, station.north_m, flags["position"])
        described = {
            "datetime": iso(began + timedelta(seconds=error_s)),
            "geolocation": {"type": "Point", "coordinates": [site.longitude, site.latitude, site.height_m]},
        }
        own = [station.hears(frame, *place) for frame, place in zip(frames, places.tolist(), strict=True)]
        gateways.append(_Gateway(path.with_stem(f"{path.stem}-{number}"), own, described))
    return gateways


def _config(gateways: list[_Gateway], given: Given) -> str:
    """Return a config for `lzn serve`. JSON's texts and lists are TOML's too."""
    flags = given.own
    radio = {key: flags[key] for key in ("bw", "sf")} | {"offset": [table["offset"] for table in flags["offset"]]}
    radio |= {"clock": "gps" if flags["clock"] else "free", "iq": "inverted" if flags["iq"] else "normal"}
    tables: list[tuple[str, dict[str, Any]]] = [("[output]", {"path": "frames"}), ("[radio]", radio)]
    for one in gateways:
        tables.append(
            ("[[gateway]]", {"name": one.path.stem[-64:], "source": str(one.path.with_suffix(".sigmf-meta"))})
        )
    return "\n".join(
        f"{name}\n" + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        for name, table in tables
    )


def _write_truth(path: Path, simulation: Simulation, flags: Settings) -> None:
    with path.open("w") as lines:
        for frame, (east_m, north_m) in zip(simulation.truth(), simulation.places * flags["spacing"], strict=True):
            row = asdict(frame)
            if flags["gateways"] > 1:
                site = from_metres(float(east_m), float(north_m), flags["position"])
                row |= {"latitude": site.latitude, "longitude": site.longitude}
            print(to_json(row), file=lines)


def run(given: Given) -> None:
    flags = given.own
    path = Path(given.typed.file)
    is_sigmf = path.suffix in (".sigmf-meta", ".sigmf-data", "")
    sample_format = CF32 if is_sigmf else find_format(path.suffix[1:])
    if sample_format is None or sample_format.bits == 24 or not path.name:
        raise InputError(f"cannot tell a format from {path}: end it in .sigmf-meta, .cf32, .cs16, .cs8 or .cu8")
    simulation = Simulation(flags, _MOST_SAMPLES)
    frames = simulation.frames
    rate_hz = simulation.rate_hz
    duration_s = simulation.duration_s
    gateways = [_Gateway(path, frames)]
    if flags["gateways"] > 1:
        gateways = _fleet(flags, path, frames, simulation.places * flags["spacing"], simulation.random)
    data = [one.path.with_suffix(".sigmf-data") if is_sigmf else one.path for one in gateways]
    truth = path.with_suffix(".truth.jsonl")
    for target in [*data, *[path.with_suffix(".toml")] * (len(data) > 1)]:
        if target.exists() and not truth.exists():
            raise InputError(f"{target} exists and is no simulation: choose another name")
    _write_truth(truth, simulation, flags)
    progress = Progress()
    for index, (one, target) in enumerate(zip(gateways, data, strict=True)):
        with target.open("wb") as file:
            for block in simulation.blocks(one.frames, index):
                file.write(sample_format.encode(block))
                done_s = file.tell() / sample_format.sample_bytes / flags["antennas"] / rate_hz
                progress.show(f"{target.name}: {done_s:.0f} of {duration_s:.0f} s")
        capture = {"frequency": flags["center"]} | one.described
        about = {"dataset": None if is_sigmf else target.name, "num_channels": flags["antennas"]}
        write_meta(one.path.with_suffix(".sigmf-meta"), new_meta(sample_format.datatype, rate_hz, capture, **about))
    progress.clear()
    if len(gateways) > 1:
        path.with_suffix(".toml").write_text(_config(gateways, given), encoding="utf-8")
    log.info(
        f"{len(frames)} frames in {duration_s:.1f} s are in {', '.join(map(str, data))}, and their truth in {truth}"
    )
