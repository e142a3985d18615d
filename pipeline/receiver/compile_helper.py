"""A helper process: it runs some stages on a made-up frame, which leaves their kernels in the cache.

It takes the large kernels first and then goes backwards, so that it meets the receiver among small ones, and neither
waits long for the other.
"""

import sys

import numpy as np

from lzn.pipeline.cancel.channel_fit import fit
from lzn.pipeline.cancel.long_preamble import walk_back
from lzn.pipeline.cancel.measure import residual_noise_power
from lzn.pipeline.clean.cleaner import Cleaner
from lzn.pipeline.decode import frame_reader
from lzn.pipeline.fine_sync import coherent
from lzn.pipeline.fine_sync.downchirp_search import Search, find_downchirps
from lzn.pipeline.fine_sync.window_spectra import WindowSpectra
from lzn.pipeline.lora.sync_words import sync_table
from lzn.pipeline.records import Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.symbols.resample import Window
from lzn.pipeline.symbols.workspace import make_workspace

from .precompile import ANCHOR, made_up_frames, warm_up

_CHANNEL = Channel(sfs=(7,))
_SYNC = SyncEstimate(7, False, ANCHOR, 0.0, 0.0, 10.0, 8)


def _place(_: Excerpt) -> None:
    spectra = np.ones((32, 2, 128), np.float32)
    table = sync_table(7, _CHANNEL.sync_words)
    search = Search(max_k=1, shortest_preamble=8, phase_variance=1.0, sync_table=table)
    find_downchirps(WindowSpectra(ups=spectra, downs=spectra, noise=np.ones(len(spectra))), search)


def _read(excerpt: Excerpt) -> None:
    read = frame_reader.to_the_end(frame_reader.read_frame(excerpt, _SYNC, _CHANNEL, make_workspace(7)))
    assert read.decoded
    read.tracker.settle(read.decoded.bins)


def _cancel(excerpt: Excerpt) -> None:
    model = excerpt.samples[: 1 << 14].copy()
    workspace = make_workspace(7)
    residual_noise_power(excerpt, _SYNC, np.arange(8.0), workspace)
    fit(model + np.roll(model, 1), model, 256)
    walk_back(excerpt.samples, Window(ANCHOR / 2, 0.0, 0.0, False), 256.0, 1.0, workspace)


def _synchronise(excerpt: Excerpt) -> None:
    coherent.synchronise(excerpt, Hypothesis(7, False, ANCHOR - 512.0, 0.0, 1e3, 0), _CHANNEL, make_workspace(7))


def _search(excerpt: Excerpt) -> None:
    make_scanner(_CHANNEL, 0).push(excerpt.samples)


def _clean(excerpt: Excerpt) -> None:
    Cleaner(0).push([excerpt.samples], last=True)


STAGES = (_place, _read, _cancel, _synchronise, _search, _clean)  # the receiver comes to these last


if __name__ == "__main__":
    for stage in STAGES[int(sys.argv[1]) :: int(sys.argv[2])]:
        stage(Excerpt(made_up_frames(), 0))
    warm_up()
