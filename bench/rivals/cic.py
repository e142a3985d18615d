"""CIC (SIGCOMM 2021): frames are found by their downchirps, and symbols by intersecting the spectra of their pieces.

These points of CIC's synchroniser are guessed. The correlation must be 4 times its local mean. Preamble and sync word
must be among each window's six highest peaks. The fine search is OpenLoRa's.

These points of CIC's demodulator are guessed. Every edge of every other frame cuts the symbol. Pieces under an eighth
of it are left out, and spectra are normalised by length. Up to 12 candidates within 70% of the best go on to the test
of evenness.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.ndimage
import scipy.signal

from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Ints, SyncEstimate

from .trace import HEADER_SYMBOLS, Trace, decode_plainly, fft, lengths_from_headers, local_peaks, widened

_THRESHOLD = 4.0  # times the correlation's mean magnitude nearby
_PREAMBLE_PEAKS = 6  # the highest of each window, among which the preamble must be
_SHORTEST_PIECE = 1 / 8  # of a symbol: a shorter one has no peak worth the name
_CANDIDATES = 12
_CANDIDATE_SHARE = 0.7
_HEIGHT_TOLERANCE = 0.5


def search(trace: Trace) -> Iterator[tuple[float, float]]:
    chips = np.arange(trace.size) / OVERSAMPLING
    size = trace.size
    count = trace.n_preamble
    downchirp = np.exp(-1j * np.pi * chips * (chips / trace.m - 1)).astype(np.complex64)
    stream = trace.filtered(0)
    match = np.abs(scipy.signal.oaconvolve(stream, downchirp[::-1].conj(), "valid"))
    match /= scipy.ndimage.uniform_filter1d(match, 2 * size) + 1e-30
    both = np.minimum(match[:-size], scipy.ndimage.maximum_filter1d(match, 3)[size:])
    for place in scipy.signal.find_peaks(both, _THRESHOLD, distance=6)[0]:
        powers = np.abs(trace.spectra(place, -2 - count, count + 2)) ** 2
        powers *= local_peaks(powers)
        high = widened(powers >= np.partition(powers, -_PREAMBLE_PEAKS, axis=1)[:, [-_PREAMBLE_PEAKS]])
        common = (
            high[:count].all(axis=0) & np.roll(high[count], -trace.sync[0]) & np.roll(high[count + 1], -trace.sync[1])
        )
        common &= np.abs(trace.signed(np.arange(trace.m))) <= 2 * trace.max_cfo_bins
        if common.any():
            twice = trace.signed((powers[:count].sum(axis=0) * common).argmax())
            yield place - twice, twice / 2


def _symbols(trace: Trace, estimate: SyncEstimate, count: int, edges: np.ndarray) -> Ints:
    """`edges` are the sorted positions of the other frames' symbol edges."""
    windows = trace.data(estimate, count)
    m = trace.m
    height = np.median(trace.preamble_heights(estimate))
    whole = np.abs(fft(windows))
    chip = np.arange(trace.m)
    plausible = np.abs(whole / (height + 1e-30) - 1) < _HEIGHT_TOLERANCE
    plausible[1:-1] &= ~(plausible[:-2] & plausible[2:])  # another frame's preamble
    halves = np.abs(fft(windows.reshape(count, 2, -1), m))
    uneven = np.abs(halves[:, 0] - halves[:, 1]) / (halves.sum(axis=1) + 1e-30)
    bins = np.empty(count, int)
    for index, start in enumerate(estimate.anchor + trace.size * (DOWNCHIRPS + np.arange(count))):
        cuts = (edges[slice(*np.searchsorted(edges, [start, start + trace.size]))] - start) / OVERSAMPLING
        pieces = np.concatenate([chip < cuts[:, None], chip >= cuts[:, None], [chip >= 0]])
        pieces = pieces[pieces.mean(axis=1) >= _SHORTEST_PIECE]
        # Normalised by length, a whole tone is equally high in all. That decodes more than unit energy does.
        least = (np.abs(fft(windows[index] * pieces)) / pieces.mean(axis=1, keepdims=True)).min(axis=0) ** 2
        least *= local_peaks(whole[index])
        candidates = np.argsort(-least)[:_CANDIDATES]
        candidates = candidates[plausible[index, candidates]] if plausible[index, candidates].any() else candidates[:1]
        candidates = candidates[least[candidates] >= _CANDIDATE_SHARE * least[candidates[0]]]
        bins[index] = candidates[uneven[index, candidates].argmin()] if len(cuts) else candidates[0]
    return bins


def demodulate(trace: Trace, estimates: Sequence[SyncEstimate]) -> list[bytes | None]:
    def read(counts: Sequence[int], lengths: Sequence[int]) -> list[Ints]:
        times = [np.concatenate([np.arange(-2 - trace.n_preamble, 3), DOWNCHIRPS + np.arange(n + 1)]) for n in lengths]
        edges = [estimate.anchor + trace.size * own for estimate, own in zip(estimates, times, strict=True)]
        others = (np.sort(np.concatenate([[], *edges[:index], *edges[index + 1 :]])) for index in range(len(estimates)))
        return [_symbols(trace, *each) for each in zip(estimates, counts, others, strict=True)]

    lengths = lengths_from_headers(
        trace, read([HEADER_SYMBOLS] * len(estimates), [4 * HEADER_SYMBOLS] * len(estimates))
    )
    return [decode_plainly(trace, bins) for bins in read(lengths, lengths)]
