"""The cost, delay and endurance of `lzn serve`, with real processes and sockets.

python -m bench.service [overhead] [live] [workers] [crowd] [nodes] [latency] [gateways] [idle] [soak] [--minutes 20]
"""

import contextlib
import math
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import zmq

import lzn
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.sample_formats import CS16
from lzn.ingest.source import Source
from lzn.ingest.zeromq import wire_format as wire
from lzn.pipeline.records import Channel, Chunk, Run
from lzn.pipeline.simulate.transmitter import Transmission, air, transmit

from . import scenarios
from .parts import run_parts, scratch
from .running import Decoding, Running, Served, quiet_ray
from .scenarios import RATE_HZ
from .speed import BAND_OFFSETS_HZ, BAND_RATE_HZ, band_traffic, sparse, within, write
from .tables import header, row

_SLOT_SAMPLES = round(RATE_HZ / 2)
_TURNS = 5
_CROWD_S = 50
_MESSAGE_BYTES = 1 << 15


def _serve_bare(rate_hz: float, offsets_hz: list[float], settings: str = "") -> Served:
    return Served(1, zmq.PUSH, settings, f'format = "cs16"\nrate = {rate_hz}\noffset = {offsets_hz}')


def _decode_bare(rate_hz: float, offsets_hz: list[float]) -> Decoding:
    return Decoding("--format=cs16", f"--rate={rate_hz}", f"--offset={','.join(map(str, offsets_hz))}")


def _replay(running: Running, path: Path, count: int, bytes_per_s: float = math.inf) -> float:
    """The CPU seconds that it takes to report the `count` frames in this file."""
    cpu_s = running.cpu_s()
    began_s = time.monotonic()
    count = count + len(running.reported)
    with path.open("rb") as file:
        while message := file.read(_MESSAGE_BYTES):
            if (early_s := began_s + file.tell() / bytes_per_s - time.monotonic()) > 0:
                time.sleep(early_s)
            running.sockets[0].send(message)
    running.wait_for(count)
    if len(running.reported) != count:
        print(f"{len(running.reported) - count:+} frames beside a decode of the file")
    return running.cpu_s() - cpu_s


def overhead(minutes: float) -> None:
    """Bare samples, as fast as they are taken. The commands take turns."""
    for label, rate_hz, offsets, frames in (
        ("8 channels", BAND_RATE_HZ, BAND_OFFSETS_HZ, band_traffic(60)),
        ("1 channel", 1e6, [0.0], sparse([7, 8, 9, 10], 60)),
    ):
        path = write(scratch() / "air.cs16", frames, rate_hz, 61, CS16)
        costs_s = []
        with (
            contextlib.closing(_serve_bare(rate_hz, offsets)) as served,
            contextlib.closing(_decode_bare(rate_hz, offsets)) as decoding,
        ):
            for _ in range(_TURNS + 1):
                began = time.process_time()
                count = len(lzn.decode(path, rate_hz, offset=offsets))
                file_s = time.process_time() - began
                costs_s.append((_replay(served, path, count), file_s, _replay(decoding, path, count)))
        serve_s, file_s, socket_s = np.transpose(costs_s[1:])  # the first turn is start-up: it touches fresh pages
        print(
            f"{label}, {count} frames: serve {np.median(serve_s):.2f} CPU s; {np.median(serve_s / file_s):.2f}× decode "
            f"of the file, {np.median(serve_s / socket_s):.2f}× decode of a socket (medians of {_TURNS})",
            flush=True,
        )


def live(minutes: float) -> None:
    """The band at its own pace, after one quick turn."""
    path = write(scratch() / "air.cs16", band_traffic(60), BAND_RATE_HZ, 61, CS16)
    count = len(lzn.decode(path, BAND_RATE_HZ, offset=BAND_OFFSETS_HZ))

    def cores(running: Running) -> float:
        with contextlib.closing(running):
            _replay(running, path, count)
            return _replay(running, path, count, CS16.sample_bytes * BAND_RATE_HZ) / 61

    alone = cores(_decode_bare(BAND_RATE_HZ, BAND_OFFSETS_HZ))
    used = cores(_serve_bare(BAND_RATE_HZ, BAND_OFFSETS_HZ))
    header("Work", "`serve`, cores", "`decode` of the same socket", "Ratio")
    row("2 MS/s, eight channels, 10 frames/s, for a minute", f"{used:.2f}", f"{alone:.2f}", f"{used / alone:.2f}")


