"""The cost, delay and endurance of `lzn serve`, with real processes and sockets.

python -m bench.service [overhead] [workers] [latency] [gateways] [soak] [--minutes 20]
"""

import contextlib
import json
import signal
import subprocess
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
from lzn.ingest import wire
from lzn.ingest.files import open_recordings
from lzn.ingest.formats import CS16
from lzn.ingest.source import Source
from lzn.pipeline.records import Channel, Chunk, Run
from lzn.pipeline.simulate import Transmission, air, transmit

from .parts import run_parts, scratch
from .scenarios import RATE_HZ
from .speed import BAND_OFFSETS_HZ, BAND_RATE_HZ, LZN, band_traffic, sparse, write

_SLOT_SAMPLES = round(RATE_HZ / 2)
_TURNS = 5


class Served:
    """A service, the sockets of its gateways, and when it reported each reception."""

    def __init__(self, n_gateways: int, kind: int, settings: str, each: str = "") -> None:
        self.store, self._context = Path(tempfile.mkdtemp(dir=scratch())), zmq.Context()
        self.sockets = [self._context.socket(kind) for _ in range(n_gateways)]
        config = f'[output]\npath = "{self.store}"\nstatus_interval = 0\n{settings}\n'
        for index, socket in enumerate(self.sockets):
            port, name = socket.bind_to_random_port("tcp://127.0.0.1"), "pull" if kind == zmq.PUSH else "sub"
            config += f'[[gateway]]\nname = "g{index}"\nsource = "tcp://127.0.0.1:{port}"\nsocket = "{name}"\n{each}\n'
        (scratch() / "serve.toml").write_text(config)
        self._process = subprocess.Popen([*LZN, "serve", scratch() / "serve.toml", "--json"], stdout=subprocess.PIPE)
        self.reported: list[tuple[float, str]] = []
        threading.Thread(target=self._listen, daemon=True).start()
        for socket in self.sockets:
            if not socket.poll(600_000, zmq.POLLOUT if kind == zmq.PUSH else zmq.POLLIN):
                raise SystemExit("the service did not start")

    def _listen(self) -> None:
        for line in self._process.stdout or ():
            self.reported.append((time.monotonic(), json.loads(line)["payload"]))

    def _family(self) -> list[psutil.Process]:
        return [psutil.Process(self._process.pid), *psutil.Process(self._process.pid).children(recursive=True)]

    def cpu_s(self) -> float:
        """Of every process, Ray's own too."""
        return sum(sum(process.cpu_times()[:2]) for process in self._family())

    def memory_mb(self) -> float:
        """Proportional set size, which counts shared pages once."""
        return sum(process.memory_full_info().pss for process in self._family()) / 1e6

    def wait_for(self, count: int, patience_s: float = 15.0) -> None:
        began_s = time.monotonic()
        while (
            len(self.reported) < count
            and time.monotonic() < max(began_s, *(at for at, _ in self.reported[-1:]), 0) + patience_s
        ):
            time.sleep(0.02)

    def close(self) -> None:
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        self._context.destroy(linger=0)


def overhead(minutes: float) -> None:
    """Bare samples in 32 kB messages, as fast as they are taken. The two commands take turns."""
    for label, rate_hz, offsets, frames in (
        ("8 channels", BAND_RATE_HZ, BAND_OFFSETS_HZ, band_traffic(60)),
        ("1 channel", 1e6, [0.0], sparse([7, 8, 9, 10], 60)),
    ):
        path = write(scratch() / "air.cs16", frames, rate_hz, 61, CS16)
        bare, costs_s = f'format = "cs16"\nrate = {rate_hz}\noffset = {offsets}', []
        with contextlib.closing(Served(1, zmq.PUSH, "", bare)) as served, path.open("rb") as file:
            for turn in range(1, _TURNS + 2):
                began = time.process_time()
                count = len(lzn.decode(path, rate_hz, offset=offsets))
                decode_s, began = time.process_time() - began, served.cpu_s()
                file.seek(0)
                while message := file.read(1 << 15):
                    served.sockets[0].send(message)
                served.wait_for(turn * count)
                costs_s.append((served.cpu_s() - began, decode_s))
        serve_s, decode_s = np.transpose(costs_s[1:])  # the first turn is start-up: it touches the object store's pages
        print(
            f"{label}: serve {np.median(serve_s):.1f} CPU s, decode {np.median(decode_s):.1f}, "
            f"ratio {np.median(serve_s / decode_s):.2f} (median of {_TURNS}); "
            f"{len(served.reported) / turn:g} and {count} frames",
            flush=True,
        )


