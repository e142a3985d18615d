"""Gateways that dial in, as real processes, through a proxy with 300 ms of delay and a rate limit, with keys.

python -m bench.links [packing] [uplinks] [--seconds 100]
"""

import contextlib
import json
import math
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lzn.ingest.channels import THIN_OVERSAMPLING, Cutter
from lzn.ingest.sample_formats import CS8, CS16
from lzn.ingest.zeromq import wire_format as wire
from lzn.ingest.zeromq.send import in_messages
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Run, Samples
from lzn.pipeline.simulate.transmitter import Transmission, air

from .parts import run_parts
from .proxy import Proxy
from .scenarios import duration_s, lone, random_frame, score
from .speed import LZN
from .tables import header, row
from .together import fleet_streams

_DELAY_S = 0.3
_SETTLED_S = 80.0  # the uplink's allowance is for a minute, and a shorter run would count only its first burst
_EIGHT = {"offset": [-700e3 + 200e3 * k for k in range(8)]}


def through(
    frames: list[Transmission], packer: wire.Packer | None, oversampling: float
) -> tuple[set[bytes | None], float]:
    """Return the payloads that are decoded from one channel of a 500 kS/s stream, and the Mbit/s of its messages."""
    plan = ChannelPlan((Channel(100e3, sfs=(8,)),))
    rate_hz = 500e3
    cutter = Cutter(plan, oversampling)
    stream = GatewayStream("g", plan)
    heard = []
    size_bytes = 0
    for index, block in enumerate(air(frames, rate_hz, duration_s(frames), 0, block_samples=500_000)):
        for whole in in_messages(Chunk(Run(rate_hz), 500_000 * index, block, 10**9 * index)):
            for chunk in cutter(whole) if packer else [whole]:
                message = packer(chunk) if packer else b""
                size_bytes += len(message)
                heard += stream.push(wire.unpack(memoryview(message)) if packer else chunk).receptions
    heard += stream.finish().receptions
    assert not score(frames, heard, rate_hz).false
    return {one.payload for one in heard}, 8e-6 * size_bytes / duration_s(frames)


def beside_loud(frames: list[Transmission], offset_hz: float) -> list[Transmission]:
    """Add a frame 60 dB louder than each: at once on another channel, or just before it on its own."""
    if offset_hz != frames[0].offset_hz:
        return [
            *frames,
            *(replace(one, payload=one.payload[::-1], snr_db=one.snr_db + 60, offset_hz=offset_hz) for one in frames),
        ]
    spread = [replace(one, start_s=2 * one.start_s) for one in frames]
    return [
        *spread,
        *(
            replace(one, payload=one.payload[::-1], snr_db=one.snr_db + 60, start_s=one.stop_s + 0.002)
            for one in spread
        ),
    ]


def packing(seconds: float) -> None:
    """On the steep part of the curve, beside unquantised frames that are 0.15 dB weaker."""
    count = round(20 * seconds)
    faint = lone(16, count, sf=8, snr_db=-16, offset_hz=100e3)
    far = [replace(one, cfo_hz=30e3 * (-1) ** k) for k, one in enumerate(faint)]
    cases = {
        "A quiet channel": faint,
        "Carriers 30 kHz off": far,
        "Beside frames 60 dB louder on another channel": beside_loud(faint, -150e3),
    }
    header("Scenario", "Unquantised", "Unquantised, 0.15 dB weaker", "Packed", "`--bits 8`")
    for label, frames in cases.items():
        weaker = [replace(one, snr_db=one.snr_db - 0.15) for one in frames]
        wanted = {one.payload for one in faint}
        results = (
            through(frames, None, 2),
            through(weaker, None, 2),
            through(frames, wire.Packer("g", None, True), THIN_OVERSAMPLING),
            through(frames, wire.Packer("g", CS8, True), 2),
        )
        row(label, *(f"{len(heard & wanted) / count:.1%}" for heard, _ in results))


