"""Compile or load every kernel before a live stream has to wait for one."""

import functools
import math

import numpy as np

from lzn.pipeline.lora.bit_chain import Layout, encode
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import Channel, Header

from .local import Receiver


@functools.cache
def warm_up() -> None:
    """Runs both receivers on a few made-up frames, from clean to barely decodable, and drops the results."""
    random, chunks = np.random.default_rng(0), []
    for cr, has_crc, snr_db in [(1, True, 20), (4, False, -8), *[(cr, True, -13) for cr in (1, 4)] * 6]:
        frame = chirps(7, 8, (24, 32), (encode(b"warm up!", Layout(7, Header(8, cr, has_crc))) + 1) % 128, True)
        edges = (frame.edges + 20) * 256
        clean = render(frame, edges, np.zeros(len(edges)), math.ceil(edges[-1]))
        chunks.append(
            clean * 10 ** (snr_db / 20) + random.standard_normal(2 * len(clean), np.float32).view(np.complex64)
        )
    chunks.append(
        chunks[0] * np.exp(3j * np.sin(np.arange(len(chunks[0]), dtype=np.float32) / 200))
    )  # a path that moves
    receiver = Receiver(250e3, [Channel(sfs=(7,), receiver=name) for name in ("best", "paper")])
    receiver.push(np.concatenate(chunks))
    receiver.finish()