def workers(minutes: float) -> None:
    from lzn.actors.spans import span_engine
    from lzn.pipeline.plan import Plan
    from lzn.pipeline.station import Station

    path, times = write(scratch() / "air.cs16", band_traffic(130), BAND_RATE_HZ, 130, CS16), []
    (recording,) = open_recordings(Source(str(path), rate_hz=BAND_RATE_HZ))
    for count in (1, 2) * _TURNS:
        with span_engine("local", count, False) as engine:
            station, began = Station("", Plan(tuple(map(Channel, BAND_OFFSETS_HZ))), engine), time.monotonic()
            frames = sum(len(station.push(chunk).receptions) for chunk in recording.chunks(packed=True))
            frames += len(station.finish().receptions)
            times.append((time.monotonic() - began, frames))
    one_s, two_s = np.reshape([seconds for seconds, _ in times], (_TURNS, 2)).T
    low, middle, high = np.percentile(one_s / two_s, [0, 50, 100])
    print(
        f"130 s of the band: one worker {np.median(one_s):.1f} s, two {np.median(two_s):.1f} s, ratio {middle:.2f} "
        f"(median of {_TURNS}, from {low:.2f} to {high:.2f}); frames: {sorted({frames for _, frames in times})}",
        flush=True,
    )


def _broadcast(served: Served, seconds: float, messages_per_s: int) -> Iterator[tuple[Transmission, list[int], float]]:
    """A frame of SF7 to 9 every half second, live, heard by up to three gateways. Yields each, with when it ends."""
    random, size, count = np.random.default_rng(0), round(RATE_HZ / messages_per_s), len(served.sockets)
    noise = next(air([], RATE_HZ, 20, 0, 1e-3, 1 << 23))
    began_s, began_ns, errors_ns = time.monotonic(), time.time_ns(), random.integers(-9 * 10**8, 9 * 10**8, count)
    for slot in range(round(2 * seconds)):
        frame = Transmission(b"frame %06d" % slot, random.uniform(0.01, 0.2), int(random.integers(7, 10)))
        hearers = sorted(random.choice(count, min(count, random.integers(1, 4)), replace=False).tolist())
        air_now = [
            noise[first : first + _SLOT_SAMPLES].copy()
            for first in random.integers(0, len(noise) - _SLOT_SAMPLES, count)
        ]
        for index in hearers:
            first, samples = transmit(replace(frame, cfo_hz=random.uniform(-4e3, 4e3)), RATE_HZ)
            air_now[index][first : first + len(samples)] += samples * np.float32(0.022 * 10 ** random.uniform(0, 0.5))
        yield frame, hearers, began_s + slot / 2 + frame.stop_s
        for step in range(messages_per_s // 2):
            position = slot * _SLOT_SAMPLES + step * size
            time.sleep(max(began_s + (position + size) / RATE_HZ - time.monotonic(), 0))
            for index, socket in enumerate(served.sockets):
                time_ns = began_ns + int(errors_ns[index]) + round(position / RATE_HZ * 1e9)
                chunk = Chunk(Run(RATE_HZ, 868.1e6), position, air_now[index][step * size :][:size], time_ns)
                socket.send(wire.pack(f"g{index}", chunk, CS16, rescale=False))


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
    for count, shard_s in ((1, 0.1), (1, 2), (10, 2)):
        with contextlib.closing(Served(count, zmq.XPUB, f"[cluster]\nshard = {shard_s}")) as served:
            began = served.cpu_s()
            served.wait_for(sum(len(hearers) for _, hearers, _ in _broadcast(served, 20, 20)), 3)
            print(
                f"{count} live gateway(s), shard {shard_s} s: {(served.cpu_s() - began) / 20:.2f} cores, "
                f"{served.memory_mb():.0f} MB",
                flush=True,
            )


def soak(minutes: float) -> None:
    sent, memory = {}, []
    with contextlib.closing(Served(20, zmq.XPUB, '[radio]\nsf = "7-9"\n[cluster]\nshard = 2')) as served:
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
    files, gaps = len(list(served.store.glob("*/*/*.parquet"))), len(pq.read_table(served.store / "gaps"))
    print(
        f"20 gateways, {minutes:g} min: {len(sent)} sent, {len(rows)} stored, {right} with the right gateways, "
        f"{gaps} gaps, {files} files"
    )
    print(f"MB at each tenth of the run: {memory}", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, (overhead, workers, latency, gateways, soak), "--minutes", 20.0)
