"""CoRa (arXiv 2412.13930): a table learned from simulated collisions gives each bin's chance of being a whole tone.

These points are guessed. The table is learned at 128 bins, with peaks 12 to 40 dB over the noise, and smoothed. A
repeated bin keeps 2% of its chance.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import Ints, SyncEstimate

from .trace import Trace, fft, frame_by_frame

_CELLS = 200
_SYMBOLS = 100_000
_BATCH = 5000
_M = 128
_PEAK_SNR_DB = (12, 40)
_REPEAT = 0.02  # keeps a frame's own repeated symbol possible


def _cells(windows: np.ndarray, height: float) -> Ints:
    """Each bin's place in the table, by its distance from the expected height and by how well its halves cancel."""
    flipped = windows * np.repeat(np.float32([1, -1]), windows.shape[1] // 2)
    whole = np.abs(fft(windows)) + 1e-30
    halved = np.abs(fft(flipped))
    features = np.minimum([np.abs(whole - height) / (height + 1e-30), halved / whole], 1)
    rows, columns = np.minimum(features * _CELLS, _CELLS - 1).astype(int)
    return rows * _CELLS + columns


@functools.cache
def _table() -> np.ndarray:
    random = np.random.default_rng(0)
    chip = np.arange(_M, dtype=np.float32)
    counts = np.zeros((2, _CELLS**2))

    def tones(bins: np.ndarray) -> np.ndarray:
        turns = (bins * chip / _M + random.random((_BATCH, 1))).astype(np.float32)
        return np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns)

    def column(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (_BATCH, 1)).astype(np.float32)

    for _ in range(_SYMBOLS // _BATCH):
        noise = random.standard_normal((_BATCH, 2 * _M), np.float32).view(np.complex64)
        windows = tones(column(-1 / 8, 1 / 8)) + noise * np.sqrt(_M / 2 / 10 ** (column(*_PEAK_SNR_DB) / 10))
        colliders = random.integers(0, 3, (_BATCH, 1))
        for index in range(2):
            pieces = np.where(chip < column(0, _M), tones(column(0, _M)), tones(column(0, _M)))
            windows += (colliders > index) * 10 ** (column(-15, 13) / 20) * pieces
        cells = _cells(windows, 1.0)
        counts += [np.bincount(part.ravel(), minlength=_CELLS**2) for part in (cells[:, 0], cells[:, 1:])]
    own, other = scipy.ndimage.gaussian_filter(counts.reshape(2, _CELLS, _CELLS), (0, 3, 3)).reshape(2, -1)
    rows, columns = np.divmod(np.arange(_CELLS**2), _CELLS)
    return own / (own + other + 0.05) + 1e-9 * (2 * _CELLS - rows - columns)  # the slope breaks ties where it is empty


def demodulate(trace: Trace, estimates: Sequence[SyncEstimate]) -> list[bytes | None]:
    def symbols(estimate: SyncEstimate, count: int) -> Ints:
        windows = trace.windows(estimate.anchor, DOWNCHIRPS - 1, count + 1, estimate.cfo_bins)
        chances = _table()[_cells(windows, float(np.median(trace.preamble_heights(estimate))))]
        return (chances[1:] * (1 + _REPEAT - chances[:-1])).argmax(axis=1)

    return frame_by_frame(trace, estimates, symbols)
