"""LZn's fine synchronisation and sync-word validation as published."""

import cmath
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.coarse_sync.paper import OUTLIER_SCORE, looks_like_a_tone, modified_z_scores
from lzn.pipeline.lora.sync_words import sync_bins, sync_table
from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Channel, Excerpt, Hypothesis, Ints, Samples, SyncEstimate
from lzn.pipeline.symbols.dechirp import DOWN, cut_tones
from lzn.pipeline.symbols.workspace import Workspace

_NEAR = np.arange(-2, 3)  # bins in which a peak is looked for once it is roughly placed
_ZOOM = 8  # points a bin
_DOWNCHIRP_RATIO = 2.5  # the most by which their height may differ from the preamble's
#: The score of a validated estimate: the paper's validation is pass or fail.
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
    return bool(amplitude / _DOWNCHIRP_RATIO < least[0] < _DOWNCHIRP_RATIO * amplitude) and looks_like_a_tone(least, 0)


@dataclass(frozen=True, slots=True)
class _Alignment:
    """This is a guess at where the downchirps start and at the carrier offset, and the windows that follow from it."""

    anchor: float
    cfo_bins: float
    n_preamble: int
    cut: Callable[..., Samples]

    def ups(self, with_sync_word: bool = False) -> Samples:
        count = self.n_preamble + 2 * with_sync_word
        return self.cut(anchor=self.anchor, cfo_bins=self.cfo_bins, first_symbol=-2 - self.n_preamble, count=count)

    def downs(self, late_symbols: float = 0.0) -> Samples:
        return self.cut(anchor=self.anchor, cfo_bins=self.cfo_bins, first_symbol=late_symbols, count=2, direction=DOWN)

    def moved(self, chips: float = 0.0, bins: float = 0.0) -> "_Alignment":
        return replace(self, anchor=self.anchor + OVERSAMPLING * chips, cfo_bins=self.cfo_bins + bins)


def _whole_offsets(guess: _Alignment, m: int, max_cfo_bins: float) -> _Alignment:
    """Find the whole chips and bins, which is the paper's step I.

    An eighth of a symbol late, both windows lie inside the downchirps.
    """
    reach = min(2 * math.ceil(max_cfo_bins) + 1, m // 2)
    least = np.abs(np.fft.fft(guess.downs(1 / 8))).min(axis=0)
    shift = (_strongest(least, np.arange(-reach, reach + 1) - m // 8) + m // 8) / 2
    if abs(shift) < m / 4 - 1:
        return guess.moved(shift, shift)
    # A quarter of the bandwidth up and down put the peak in one bin; only one finds downchirps again.
    rivals = (guess.moved(one, one) for one in (shift, shift - math.copysign(m / 2, shift)))
    return max(rivals, key=lambda rival: np.abs(np.fft.fft(rival.downs())[:, _NEAR]).min(axis=0).max())


def _fraction_of_a_bin(guess: _Alignment) -> _Alignment:
    """Find the fraction of a bin from the turn of the peak between symbols, which is step II."""
    spectra = np.fft.fft(guess.ups())
    peaks = spectra[:, _strongest(np.abs(spectra).min(axis=0), _NEAR)]
    steps = peaks[1:] * peaks[:-1].conj()
    middle = np.angle(np.sum(steps / (np.abs(steps) + 1e-30)))  # angles wrap, so measure them from their middle
    angles = np.angle(steps * np.exp(-1j * middle))
    turn = middle + angles[np.abs(modified_z_scores(angles)) <= OUTLIER_SCORE].mean()
    return guess.moved(bins=float(turn) / (2 * np.pi))


def _fraction_of_a_chip(guess: _Alignment, m: int) -> _Alignment:
    """Find the fraction of a chip from a zoomed spectrum of the summed preamble, which is step III."""
    zoomed = np.fft.fft(guess.ups().sum(axis=0), _ZOOM * m)
    return guess.moved(chips=-_strongest(zoomed, np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)) / _ZOOM)


def _remaining_offsets(guess: _Alignment) -> _Alignment:
    """Find any whole chips and bins that are left, which is step IV."""
    up, down = (_strongest(np.fft.fft(windows.sum(axis=0)), _NEAR) for windows in (guess.ups(), guess.downs()))
    shift = round((up + down) / 2)
    return guess.moved(shift - up, shift)


def _validate(guess: _Alignment, hypothesis: Hypothesis, channel: Channel) -> SyncEstimate | None:
    """The last preamble symbol and the two of the sync word must intersect in a tone."""
    spectra = np.fft.fft(guess.ups(with_sync_word=True))
    last, *sync_word = np.abs(spectra[-3:])
    amplitude = float(np.median(np.abs(spectra[:-2, 0])))
    for first, second in _sync_candidates(np.array(sync_word), hypothesis.sf, channel):
        least = np.min([last, np.roll(sync_word[0], -first), np.roll(sync_word[1], -second)], axis=0)
        # The paper knows its sync word. Any word, or zeros, would pass in the middle of a preamble.
        vague = not channel.sync_words or 0 in (first, second)
        if looks_like_a_tone(least, 0) and (not vague or _has_downchirps(guess.downs(), amplitude)):
            return SyncEstimate(
                sf=hypothesis.sf,
                inverted=hypothesis.inverted,
                anchor=guess.anchor,
                cfo_bins=guess.cfo_bins,
                turns=cmath.phase(spectra[-6:-2, 0].mean()) / (2 * np.pi),
                amplitude=amplitude,
                preamble_symbols=guess.n_preamble,
                score=VALIDATED,
            )
    return None


def synchronise(
    excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, workspace: Workspace
) -> list[SyncEstimate] | None:
    """Return one estimate, or None if the sync word is not there."""
    m = workspace.m
    guess = _Alignment(
        anchor=hypothesis.boundary + 2 * OVERSAMPLING * m,
        cfo_bins=hypothesis.cfo_bins,
        n_preamble=min(channel.preamble_symbols, PREAMBLE_USED),
        cut=functools.partial(cut_tones, excerpt, workspace, inverted=hypothesis.inverted),
    )
    guess = _whole_offsets(guess, m, channel.max_cfo_bins(hypothesis.sf))
    guess = _remaining_offsets(_fraction_of_a_chip(_fraction_of_a_bin(guess), m))
    sync = _validate(guess, hypothesis, channel)
    return [sync] if sync else None
