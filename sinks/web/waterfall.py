"""A stream's spectrum over time, small enough to send to a browser."""

from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Chunk

BINS = 256
_COLUMN_S, _WINDOWS = 0.01, 4  # averaged in each column. They are a sample of it, which keeps the cost small
_STEPS_PER_DB = 1.5
_FLOOR_DBFS = -160.0
_HANN = np.hanning(BINS).astype(np.float32)


class WaterfallRow(NamedTuple):
    first_s: float  # since 1970, or since the stream's first sample if its time is unknown
    duration_s: float
    low_hz: float  # from the SDR's centre
    high_hz: float
    center_hz: float | None
    levels: bytes  # column by column, from the lowest frequency up


def waterfall_row(chunk: Chunk) -> WaterfallRow | None:
    """Return a chunk's row of the waterfall, or None if the chunk is shorter than one window."""
    samples = chunk.first_antenna
    run = chunk.run
    if len(samples) < BINS:
        return None
    columns = min(max(round(chunk.duration_s / _COLUMN_S), 1), len(samples) // BINS)
    firsts = np.linspace(0, len(samples) - BINS, columns * _WINDOWS).astype(int)
    with np.errstate(all="ignore"):
        spectra = np.fft.fft(np.lib.stride_tricks.sliding_window_view(samples, BINS)[firsts] * _HANN, norm="forward")
        powers = np.fft.fftshift(np.abs(spectra).reshape(columns, _WINDOWS, BINS) ** 2, axes=2).mean(axis=1)
        levels = np.nan_to_num(_STEPS_PER_DB * (10 * np.log10(powers) - _FLOOR_DBFS)).clip(0, 255).astype(np.uint8)
    first_s = chunk.position / run.rate_hz if chunk.time_ns is None else chunk.time_ns / 1e9
    low_hz, high_hz = run.shift_hz - run.rate_hz / 2, run.shift_hz + run.rate_hz / 2
    return WaterfallRow(first_s, chunk.duration_s, low_hz, high_hz, run.center_hz, levels.tobytes())