def workers(minutes: float) -> None:
    from lzn.cluster.recordings import cluster_engine
    from lzn.pipeline.receiver.gateway_stream import GatewayStream
    from lzn.pipeline.records import ChannelPlan

    path = write(scratch() / "air.cs16", band_traffic(130), BAND_RATE_HZ, 130, CS16)
    times = []
    (recording,) = open_recordings(Source(str(path), rate_hz=BAND_RATE_HZ))
    for count in (1, 2) * _TURNS:
        with cluster_engine("local", count, False) as engine:
            stream = GatewayStream("", ChannelPlan(tuple(map(Channel, BAND_OFFSETS_HZ))), engine)
            began = time.monotonic()
            frames = sum(len(stream.push(chunk).receptions) for chunk in recording.chunks())
            frames += len(stream.finish().receptions)
            times.append((time.monotonic() - began, frames))
    one_s, two_s = np.reshape([seconds for seconds, _ in times], (_TURNS, 2)).T
    low, middle, high = np.percentile(one_s / two_s, [0, 50, 100])
    print(
        f"130 s of the band: one worker {np.median(one_s):.1f} s, two {np.median(two_s):.1f} s, ratio {middle:.2f} "
        f"(median of {_TURNS}, from {low:.2f} to {high:.2f}); frames: {sorted({frames for _, frames in times})}",
        flush=True,
    )


def _broadcast(
    served: Served, seconds: float, messages_per_s: int, most_hearers: int = 3
) -> Iterator[tuple[Transmission, list[int], float]]:
    """A frame of SF7 to 9 every half second, live, heard by a few gateways. Yields each, with when it ends."""
    random = np.random.default_rng(0)
    size = round(RATE_HZ / messages_per_s)
    count = len(served.sockets)
    noise = next(air([], RATE_HZ, 20, 0, 1e-3, 1 << 23))
    encoded_noise, size_bytes = memoryview(CS16.encode(noise)), CS16.sample_bytes * size  # so that the sender is light
    began_s = time.monotonic()
    began_ns = time.time_ns()
    errors_ns = random.integers(-9 * 10**8, 9 * 10**8, count)
    for slot in range(round(2 * seconds)):
        frame = Transmission(b"frame %06d" % slot, random.uniform(0.01, 0.2), int(random.integers(7, 10)))
        hearers = sorted(random.choice(count, min(count, random.integers(1, most_hearers + 1)), replace=False).tolist())
        firsts = random.integers(0, len(noise) - _SLOT_SAMPLES, count).tolist()
        air_now = [encoded_noise[CS16.sample_bytes * first :] for first in firsts]
        for index in hearers:
            first, samples = transmit(replace(frame, cfo_hz=random.uniform(-4e3, 4e3)), RATE_HZ)
            heard = noise[firsts[index] :][:_SLOT_SAMPLES].copy()
            heard[first : first + len(samples)] += samples * np.float32(0.022 * 10 ** random.uniform(0, 0.5))
            air_now[index] = memoryview(CS16.encode(heard))
        yield frame, hearers, began_s + slot / 2 + frame.stop_s
        for step in range(messages_per_s // 2):
            position = slot * _SLOT_SAMPLES + step * size
            time.sleep(max(began_s + (position + size) / RATE_HZ - time.monotonic(), 0))
            for index, socket in enumerate(served.sockets):
                time_ns = began_ns + int(errors_ns[index]) + round(position / RATE_HZ * 1e9)
                chunk = Chunk(Run(RATE_HZ, 868.1e6), position, noise[:size], time_ns)
                socket.send(
                    wire.plain_message(f"g{index}", chunk, CS16, air_now[index][step * size_bytes :][:size_bytes])
                )


def _through_a_crowd(workers: int, *flags: str) -> tuple[float, dict[str, list[float]]]:
    """One channel that one core cannot keep up with, as fast as it is taken. Returns the seconds, and the counters."""
    frames = within(scenarios.crowd(0, 120 * _CROWD_S, 120, sf=10), _CROWD_S)
    path = scratch() / "crowd.cf32"
    if not path.exists():
        write(path, frames, RATE_HZ, _CROWD_S + 4)
    sent = {frame.payload.hex() for frame in frames}
    each = f'format = "cf32"\nrate = {RATE_HZ}\nsf = 10'
    with contextlib.closing(Served(1, zmq.PUSH, f"[cluster]\nworkers = {workers}", each, *flags)) as served:
        began_s = time.monotonic()
        for message in np.array_split(np.fromfile(path, np.complex64), 4096):
            served.sockets[0].send(message)
        served.wait_for(len(frames), 8)
        taken_s = served.reported[-1][0] - began_s
        counters = served.worker_counters()
    right = sent & {payload for _, payload in served.reported}
    row(workers, f"{taken_s:.0f}", f"{len(right):,} of {len(sent):,}", len(served.reported) - len(right))
    return taken_s, counters


def crowd(minutes: float) -> None:
    header("Workers", "Seconds", "Frames decoded", "False or repeated")
    for count in (1, 2):
        _through_a_crowd(count)


def nodes(minutes: float) -> None:
    """The crowd on eight workers, on three nodes of this machine."""
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=os.urandom(32).hex())
    home = tempfile.TemporaryDirectory()
    os.environ.update(quiet_ray(Path(home.name)))
    from ray.cluster_utils import Cluster

    cluster = Cluster()
    try:
        for cores in (2, 3, 3):
            cluster.add_node(num_cpus=cores, object_store_memory=1 << 30, include_dashboard=False)
        for name, values in _through_a_crowd(8, "--address", cluster.address)[1].items():
            print(f"{name}, by worker: {[round(value) for value in values]}")
    finally:
        cluster.shutdown()
        home.cleanup()


