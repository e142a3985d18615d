"""TnB (CoNEXT 2022): recurring peaks, a three-phase fine search, peak assignment and block error correction.

These points of TnB's synchroniser are guessed. Peaks more than 25 dB under a window's highest are ignored. The 36 fine
points are 17 frequencies, then 10 coarse and 9 fine delays. The sync word must show.

These points of TnB's demodulator are guessed. A frame's past heights are the median of its known peaks, ± 4
deviations, weighted 0.1. Peaks are assigned cheapest first over the whole trace. A second pass masks decoded frames.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lzn.pipeline.lora.bit_chain import encode
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Ints, SyncEstimate

from . import bec
from .trace import HEADER_SYMBOLS, Trace, fft, lengths_from_headers, local_peaks, widened

_THRESHOLD = 9.0  # times a window's median power
_DYNAMIC_RANGE = 300.0  # without it, every spur of a clean recording is a preamble
_HISTORY_WEIGHT = 0.1
_HISTORY_SPREADS = 4.0
_LEAST_SPREAD = 0.05
_NEAR = np.arange(-2, 3)


def _peaks(spectra: np.ndarray) -> np.ndarray:
    powers = np.abs(spectra) ** 2
    floor = np.maximum(_THRESHOLD * np.median(powers, axis=1), powers.max(axis=1) / _DYNAMIC_RANGE)
    return local_peaks(powers) & (powers > floor[:, None])


def search(trace: Trace) -> Iterator[tuple[float, float]]:
    """Anchors and offsets at which a run of upchirp peaks meets a pair of downchirp peaks."""
    peaks = _peaks(trace.spectra(0, 0, len(trace.samples) // trace.size))
    runs = peaks.copy()
    near = widened(peaks)
    for back in range(1, trace.n_preamble - 1):
        runs[back:] &= near[:-back]
        runs[:back] = False
    runs[:-1] &= ~widened(runs[1:])
    for window, bin_ in zip(*np.nonzero(runs), strict=True):
        boundary = (window + 1) * trace.size - OVERSAMPLING * trace.signed(bin_)
        downs = _peaks(trace.spectra(boundary, -1, 6, 0.0, -1))
        for place, down in zip(*np.nonzero(downs[:-1] & widened(downs[1:])), strict=True):
            if abs(twice := trace.signed(down)) <= 2 * trace.max_cfo_bins:
                yield boundary + (place - 1) * trace.size + twice, twice / 2


def refine(trace: Trace, guess: tuple[float, float]) -> SyncEstimate | None:
    count = trace.n_preamble

    def quality(point: tuple[float, float], centred: bool) -> float:
        ups = trace.spectra(point[0], -2 - count, count, point[1])
        downs = trace.spectra(point[0], 0, 2, point[1], -1)
        sums = np.abs([ups.sum(axis=0)[_NEAR], downs.sum(axis=0)[_NEAR] * count / 2]) ** 2
        return float(sums[:, 2].sum() if centred else sums.max(axis=1).sum())

    anchor, cfo_bins = max(((guess[0], guess[1] - k / 16) for k in range(17)), key=lambda p: quality(p, False))
    lines = [(anchor + half_chips, cfo_bins + whole) for whole in (0, 1) for half_chips in range(-2, 3)]
    anchor, cfo_bins = max(lines, key=lambda p: quality(p, True))
    anchor, cfo_bins = max(((anchor + k / 4, cfo_bins) for k in range(-4, 5)), key=lambda p: quality(p, True))
    sync = widened(_peaks(trace.spectra(anchor, -2, 2, cfo_bins)))
    return trace.estimate(anchor, cfo_bins) if sync[0, trace.sync[0]] and sync[1, trace.sync[1]] else None


class _Frame:
    """Its windows, from the preamble on, and what is known of their peaks."""

    def __init__(self, trace: Trace, estimate: SyncEstimate, length: int, known: Ints | None) -> None:
        opening = trace.n_preamble + 2
        windows = np.concatenate(
            [trace.windows(estimate.anchor, -opening, opening, estimate.cfo_bins), trace.data(estimate, length)]
        )
        self.powers = np.abs(fft(windows)) ** 2
        self.cfo_bins = estimate.cfo_bins
        self.opening = opening
        self.starts = estimate.anchor + trace.size * np.concatenate(
            [np.arange(-opening, 0), DOWNCHIRPS + np.arange(length)]
        )
        self.bins = np.concatenate([[0] * trace.n_preamble, trace.sync, np.full(length, -1)]).astype(int)
        if known is not None:
            self.bins[opening : opening + len(known)] = known[:length]
        self.masked: list[set[int]] = [set() for _ in windows]
        self._overlaps: list[list[tuple[set[int], int]]] = [[] for _ in windows]
        self.siblings: list[tuple[_Frame, Ints, Ints, np.ndarray]] = []  # its windows, theirs, and the shift in bins

    def meet(self, other: "_Frame", trace: Trace) -> None:
        apart = other.starts - self.starts[:, None]
        ours, theirs = np.nonzero(np.abs(apart) < trace.size)
        shifts = apart[ours, theirs] / OVERSAMPLING + self.cfo_bins - other.cfo_bins
        self.siblings.append((other, ours, theirs, shifts))
        for own, their, shift in zip(
            ours.tolist(), theirs.tolist(), np.floor(shifts).astype(int).tolist(), strict=True
        ):
            self._overlaps[own].append((other.masked[their], shift))

    def costs(self, m: int) -> tuple[Ints, np.ndarray]:
        """Each window's highest peaks, and how unlike this frame's own each one is."""
        count = min(2 * len(self.siblings) + 2, 24)
        bins = np.argpartition(-self.powers * local_peaks(self.powers), count, axis=1)[:, :count]
        heights = np.take_along_axis(self.powers, bins, axis=1) + 1e-30
        highest = heights.copy()
        for other, ours, theirs, shifts in self.siblings:
            below = np.floor(bins[ours] + shifts[:, None]).astype(int)
            np.maximum.at(highest, ours, np.maximum(*(other.powers[theirs[:, None], (below + k) % m] for k in (0, 1))))
        past = self.powers[np.flatnonzero(self.bins >= 0), self.bins[self.bins >= 0]]
        usual = np.median(past) + 1e-30
        spread = _HISTORY_SPREADS * max(np.median(np.abs(past - usual)), _LEAST_SPREAD * usual)
        stray = np.maximum(1 - (usual + spread) / heights, 1 - heights / max(usual - spread, usual / 4)).clip(0)
        return bins, (1 - heights / highest) ** 2 + _HISTORY_WEIGHT * stray**2 + 1e-4 * np.abs(np.log(heights / usual))

    def mask_siblings(self, window: int, m: int) -> None:
        bin_ = int(self.bins[window])
        for masked, shift in self._overlaps[window]:
            masked.update(((bin_ + shift) % m, (bin_ + shift + 1) % m))


def _assign(
    trace: Trace, estimates: Sequence[SyncEstimate], lengths: Sequence[int], known: Sequence[Ints | None]
) -> list[Ints]:
    frames = [_Frame(trace, *each) for each in zip(estimates, lengths, known, strict=True)]
    for frame in frames:
        for other in frames:
            if (
                other is not frame
                and other.starts[0] < frame.starts[-1] + trace.size
                and frame.starts[0] < other.starts[-1] + trace.size
            ):
                frame.meet(other, trace)
    offers = []
    for index, frame in enumerate(frames):
        bins, costs = frame.costs(trace.m)
        for window in range(len(bins)):
            if frame.bins[window] >= 0:
                frame.mask_siblings(window, trace.m)
            else:
                offers += [
                    (cost, index, window, bin_)
                    for cost, bin_ in zip(costs[window].tolist(), bins[window].tolist(), strict=True)
                ]
    offers.sort()
    # An own peak can share its bin with a sibling, so a masked peak is taken over a far worse one.
    for limit, heed_masks in ((0.05, True), (0.02, False), (np.inf, True), (np.inf, False)):
        for cost, index, window, bin_ in offers:
            frame = frames[index]
            if cost > limit:
                break
            if frame.bins[window] < 0 and not (heed_masks and bin_ in frame.masked[window]):
                frame.bins[window] = bin_
                frame.mask_siblings(window, trace.m)
    return [frame.bins[frame.opening :] for frame in frames]


def demodulate(trace: Trace, estimates: Sequence[SyncEstimate]) -> list[bytes | None]:
    """Headers first; then whole frames; then those that failed, with the decoded frames' peaks masked."""
    known: list[Ints | None] = [None] * len(estimates)
    lengths = lengths_from_headers(trace, _assign(trace, estimates, [4 * HEADER_SYMBOLS] * len(estimates), known))
    payloads: list[bytes | None] = [None] * len(estimates)
    for _ in range(2):
        for index, bins in enumerate(_assign(trace, estimates, lengths, known)):
            if payloads[index] is None and (found := bec.decode(trace, bins)):
                payloads[index], known[index] = found[0], (encode(*found) + 1) % trace.m
        if None not in payloads:
            break
    return payloads
