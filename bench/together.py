"""Antennas and gateways as one receiver.

python -m bench.together [--frames 1000] [antennas] [harm]
                         [gateways] [rare] [hidden] [paths] [idle] [places]
"""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

from lzn.pipeline.deduplicate.across_gateways import merge
from lzn.pipeline.locate.earth import from_metres, to_metres
from lzn.pipeline.locate.locator import FRAMES_JUDGED, locate, timed_receptions
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.lockstep import in_lockstep
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Reception, Run, Samples, Site, side_by_side
from lzn.pipeline.simulate.fleet import Station, antenna_air, on_another_path, ring
from lzn.pipeline.simulate.path import Echo, RadioPath
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts
from .random_paths import FRAMES, draw
from .scenarios import (
    CARRIER_HZ,
    RATE_HZ,
    Score,
    crowd,
    duration_s,
    lone,
    narrowed,
    random_frame,
    receive,
    record,
    score,
)
from .tables import header, row

_START_NS = 1_800_000_000 * 10**9
_ORIGIN = Site(48.0, 11.0)


def on_antennas(
    frames: Sequence[Transmission], count: int, jammer_db: float = -math.inf, seed: int = 0
) -> tuple[Score, float]:
    """The score, and CPU seconds for each second of signal."""
    blocks = antenna_air(frames, count, RATE_HZ, duration_s(frames), seed, 10 ** (jammer_db / 10))
    heard, cpu_s = receive(blocks, [narrowed(frames[0].sf, antennas=count)])
    return score(frames, heard), cpu_s / duration_s(frames)


def antennas(n: int) -> None:
    """Each frame comes from a direction of its own, so some share the jammer's."""

    def show(label: str, frames: Sequence[Transmission], count: int, jammer_db: float = -math.inf) -> None:
        result, _ = on_antennas(frames, count, jammer_db)
        row(count, label, f"{result.share:.1%}", len(result.false))

    header("Antennas", "Scenario", "Decoded", "False")
    for count, snr_db in ((2, -17), (2, -17.5), (4, -19.5), (4, -20), (4, -20.5)):
        show(f"{snr_db} dB", lone(21, n, sf=8, snr_db=snr_db), count)
    show("-14 dB, under noise 25 dB stronger from one direction", lone(22, n, sf=8, snr_db=-14), 4, 25)
    show("200 frames/s", crowd(27, n, 200, sf=8), 2)


def fleet_streams(
    frames: Sequence[Transmission], count: int, seed: int = 0, timed: bool = False
) -> tuple[dict[str, Iterator[Chunk]], list[tuple[float, float]]]:
    """Gateways 3 km apart, and where among them each frame is sent from. Free clocks are up to 2 s and 6 ppm apart."""
    random = np.random.default_rng([seed, 16])
    streams = {}
    places = [(east_m, north_m) for east_m, north_m in random.uniform(-1500, 1500, (len(frames), 2)).tolist()]
    for index, station in enumerate(ring(count, 3000)):
        station = replace(station, clock_ppm=0.0 if timed else random.uniform(-3, 3))
        own = [
            station.hears(frame, *place) for frame, place in zip(on_another_path(frames, random), places, strict=True)
        ]
        blocks = air(own, RATE_HZ, duration_s(frames), 100 * seed + index)
        streams[str(index)] = timed_chunks(blocks, 0.0 if timed else random.uniform(-1, 1))
    return streams, places


def timed_chunks(blocks: Iterable[Samples], error_s: float) -> Iterator[Chunk]:
    position = 0
    for block in blocks:
        yield Chunk(Run(RATE_HZ, CARRIER_HZ), position, block, _START_NS + round((error_s + position / RATE_HZ) * 1e9))
        position += len(block)


def heard_by_all(streams: Mapping[str, Iterable[Chunk]], channel: Channel) -> list[Reception]:
    return [heard for _, _, batch in in_lockstep(streams, ChannelPlan((channel,))) for heard in batch.receptions]


