"""The paper's model of spectral intersection, and the Monte Carlo runs that check it.

Success is that the signal's bin is the highest after the minimum over L windows.
"""

from collections.abc import Iterator

import numpy as np
import scipy.stats

from .contest import Tally

DEPTHS = (1, 2, 7)
_LEVELS = 4000


def success_in_noise(sf: int, snr_db: float, depth: int) -> float:
    """The integral of the noise bins' CDF against the signal bin's density. Noise has unit power in a bin."""
    m = 1 << sf
    peak = m * 10 ** (snr_db / 10)
    heights = np.linspace(0, np.sqrt(peak) + 7, _LEVELS)
    signal_above = scipy.stats.ncx2.sf(2 * heights**2, 2, 2 * peak) ** depth
    noise_below = (-np.expm1(-depth * ((heights[1:] + heights[:-1]) / 2) ** 2)) ** (m - 1)
    return float(-np.diff(signal_above) @ noise_below)


def _successes(heights: np.ndarray) -> Iterator[Tally]:
    """`heights` is (trial, window, bin), with the signal in bin 0."""
    for depth in DEPTHS:
        yield Tally(
            f"L={depth}", "simulated", int(np.sum(heights[:, :depth].min(axis=1).argmax(axis=1) == 0)), len(heights)
        )


def one_user(sf: int, snr_db: float, n: int, seed: int) -> Iterator[Tally]:
    m = 1 << sf
    random = np.random.default_rng(seed)
    windows = random.standard_normal((n, max(DEPTHS), 2 * m), np.float32).view(np.complex64) * np.float32(np.sqrt(0.5))
    yield from _successes(np.abs(np.fft.fft(windows + np.float32(10 ** (snr_db / 20)), norm="forward")))
    for depth in DEPTHS:
        yield Tally(f"L={depth}", "model", n * success_in_noise(sf, snr_db, depth), n)


def two_users(sf: int, sir_db: float, n: int, seed: int) -> Iterator[Tally]:
    """No noise. The other frame's symbols are tones at any frequency, and each lies across two windows."""
    m = 1 << sf
    random = np.random.default_rng(seed)
    count = max(DEPTHS)
    chips = np.arange(count * m, dtype=np.float32) + random.integers(0, m, (n, 1)).astype(np.float32)
    symbol = (chips // m).astype(int)
    bins = (random.integers(0, m, (n, count + 1)) + random.random((n, 1))).astype(np.float32)
    turns = np.take_along_axis(bins, symbol, 1) * (chips % m) / m + np.take_along_axis(
        random.random(bins.shape, np.float32), symbol, 1
    )
    other = (np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns)).reshape(n, count, m)
    heights = np.abs(np.fft.fft(other + np.float32(10 ** (sir_db / 20)), norm="forward"))
    yield from _successes(heights)
    # The model takes windows and bins as independent, with the distributions just seen.
    signal = np.sort(heights[:, :, 0], axis=None)
    noise = np.sort(heights[:, :, 1:], axis=None)
    noise_above = 1 - np.searchsorted(noise, signal) / len(noise)
    for depth in DEPTHS:
        weights = -np.diff(np.linspace(1, 0, len(signal) + 1) ** depth)
        yield Tally(f"L={depth}", "model", n * float(weights @ (1 - noise_above**depth) ** (m - 1)), n)