class Fleet(contextlib.ExitStack):
    """A service, and gateways that replay recordings to it in real time, each through its own proxy."""

    def __init__(self, radio: Mapping[str, object]) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in radio.items())
        listen = f'address = "tcp://127.0.0.1:{self._port}"\nsecret_key = "server.key_secret"\nallowed_keys = "allowed"'
        (self.folder / "serve.toml").write_text(f'[output]\npath = "store"\n[radio]\n{settings}[listen]\n{listen}\n')
        self.proxies: dict[str, Proxy] = {}
        self.reported: list[tuple[float, dict]] = []

    def add(self, name: str, blocks: Iterable[Samples], bits_per_s: float = math.inf) -> None:
        with (self.folder / f"{name}.cs16").open("wb") as file:
            file.writelines(CS16.encode(0.01 * block) for block in blocks)
        self.proxies[name] = proxy = self.enter_context(contextlib.closing(Proxy(self._port, _DELAY_S, bits_per_s)))
        self._start("invite", "serve.toml", name, "--address", proxy.address, stdout=subprocess.DEVNULL).wait()

    @contextlib.contextmanager
    def running(self, *flags: str) -> Iterator[None]:
        """The body runs once all the gateways have been started, and it waits for their ends."""
        service = self._start("serve", "serve.toml", "--json", stdout=subprocess.PIPE)
        reading = threading.Thread(
            target=lambda: self.reported.extend((time.time(), json.loads(line)) for line in service.stdout or ())
        )
        reading.start()
        own = ((f"{name}.cs16", "--invite", f"{name}.invite", "--spool", f"{name}.spool") for name in self.proxies)
        gateways = [self._start("gateway", *arguments, "--center", "868.1M", *flags) for arguments in own]
        yield
        assert not any(gateway.wait() for gateway in gateways)
        service.send_signal(signal.SIGINT)
        assert service.wait() == 0
        reading.join()

    def heard(self) -> set[bytes]:
        return {bytes.fromhex(row["payload"]) for _, row in self.reported}

    def most_kbits_per_s(self, seconds: float) -> float:
        return max(8e-3 * proxy.up_bytes / seconds for proxy in self.proxies.values())

    def _start(self, *arguments: str, stdout: int | None = None) -> "subprocess.Popen[bytes]":
        log = self.enter_context((self.folder / "log").open("ab"))
        process = self.enter_context(subprocess.Popen([*LZN, *arguments], cwd=self.folder, stdout=stdout, stderr=log))
        self.callback(process.terminate)
        return process


def each_second(seconds: float, offsets_hz: Iterable[float] = (0,), **fields: float) -> list[Transmission]:
    random = np.random.default_rng(5)
    drawn = (
        {
            "sf": int(random.integers(7, 11)),
            "snr_db": random.uniform(0, 15),
            "offset_hz": random.choice(list(offsets_hz)),
        }
        for _ in range(round(seconds))
    )
    return [random_frame(random, start_s=k + random.uniform(0.1, 0.5), **one | fields) for k, one in enumerate(drawn)]


def _report(label: str, fleet: Fleet, frames: list[Transmission], seconds: float) -> None:
    heard = fleet.heard()
    sent = {frame.payload for frame in frames}
    rate = f"{fleet.most_kbits_per_s(seconds):,.1f}"
    row(label, rate, f"{len(heard & sent)} of {len(sent)}", len(heard - sent))


def _one_channel(seconds: float) -> None:
    frames = each_second(seconds, [200e3], sf=8, snr_db=-12)
    with Fleet({"offset": "200k"}) as fleet:
        fleet.add("a", air(frames, 1e6, seconds, 0), 2e6)
        with fleet.running("--rate", "1M"):
            pass
        _report("Samples of one 125 kHz channel", fleet, frames, seconds)


def _eight_channels(seconds: float, count: int) -> None:
    frames = each_second(seconds, _EIGHT["offset"], length=24, cr=1)
    with Fleet(_EIGHT) as fleet:
        for index in range(count):
            fleet.add(str(index), air(frames, 2e6, seconds, index), 1e6)
        with fleet.running("--rate", "2M", "--send", "frames"):
            pass
        _report(f"Frames of eight channels, with {count - 1} neighbours", fleet, frames, seconds)


def _rescue(seconds: float) -> None:
    """There is no strong frame from which to learn the gateways' clocks."""
    sent = each_second(seconds, sf=8, snr_db=-19)
    for flags in (("--send", "frames", "--uplink", "500k"), ()):
        with Fleet({}) as fleet:
            for name, chunks in fleet_streams(sent, 4)[0].items():
                fleet.add(name, (chunk.samples for chunk in chunks), 1e6 if flags else 2e6)
            with fleet.running("--rate", "250k", *flags):
                pass
            _report(f"{'Frames' if flags else 'Samples'}, from four gateways at -19 dB", fleet, sent, seconds)


def _outage(seconds: float) -> None:
    """The link hangs a fifth of the way in, and is later cut for a third of the time."""
    sent = each_second(seconds)
    for kind in ("samples", "frames"):
        with Fleet({}) as fleet:
            fleet.add("a", air(sent, 250e3, seconds, 0), 4e6)
            with fleet.running("--rate", "250k", "--send", kind):
                proxy = fleet.proxies["a"]
                while len(fleet.reported) < seconds / 5:
                    time.sleep(0.1)
                hung_s = time.monotonic()
                n_calls = proxy.n_calls
                proxy.hang()
                while proxy.n_calls == n_calls:
                    time.sleep(0.05)
                dialled_s = time.monotonic() - hung_s
                time.sleep(5)
                proxy.cut()
                time.sleep(seconds / 3)
                proxy.is_cut = False
            twice = len(fleet.reported) - len(fleet.heard())
            _report(
                f"{kind.title()}, through an outage: redialled in {dialled_s:.0f} s, {twice} repeats",
                fleet,
                sent,
                seconds,
            )


def uplinks(seconds: float) -> None:
    header("What a gateway sends", "kbit/s", "Frames decoded", "False")
    _one_channel(seconds)
    _eight_channels(seconds, 1)
    _eight_channels(max(seconds, _SETTLED_S), 4)
    _rescue(seconds)
    _outage(seconds)


if __name__ == "__main__":
    run_parts(__doc__, (packing, uplinks), "--seconds", 100.0)