def with_teachers(frames: Sequence[Transmission], seed: int = 0) -> list[Transmission]:
    """The same frames, with a strong one put between them every 2 s."""
    random = np.random.default_rng([seed, 17])
    spread = []
    later_s = 0.0
    due_s = 1.0
    for frame in frames:
        if frame.start_s + later_s > due_s:
            spread.append(random_frame(random, sf=frame.sf, snr_db=5, start_s=frame.start_s + later_s))
            later_s = later_s + spread[-1].stop_s - spread[-1].start_s + 0.01
            due_s = due_s + 2
        spread.append(replace(frame, start_s=frame.start_s + later_s))
    return spread


def on_gateways(frames: Sequence[Transmission], taught: bool = True, seed: int = 0) -> tuple[float, float, int]:
    """At four gateways: the share that some gateway decodes alone, the share in all, and the false receptions."""
    sent = with_teachers(frames, seed) if taught else frames
    heard = heard_by_all(fleet_streams(sent, 4, seed)[0], narrowed(frames[0].sf))
    wanted = {one.payload for one in frames}
    alone = {one.payload for one in heard if not one.combined}
    every = {one.payload for one in heard}
    false = sum(len(score(sent, [one for one in heard if one.gateway == name]).false) for name in "0123")
    return len(alone & wanted) / len(frames), len(every & wanted) / len(frames), false


def gateways(n: int) -> None:
    def show(label: str, frames: Sequence[Transmission], taught: bool = True) -> None:
        alone, every, false = on_gateways(frames, taught)
        row(label, f"{alone:.1%}", f"{every:.1%}", false)

    header("Four gateways", "By one of them alone", "Together", "False")
    for snr_db in (-17, -19):
        show(f"{snr_db} dB, with no stronger frame to learn the clocks from", lone(23, n, sf=8, snr_db=snr_db), False)
    for snr_db in (-19, -20, -21):
        show(f"{snr_db} dB, with a strong frame every 2 s", lone(23, n, sf=8, snr_db=snr_db))
    for snr_db in (-12, -16):
        frames = [replace(one, path=RadioPath(4.0, seed=k)) for k, one in enumerate(lone(24, n, sf=8, snr_db=snr_db))]
        show(f"{snr_db} dB, each fading on its own at 4 Hz", frames)


def rare(n: int) -> None:
    """As if each frame were the first in a long while, so that the fleet follows no long shots."""
    with mock.patch("lzn.pipeline.cooperate.cooperator._CREDIT_EARNED", 0):
        _, every, false = on_gateways(lone(23, n, sf=8, snr_db=-19))
    print(f"4 idle gateways at -19 dB, of {n}: together {every:.1%}, {false} false", flush=True)


def under_a_lost_frame(n: int, strong_db: float = 15, seed: int = 0) -> tuple[Score, Score]:
    """Frames at 0 dB under strong ones, whose payload a burst hits here and not there: here alone, and with help."""
    random = np.random.default_rng([seed, 18])
    strong = []
    weak = []
    at_s = 0.02
    for _ in range(n):
        strong.append(random_frame(random, 48, sf=8, snr_db=strong_db, start_s=at_s))
        weak.append(random_frame(random, sf=8, snr_db=0, start_s=at_s + random.uniform(0, 40) * strong[-1].symbol_s))
        at_s = strong[-1].stop_s + random.uniform(0.02, 0.04)
    here = record(strong + weak, seed)
    for frame in strong:
        burst = here[round((frame.stop_s - 24 * frame.symbol_s) * RATE_HZ) :][: round(16 * frame.symbol_s * RATE_HZ)]
        burst += 30 * 10 ** (strong_db / 20) * random.standard_normal(2 * len(burst), np.float32).view(np.complex64)
    blocks = np.split(here, range(1 << 18, len(here), 1 << 18))
    there = air([Station(2000, 0, 2.0).hears(one, 0, 0) for one in strong], RATE_HZ, duration_s(strong), seed + 1)
    heard = heard_by_all({"here": timed_chunks(blocks, 0.0), "there": timed_chunks(there, 1.3)}, narrowed(8))
    scores = [
        score(weak + strong, own)
        for own in (receive(blocks, [narrowed(8)])[0], [one for one in heard if one.gateway == "here"])
    ]
    return Score(scores[0].found[:n], scores[0].false), Score(scores[1].found[:n], scores[1].false)


