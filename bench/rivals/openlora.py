"""OpenLoRa's plain receiver: a preamble is a run of equal strongest bins, and a symbol is its strongest bin.

These points are guessed. Strongest bins count as equal within ±2. The fine search tries ±1.5 chips in eighths, not
every sample of a symbol.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, SyncEstimate

from .trace import Trace, frame_by_frame

_ALIGNMENTS_CHIPS = np.arange(-12, 13) / 8  # as a receiver at 8 samples a chip has
_NEAR = np.arange(-3, 4)


def search(trace: Trace) -> Iterator[float]:
    """Where each preamble seems to end, if there were no carrier offset."""
    bins = np.abs(trace.spectra(0, 0, len(trace.samples) // trace.size)).argmax(axis=1)
    run = 0  # half a chip off, a peak splits in two, so bins that are two apart count as equal
    for window, same in enumerate([*(np.abs(trace.signed(np.diff(bins))) <= 2), False]):
        if not same and run >= trace.n_preamble - 2:
            yield float((window + 1) * trace.size - OVERSAMPLING * trace.signed(bins[window]))
        run = run + 1 if same else 0


def refine(trace: Trace, boundary: float) -> SyncEstimate | None:
    """The downchirps tell time from frequency. A zero nibble makes the sync word look like more preamble."""
    bins = np.arange(
        -min(round(2 * trace.max_cfo_bins), trace.m // 2), min(round(2 * trace.max_cfo_bins), trace.m // 2) + 1
    )
    downs = np.abs(trace.spectra(boundary, -1, 6, 0.0, -1))[:, bins]
    pairs = np.minimum(downs[:-1], downs[1:])
    window, column = np.unravel_index(pairs.argmax(), pairs.shape)
    return align(trace, (boundary + (window - 1) * trace.size + bins[column], bins[column] / 2))


def align(trace: Trace, guess: tuple[float, float]) -> SyncEstimate | None:
    """From an anchor and an offset within a chip and a bin: try every alignment, and keep the highest peaks."""
    anchor, cfo_bins = guess
    count = trace.n_preamble
    ups = trace.spectra(anchor, -2 - count, count, cfo_bins)[:, _NEAR]
    peaks = ups[:, np.abs(ups).sum(axis=0).argmax()]
    fraction = float(np.angle(np.vdot(peaks[:-1], peaks[1:]))) / (2 * np.pi)
    cfo_bins += fraction
    trials = []
    for chips in _ALIGNMENTS_CHIPS:
        moved = anchor + OVERSAMPLING * chips
        up = np.abs(trace.spectra(moved, -2 - count, count, cfo_bins)[:, _NEAR]).sum(axis=0)
        down = np.abs(trace.spectra(moved, 0, 2, cfo_bins, -1)[:, _NEAR]).sum(axis=0)
        both = np.minimum(up / count, down / 2) + up / count  # aligned, they peak in one bin: the offset that is left
        trials.append((both.max(), moved, cfo_bins + _NEAR[both.argmax()]))
    return trace.estimate(*max(trials)[1:])


def demodulate(trace: Trace, estimates: Sequence[SyncEstimate]) -> list[bytes | None]:
    return frame_by_frame(
        trace, estimates, lambda estimate, count: np.abs(np.fft.fft(trace.data(estimate, count))).argmax(axis=1)
    )
