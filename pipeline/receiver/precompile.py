"""Compile or load every kernel before a live stream has to wait for one."""

import functools
import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.cooperate.align import retime
from lzn.pipeline.cooperate.clocks import ClockMap
from lzn.pipeline.decode import moving_reader
from lzn.pipeline.decode.frame_reader import to_the_end
from lzn.pipeline.demodulate.moving.power_tracker import PowerTracker
from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.lora.bit_chain import Layout, encode
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import (
    Channel,
    Excerpt,
    Header,
    Hypothesis,
    Samples,
    SyncEstimate,
    side_by_side,
)
from lzn.pipeline.schedule.attempt import Context, conclude, still_steps
from lzn.pipeline.schedule.branches import on_beam
from lzn.pipeline.symbols.workspace import make_workspace

from .local import Receiver

#: Of the first made-up frame.
ANCHOR = 20.0 * 256


def _made_up(random: np.random.Generator, cr: int, has_crc: bool, snr_db: float) -> Samples:
    frame = chirps(7, 8, (24, 32), (encode(b"warm up!", Layout(7, Header(8, cr, has_crc))) + 1) % 128, True)
    edges = ANCHOR + 256 * frame.edges
    clean = render(frame, edges, np.zeros(len(edges)), math.ceil(edges[-1]))
    return clean * 10 ** (snr_db / 20) + random.standard_normal(2 * len(clean), np.float32).view(np.complex64)


def made_up_frames() -> Samples:
    """Return frames at 250 kS/s that run from clean to barely decodable, and then have a moving carrier, a fade and an
    echo.
    """
    kinds = [(1, True, 20), (4, False, -8), *[(cr, True, -13) for cr in (1, 4)] * 6]
    random = np.random.default_rng(0)
    chunks = [_made_up(random, *kind) for kind in kinds]
    moving = chunks[0] * np.exp(3j * np.sin(np.arange(len(chunks[0]), dtype=np.float32) / 200))
    fading = chunks[0] * np.where(np.arange(len(chunks[0])) < 9000, 1, 0.05).astype(np.float32)
    return np.concatenate([*chunks, moving, fading, chunks[0] + np.roll(chunks[0], 1)])


def _warm_up_rare_paths(channel: Channel) -> None:
    """Compile what only rare frames need.

    Frames that only their powers or a sum of branches decode are hard to make up, so a clean one is read in those ways.
    """
    random = np.random.default_rng(1)
    branches = [np.concatenate([_made_up(random, 4, True, snr_db) for snr_db in (10, -99)]) for _ in range(2)]
    sync = SyncEstimate(7, False, ANCHOR, 0.0, 0.0, 10.0, 8)
    context = Context(channel, 1.0, make_workspace(7))
    first = Excerpt(branches[0], 0)
    both = Excerpt(side_by_side(branches), 0)
    conclude(to_the_end(moving_reader.read_frame(first, sync, channel, context.workspace)), context)
    by_powers = PowerTracker(first, sync, channel, context.workspace, range(8), steady=False)
    by_powers.extend(8)
    by_powers.tones_on_track(by_powers.data)
    hypothesis = Hypothesis(7, False, ANCHOR - 512, 0.0, 1e3, 0)
    for beam in steer(both, hypothesis, context.workspace):
        to_the_end(on_beam(still_steps(beam, hypothesis, context, lambda _: True), beam, hypothesis))
    retime(first, ClockMap(0.0, 0.0, 1.0, 0.0, 1.0), 0, 256, 250e3)
    Receiver(250e3, [replace(channel, antennas=2)]).push(both.samples)


@functools.cache
def warm_up() -> None:
    """Run both receivers, the halving filters, and what antennas and a fleet need, and drop the results."""
    samples = made_up_frames()
    channel = Channel(sfs=(7,))
    Receiver(250e3, [channel, replace(channel, receiver="paper")]).push(samples)
    Channeliser(1e6, [channel]).push(samples[:10_000])
    _warm_up_rare_paths(channel)
    for sf in range(5, 13):
        make_workspace(sf)