def hidden(n: int) -> None:
    for strong_db in (15, 22, 28):
        alone, helped = under_a_lost_frame(n, strong_db)
        shares = f"alone {alone.share:.1%}, helped {helped.share:.1%}, {len(helped.false)} false"
        print(f"0 dB under {strong_db} dB that only another gateway decodes, of {n}: {shares}", flush=True)


def with_a_bad_antenna(frames: Sequence[Transmission], kind: str) -> tuple[Score, Score]:
    """One good antenna alone, and beside three bad ones."""
    good = record(frames)
    random = np.random.default_rng(19)
    others = [random.standard_normal(2 * len(good), np.float32).view(np.complex64) for _ in range(3)]
    gain = {"silent": 0, "unplugged": 0.7, "noisy": 30, "copied": 0}[kind]
    branches = [gain * one + good * (kind == "copied") for one in others]
    branches.insert(2, good)
    heard = (
        receive([samples], [narrowed(frames[0].sf, antennas=count)])[0]
        for samples, count in ((good, 1), (side_by_side(branches), 4))
    )
    return score(frames, next(heard)), score(frames, next(heard))


def harm(n: int) -> None:
    for kind in ("silent", "unplugged", "noisy", "copied"):
        alone, beside = with_a_bad_antenna(lone(26, n // 2, sf=8, snr_db=-16), kind)
        print(
            f"-16 dB, of {n // 2}: alone {alone.share:.1%}, "
            f"beside three {kind} antennas {beside.share:.1%}, {len(beside.false)} false",
            flush=True,
        )


def on_a_random_path(seed: int) -> tuple[list[set[bytes | None]], set[bytes | None], set[bytes | None], set[bytes]]:
    """What is decoded by each of two branches alone, by both as antennas and as gateways; and what was sent."""
    scenario = draw(seed)
    other = replace(scenario, seed=seed + 10**6, frames=on_another_path(scenario.frames, np.random.default_rng(seed)))
    branches = [scenario.samples(), other.samples()]
    first = scenario.frames[0]
    rate_hz = scenario.rate_hz
    channel = Channel(bandwidth_hz=first.bandwidth_hz, sfs=(first.sf,))
    alone = [{one.payload for one in receive([samples], [channel], rate_hz)[0]} for samples in branches]
    antennas = receive([side_by_side(branches)], [replace(channel, antennas=2)], rate_hz)[0]
    fleet = heard_by_all({str(k): [Chunk(Run(rate_hz), 0, samples)] for k, samples in enumerate(branches)}, channel)
    return (
        alone,
        {one.payload for one in antennas},
        {one.payload for one in fleet},
        {one.payload for one in scenario.frames},
    )


def paths(n: int) -> None:
    totals: Counter[str] = Counter()
    for seed in range(n // FRAMES):
        alone, antennas, fleet, sent = on_a_random_path(seed)
        best = max(len(one & sent) for one in alone)
        totals.update({"sent": len(sent), "the better alone": best, "either alone": len(set.union(*alone) & sent)})
        for name, heard in (("antennas", antennas), ("gateways", fleet)):
            worse = len(heard & sent) < best
            totals.update({name: len(heard & sent), f"{name} false": len(heard - sent), f"{name} worse": worse})
            if worse or heard - sent:
                print(
                    f"seed {seed}, {draw(seed).kind}: {name} {len(heard & sent)}, alone {best}, "
                    f"false {len(heard - sent)}",
                    flush=True,
                )
    print(f"two branches on random paths: {dict(totals)}")


def idle(n: int) -> None:
    """With default flags, and a strong frame every 10 s that keeps the clocks known."""
    frames = [random_frame(np.random.default_rng(k), sf=8, start_s=10.0 * k + 1) for k in range(max(n // 150, 2))]
    streams = {name: list(chunks) for name, chunks in fleet_streams(frames, 4)[0].items()}
    ratios = []
    for _ in range(21):
        began_s = time.process_time()
        for name, chunks in streams.items():
            stream = GatewayStream(name, ChannelPlan((Channel(),)))
            for chunk in [*chunks, chunks[-1].ending()]:
                stream.push(chunk)
        middle_s = time.process_time()
        heard_by_all(streams, Channel())
        ratios.append((time.process_time() - middle_s) / (middle_s - began_s))
    print(
        f"4 idle gateways for {duration_s(frames):.0f} s: {np.median(ratios):.2f} times the CPU of each apart "
        f"({min(ratios):.2f} to {max(ratios):.2f})"
    )


def located(frames: Sequence[Transmission], count: int = 4, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The error and the stated radius of each frame that gets a position, in metres."""
    streams, truths = fleet_streams(frames, count, seed, timed=True)
    sites = {
        str(k): from_metres(one.east_m, one.north_m, _ORIGIN)._replace(timed=True)
        for k, one in enumerate(ring(count, 3000))
    }
    merged = merge(heard_by_all(streams, narrowed(frames[0].sf)))
    truth = {frame.payload: place for frame, place in zip(frames, truths, strict=True)}
    by_id = {frame.frame_id: truth[frame.receptions[0].payload or b""] for frame in merged}
    timed = [timed_receptions(frame, sites) for frame in merged]
    evidence = ([one for one in timed[:index] if len(one) > 3][-FRAMES_JUDGED:] for index in range(len(timed)))
    found = list(filter(None, map(locate, merged, timed, evidence)))
    errors_m = [to_metres(Site(one.latitude, one.longitude), _ORIGIN)[:2] - by_id[one.frame_id] for one in found]
    return np.linalg.norm(errors_m, axis=1), np.array([one.error_m for one in found])


def places(n: int) -> None:
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "SF7 at 0 dB": (4, {}),
        "SF7 at 0 dB, three gateways": (3, {}),
        "SF7 at -10 dB": (4, {"snr_db": -10}),
        "SF7 at 15 dB, 50 bytes": (4, {"snr_db": 15, "length": 50, "cr": 1}),
        "SF10 at -10 dB": (4, {"sf": 10, "snr_db": -10}),
        "SF7 at 0 dB, an echo 1 µs late, 6 dB down": (4, {"path": RadioPath(echoes=(Echo(1e-6, -6),))}),
        "SF7 at 0 dB, an echo 3 µs late, 3 dB down": (4, {"path": RadioPath(echoes=(Echo(3e-6, -3),))}),
        "The first echo, three gateways": (3, {"path": RadioPath(echoes=(Echo(1e-6, -6),))}),
        "The second echo, three gateways": (3, {"path": RadioPath(echoes=(Echo(3e-6, -3),))}),
    }
    header("Scenario", "Located", "Median error", "Median radius", "Within the radius")
    for label, (count, fields) in cases.items():
        errors_m, radii_m = located(lone(25, n, **({"sf": 7, "snr_db": 0} | fields)), count)
        medians = (f"{np.median(metres):,.0f} m" for metres in (errors_m, radii_m))
        row(label, f"{len(errors_m) / n:.1%}", *medians, f"{np.mean(errors_m <= radii_m):.1%}")


if __name__ == "__main__":
    run_parts(__doc__, (antennas, harm, gateways, rare, hidden, paths, idle, places), "--frames", 1000)