def latency(minutes: float) -> None:
    with contextlib.closing(Served(1, zmq.XPUB, "")) as served:
        ends = {frame.payload.hex(): end_s for frame, _, end_s in _broadcast(served, 100, 20)}
        served.wait_for(len(ends), 3)
    median, worst = np.percentile([at_s - ends[payload] for at_s, payload in served.reported], [50, 99])
    print(
        f"end of frame to JSON line: median {median:.2f} s, 99% {worst:.2f} s; "
        f"{len(served.reported)} of {len(ends)} frames",
        flush=True,
    )


def gateways(minutes: float) -> None:
    """Live gateways of 250 kS/s, among which two frames a second are heard. Only the last fleet shares them."""
    header("Gateways", "Cores", "Memory", "Delay, 99th percentile", "Receptions")
    for count, most_hearers in ((1, 1), (12, 1), (25, 1), (50, 1), (50, 3)):
        with contextlib.closing(Served(count, zmq.XPUB, "")) as served:
            n_sent = 0
            marks = []
            ends = {}
            for slot, (frame, hearers, end_s) in enumerate(_broadcast(served, 115, 20, most_hearers)):
                n_sent = n_sent + len(hearers)
                ends[frame.payload.hex()] = end_s
                marks += [(time.monotonic(), served.cpu_s())] if slot in (30, 229) else []
            memory_mb = served.memory_mb()
            elapsed_s, cpu_s = np.subtract(marks[1], marks[0])
            served.wait_for(n_sent, 3)
        delays_s = [at_s - ends[payload] for at_s, payload in served.reported if ends[payload] > marks[0][0]]
        row(
            f"{count} that share their frames" if most_hearers > 1 else count,
            f"{cpu_s / elapsed_s:.2f}",
            f"{memory_mb / 1e3:.1f} GB",
            f"{np.percentile(delays_s, 99):.2f} s",
            f"{len(served.reported)} of {n_sent}",
        )


def _idle_cost(combine: bool, seconds: int) -> tuple[float, float, float]:
    """Of four live gateways that share a frame every 10 s: cores, MB, and MB a second over the loopback interface."""
    frames = [Transmission(b"frame %d" % k, 10.0 * k + 0.5, 8) for k in range(seconds // 10)]
    streams = [air(frames, RATE_HZ, seconds, seed, 1e-3, round(RATE_HZ / 20)) for seed in range(4)]
    with contextlib.closing(Served(4, zmq.XPUB, f"[merge]\ncombine = {str(combine).lower()}")) as served:
        began_s = time.monotonic()
        began_ns = time.time_ns()
        marks = []
        for step, blocks in enumerate(zip(*streams, strict=True)):
            if step in (200, 20 * seconds - 1):
                marks.append((served.cpu_s(), psutil.net_io_counters(pernic=True)["lo"].bytes_sent / 1e6))
            time.sleep(max(began_s + step / 20 - time.monotonic(), 0))
            for index, (socket, block) in enumerate(zip(served.sockets, blocks, strict=True)):
                chunk = Chunk(Run(RATE_HZ, 868.1e6), step * len(block), block, began_ns + step * 50_000_000)
                socket.send(wire.pack(f"g{index}", chunk, CS16, rescale=False))
        cores, traffic = np.subtract(marks[1], marks[0]) / (seconds - 10)
        return cores, served.memory_mb(), traffic


def idle(minutes: float) -> None:
    """What it costs that gateways can help each other. The two settings take turns."""
    costs = np.array([[_idle_cost(combine, 50) for combine in (False, True)] for _ in range(3)])
    for label, (apart, together) in zip(("cores", "MB", "MB/s"), costs.T, strict=True):
        print(f"4 idle gateways, {label}: {apart.round(2)} apart, {together.round(2)} together", flush=True)


def soak(minutes: float) -> None:
    sent = {}
    memory = []
    with contextlib.closing(Served(20, zmq.XPUB, "")) as served:
        watching = threading.Event()

        def watch() -> None:
            while not watching.wait(6 * minutes):
                memory.append(round(served.memory_mb()))

        threading.Thread(target=watch, daemon=True).start()
        for frame, hearers, _ in _broadcast(served, 60 * minutes, 4):
            sent[frame.payload] = sorted(f"g{index}" for index in hearers)
        served.wait_for(sum(map(len, sent.values())))
        watching.set()
    rows = pq.read_table(served.store / "frames").to_pylist()
    right = sum(sent.get(row["payload"]) == row["gateways"] for row in rows)
    files = len(list(served.store.glob("*/*/*.parquet")))
    gaps = len(pq.read_table(served.store / "gaps"))
    print(
        f"20 gateways, {minutes:g} min: {len(sent)} sent, {len(rows)} stored, {right} with the right gateways, "
        f"{gaps} gaps, {files} files"
    )
    print(f"MB at each tenth of the run: {memory}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, (overhead, live, workers, crowd, nodes, latency, gateways, idle, soak), "--minutes", 20.0)
