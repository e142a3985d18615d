"""Compile or load every kernel before a live stream has to wait for one."""

import functools
import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.deduplicate.soft_combine import Combiner
from lzn.pipeline.lora.bit_chain import Layout, encode
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import EPOCH, Channel, Header, Samples

from .local import Receiver

#: Of the first made-up frame.
ANCHOR = 20.0 * 256


def made_up_frames() -> Samples:
    """At 250 kS/s: from clean to barely decodable, and then with a moving carrier, a fade and an echo."""
    random, chunks = np.random.default_rng(0), []
    for cr, has_crc, snr_db in [(1, True, 20), (4, False, -8), *[(cr, True, -13) for cr in (1, 4)] * 6]:
        frame = chirps(7, 8, (24, 32), (encode(b"warm up!", Layout(7, Header(8, cr, has_crc))) + 1) % 128, True)
        edges = ANCHOR + 256 * frame.edges
        clean = render(frame, edges, np.zeros(len(edges)), math.ceil(edges[-1]))
        chunks.append(
            clean * 10 ** (snr_db / 20) + random.standard_normal(2 * len(clean), np.float32).view(np.complex64)
        )
    moving = chunks[0] * np.exp(3j * np.sin(np.arange(len(chunks[0]), dtype=np.float32) / 200))
    fading = chunks[0] * np.where(np.arange(len(chunks[0])) < 9000, 1, 0.05).astype(np.float32)
    return np.concatenate([*chunks, moving, fading, chunks[0] + np.roll(chunks[0], 1)])


@functools.cache
def warm_up() -> None:
    """Runs both receivers, the halving filters and the combiner, and drops the results."""
    samples, channel = made_up_frames(), Channel(sfs=(7,))
    receiver = Receiver(250e3, [channel, replace(channel, receiver="paper")], keep_excerpts=True)
    failures = receiver.push(samples).failures + receiver.finish().failures
    Channeliser(1e6, [channel]).push(samples[:10_000])
    combiner, failure = Combiner(0.0), next(one for one in failures if one.reason == "payload")
    for gateway in "ab":
        combiner.add(replace(failure, reception=replace(failure.reception, gateway=gateway, time=EPOCH)), 0.0)
