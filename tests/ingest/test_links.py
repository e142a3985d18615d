"""The one-way stream of a gateway that waits to be dialled, and the packing of samples."""

import contextlib
import time
from dataclasses import replace

import numpy as np
import pytest
import zmq

from bench.links import beside_loud, through
from bench.proxy import Proxy
from bench.scenarios import lone
from lzn.ingest.channels import THIN_OVERSAMPLING
from lzn.ingest.live.feed import Feed
from lzn.ingest.packing import NoiseFloor, pack_samples, unpack_samples
from lzn.ingest.sample_formats import CS8, CS16
from lzn.ingest.source import Source
from lzn.ingest.zeromq import receive
from lzn.ingest.zeromq import wire_format as wire
from lzn.ingest.zeromq.send import Binding, Sender
from lzn.pipeline.records import Chunk, Run
from lzn.pipeline.simulate.transmitter import Transmission, air
from tests.helpers import free_address, free_port, noise, until

CHUNK = Chunk(Run(250e3), 0, np.ones(100, np.complex64), 0)
PLAIN = wire.Packer("g", CS16, rescale=False)


def test_what_a_slow_subscriber_misses_is_counted():
    address, chunk = free_address(), replace(CHUNK, samples=np.ones(20_000, np.complex64))
    sender = Sender("g", Binding(address), False, PLAIN)
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvhwm, subscriber.linger, count = 1, 0, 0
        subscriber.subscribe("")
        subscriber.connect(address)
        sender.wait_for_receiver()
        for _ in range(2000):
            sender.send(chunk)
        time.sleep(0.1)
        while count + sender.dropped < 2000 and subscriber.poll(5000):
            count += wire.sender(memoryview(subscriber.recv())) == "g"
        assert sender.dropped > 1000 and count + sender.dropped == 2000 and not subscriber.poll(100)
    sender.close(flush=False)


@pytest.mark.parametrize(("sends", "reads"), [("pub", "sub"), ("push", "pull")])
def test_a_one_way_link_that_hangs_is_dialled_again(sends, reads, monkeypatch):
    for name, value in (("_HEARTBEAT_MS", 100), ("_DEAD_MS", 500), ("_SILENT_S", 0.5)):
        monkeypatch.setattr(receive, name, value)
    port = free_port()
    sender = Sender("g", Binding(f"tcp://127.0.0.1:{port}", sends), False, PLAIN)
    with (
        contextlib.closing(Proxy(port)) as proxy,
        contextlib.closing(Feed("g", Source(proxy.address, socket=reads))) as feed,
    ):
        until(lambda: sender.send(CHUNK) or feed.take(0.02))
        proxy.hang()
        until(lambda: sender.send(CHUNK) or proxy.n_calls > 1)
        feed.take(0)
        until(lambda: sender.send(CHUNK) or any(len(chunk.samples) for chunk in feed.take(0.02)))
    sender.close(flush=False)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("peak", [0, 1, 300, 1e9])
def test_packed_samples_come_back_within_half_a_step(antennas, peak):
    samples = (noise(600) * min(peak, 1)).reshape((-1, antennas) if antennas > 1 else -1)
    samples[5] = peak
    step, packed = pack_samples(samples, 1.0)
    assert (
        np.abs((unpack_samples(packed, step, len(samples), antennas) - samples).view(np.float32)).max() <= 0.51 * step
    )
    with pytest.raises(ValueError):
        unpack_samples(packed, step, len(samples) - 1, antennas)


@pytest.mark.parametrize("sf", [7, 12])
def test_the_noise_floor_is_found_under_a_loud_frame(sf):
    floor, frame = NoiseFloor(), Transmission(bytes(40), 0.3, sf, snr_db=60)
    deviations = [floor.deviation(block) for block in air([frame], 250e3, frame.stop_s, 0, 2.0, block_samples=12_500)]
    assert 0.8 < min(deviations) <= max(deviations) < 1.15


@pytest.mark.parametrize("packer", [lambda: wire.Packer("g", None, True), lambda: wire.Packer("g", CS8, True)])
def test_a_loud_frame_hides_no_faint_one(packer):
    faint = lone(1, 30, sf=8, snr_db=-13.5, offset_hz=100e3)
    assert through(beside_loud(faint, 100e3), packer(), 2)[0] >= {one.payload for one in faint}


def test_a_quiet_channel_is_thin_even_far_off_frequency():
    frames = [replace(one, cfo_hz=30e3) for one in lone(1, 30, sf=8, snr_db=-13.5, offset_hz=100e3)]
    heard, megabits_per_s = through(frames, wire.Packer("g", None, True), THIN_OVERSAMPLING)
    assert heard == {one.payload for one in frames} and megabits_per_s < 1.4
