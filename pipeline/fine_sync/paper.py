"""LZn's fine synchronisation and sync-word validation as published."""

import math

import numpy as np

from lzn.pipeline.coarse_sync.paper import looks_like_a_tone, modified_z_scores
from lzn.pipeline.lora.bit_chain import sync_bins
from lzn.pipeline.lora.priors import sync_table
from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Channel, Excerpt, Hypothesis, Ints, Samples, SyncEstimate
from lzn.pipeline.symbols.dechirp import Tools, cut_windows

_NEAR = np.arange(-2, 3)
_ZOOM = np.arange(-16, 17) / 8
_OUTLIER_SCORE = 3.5
#: The score of a validated lock: the paper's validation is pass or fail.
VALIDATED = 100.0


def _strongest(spectrum: np.ndarray, bins: Ints) -> int:
    return int(bins[np.abs(spectrum[bins % len(spectrum)]).argmax()])


def _sync_candidates(spectra: np.ndarray, sf: int, channel: Channel) -> list[tuple[int, int]]:
    if channel.sync_words:
        return [sync_bins(word, sf, signed) for word in channel.sync_words for signed in (True, False)]
    bins = sync_table(sf, ()).bins
    return [(_strongest(spectra[0], bins), _strongest(spectra[1], bins))]


def _has_downchirps(windows: Samples, amplitude: float) -> bool:
    least = np.abs(np.fft.fft(windows)).min(axis=0)
    return bool(0.4 * amplitude < least[0] < 2.5 * amplitude) and looks_like_a_tone(least, 0)


def synchronise(excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, tools: Tools) -> list[SyncEstimate] | None:
    """One lock, or None if the sync word is not there."""
    sf, m = hypothesis.sf, 1 << hypothesis.sf
    count = min(channel.preamble_symbols, PREAMBLE_USED)
    anchor, cfo_bins = hypothesis.boundary + 2 * OVERSAMPLING * m, hypothesis.cfo_bins

    def windows(first_symbol: float, n: int, direction: int = 1) -> Samples:
        return cut_windows(excerpt, anchor, first_symbol, n, cfo_bins, hypothesis.inverted, direction, tools)

    # I. Whole chips and bins. An eighth of a symbol late, both windows lie inside the downchirps.
    reach = min(2 * math.ceil(channel.max_cfo_bins(sf)) + 1, m // 2)
    least = np.abs(np.fft.fft(windows(1 / 8, 2, -1))).min(axis=0)
    shift = (_strongest(least, np.arange(-reach, reach + 1) - m // 8) + m // 8) / 2
    # A quarter of the bandwidth up and down put the peak in one bin; only one finds downchirps again.
    shifts = [shift, shift - math.copysign(m / 2, shift)] if abs(shift) >= m / 4 - 1 else [shift]
    start, heights = (anchor, cfo_bins), []
    for shift in shifts:
        anchor, cfo_bins = start[0] + OVERSAMPLING * shift, start[1] + shift
        heights.append(np.abs(np.fft.fft(windows(0, 2, -1))[:, _NEAR]).min(axis=0).max() if len(shifts) > 1 else 0)
    shift = shifts[int(np.argmax(heights))]
    anchor, cfo_bins = start[0] + OVERSAMPLING * shift, start[1] + shift

    # II. The fraction of a bin, from the turn of the peak between symbols.
    spectra = np.fft.fft(windows(-2 - count, count))
    peaks = spectra[:, _strongest(np.abs(spectra).min(axis=0), _NEAR)]
    steps = peaks[1:] * peaks[:-1].conj()
    middle = np.angle(np.sum(steps / (np.abs(steps) + 1e-30)))  # angles wrap, so measure them from their middle
    angles = np.angle(steps * np.exp(-1j * middle))
    cfo_bins += float(middle + angles[np.abs(modified_z_scores(angles)) <= _OUTLIER_SCORE].mean()) / (2 * np.pi)

    # III. The fraction of a chip, from a zoomed spectrum of the summed preamble.
    zoomed = np.fft.fft(windows(-2 - count, count).sum(axis=0), 8 * m)
    anchor -= OVERSAMPLING * _strongest(zoomed, np.rint(8 * _ZOOM).astype(int)) / 8

    # IV. Any whole chips and bins that are left.
    up = _strongest(np.fft.fft(windows(-2 - count, count).sum(axis=0)), _NEAR)
    down = _strongest(np.fft.fft(windows(0, 2, -1).sum(axis=0)), _NEAR)
    shift = round((up + down) / 2)
    anchor, cfo_bins = anchor + OVERSAMPLING * (shift - up), cfo_bins + shift

    spectra = np.fft.fft(windows(-2 - count, count + 2))
    magnitudes = np.abs(spectra[-3:])
    for first, second in _sync_candidates(magnitudes[1:], sf, channel):
        least = np.min([magnitudes[0], np.roll(magnitudes[1], -first), np.roll(magnitudes[2], -second)], axis=0)
        # The paper knows its sync word. Any word, or zeros, would pass in the middle of a preamble.
        vague = not channel.sync_words or 0 in (first, second)
        amplitude = float(np.median(np.abs(spectra[:-2, 0])))
        if looks_like_a_tone(least, 0) and (not vague or _has_downchirps(windows(0, 2, -1), amplitude)):
            peak = complex(spectra[-6:-2, 0].mean())
            turns = np.angle(peak) / (2 * np.pi)
            return [SyncEstimate(sf, hypothesis.inverted, anchor, cfo_bins, turns, amplitude, count, score=VALIDATED)]
    return None
