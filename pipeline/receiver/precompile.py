"""Compile or load every kernel before a live stream has to wait for one."""

import functools
import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.lora.bit_chain import Layout, encode
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import Channel, ChannelPlan, Chunk, Header, Run, Samples, side_by_side

from .local import Receiver
from .lockstep import in_lockstep

#: Of the first made-up frame.
ANCHOR = 20.0 * 256


def _made_up(random: np.random.Generator, cr: int, has_crc: bool, snr_db: float) -> Samples:
    frame = chirps(7, 8, (24, 32), (encode(b"warm up!", Layout(7, Header(8, cr, has_crc))) + 1) % 128, True)
    edges = ANCHOR + 256 * frame.edges
    clean = render(frame, edges, np.zeros(len(edges)), math.ceil(edges[-1]))
    return clean * 10 ** (snr_db / 20) + random.standard_normal(2 * len(clean), np.float32).view(np.complex64)


def made_up_frames() -> Samples:
    """At 250 kS/s: from clean to barely decodable, and then with a moving carrier, a fade and an echo."""
    kinds = [(1, True, 20), (4, False, -8), *[(cr, True, -13) for cr in (1, 4)] * 6]
    random = np.random.default_rng(0)
    chunks = [_made_up(random, *kind) for kind in kinds]
    moving = chunks[0] * np.exp(3j * np.sin(np.arange(len(chunks[0]), dtype=np.float32) / 200))
    fading = chunks[0] * np.where(np.arange(len(chunks[0])) < 9000, 1, 0.05).astype(np.float32)
    return np.concatenate([*chunks, moving, fading, chunks[0] + np.roll(chunks[0], 1)])


def _warm_up_branches(channel: Channel) -> None:
    """A strong frame, and then some that take three branches."""
    random, branches = np.random.default_rng(1), []
    for _ in range(3):
        branches.append(np.concatenate([_made_up(random, 4, True, snr_db) for snr_db in (10, -14, -15, -16, -99)]))
    Receiver(250e3, [replace(channel, antennas=3)]).push(side_by_side(branches))
    recordings = {str(index): [Chunk(Run(250e3), 0, samples)] for index, samples in enumerate(branches)}
    list(in_lockstep(recordings, ChannelPlan((channel,))))


@functools.cache
def warm_up() -> None:
    """Runs both receivers, the halving filters, antennas and a fleet, and drops the results."""
    samples, channel = made_up_frames(), Channel(sfs=(7,))
    Receiver(250e3, [channel, replace(channel, receiver="paper")]).push(samples)
    Channeliser(1e6, [channel]).push(samples[:10_000])
    _warm_up_branches(channel)
