"""Find the downchirps, and with them the whole number that the preamble leaves open.

The frame starts k chips later, and lies k bins higher, than its preamble suggests. With the fractions
removed, every k and every place of the downchirps predicts a bin and a phase for each symbol.
"""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from lzn.pipeline.lora.sync_words import SyncTable
from lzn.pipeline.records import PREAMBLE_USED, Doubles, Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import power_of, rotation

from .window_spectra import EARLIEST_DOWNCHIRP, FIRST_WINDOW, LATEST_DOWNCHIRP, WindowSpectra

_SHORTLIST = 16  # placements whose sync word is scored, which is the costly part
_TAIL = 15.0  # Student's degrees of freedom: one collider's peak must not decide
_MISMATCH = 0.04  # power, relative to the peak's, that the model leaves unexplained
_FAR_OFFSET_PENALTY = 1.5  # log odds against an offset over a sixteenth of the bandwidth, which few crystals reach
# The sync word's middle lies 5 symbols after the preamble's, and the downchirps' 7. An error in the offset
# has therefore grown to 5/7 of its final size there, and one in the drift to (5/7)². This lies between.
_SYNC_WORD_PHASE_SHARE = 0.55
# For the preamble's mean, a window counts if it shows this share of the peak in phase, and one that misses
# the peak by this many noise powers counts half.
_LEAST_IN_PHASE, _OUTLIER_NOISES = 0.3, 6
# A pair of downchirps is not scored unless its power reaches this many noise powers, or the peak's if that is
# less, and a share of the peak's on top. A true pair has four times the peak's.
_GATE_NOISES, _GATE_SHARE = 3, 0.2
_UNUSED = -1e9

#: `score` is the log likelihood ratio of the sync word and the downchirps, and `total` adds the preamble's.
#: `window` is the first downchirp's row in the spectra. `residual_phase` is theirs less the prediction, in radians.
PLACEMENT = np.dtype(
    [
        *((name, float) for name in ("total", "score", "residual_phase")),
        *((name, np.int64) for name in ("window", "k", "preamble_symbols")),
    ]
)


class Search(NamedTuple):
    max_k: int
    shortest_preamble: int
    phase_variance: float  # of the downchirps' phase as the preamble predicts it, in rad²
    sync_table: SyncTable


@jit
def _log_ratio(value: complex, expected: complex, noise: float) -> float:
    """Return how much likelier this bin is with the expected peak in it than without."""
    error = value - expected
    absent, present = power_of(value), power_of(error)
    return (_TAIL + 1) * math.log((_TAIL * noise + absent) / (_TAIL * noise + present))


@jit
def _in_phase_bound(value: complex, power: float, noise: float) -> float:
    """Return a bound on `_log_ratio` for a peak of this power and any phase, at far less cost."""
    absent = power_of(value)
    present = absent + power - 2 * math.sqrt(absent * power)
    ratio = (_TAIL * noise + absent) / (_TAIL * noise + present)
    return (_TAIL + 1) * 2 * (math.sqrt(ratio) - 1)


@jit
def _bin(spectra: Floats, window: int, bin_: int) -> complex:
    return complex(spectra[window, 0, bin_], spectra[window, 1, bin_])


@jit
def _preamble_peak(ups: Floats, noise: Doubles) -> complex:
    """Return the mean of bin 0 over the windows that hold the preamble."""
    peak, typical = 0j, 0.0
    for j in range(-FIRST_WINDOW - PREAMBLE_USED, -FIRST_WINDOW):
        typical += noise[j] / PREAMBLE_USED
    for _ in range(3):
        total, weight, power = 0j, 1e-30, abs(peak) ** 2
        for j in range(-FIRST_WINDOW - PREAMBLE_USED, -FIRST_WINDOW):
            value = _bin(ups, j, 0)
            share = 1 / (noise[j] + typical / 2 + (abs(value - peak) ** 2 if power else 0.0) / _OUTLIER_NOISES)
            if (value * peak.conjugate()).real >= _LEAST_IN_PHASE * power:
                total, weight = total + value * share, weight + share
        peak = total * (1 / weight)  # complex division is slow to compile
    return peak


@jit
def _sync_score(spectra: WindowSpectra, first: int, k: int, peak: complex, table: SyncTable) -> float:
    """Return the score of the best sync word in the two windows from `first`.

    One that is not among the likely pays their bonus.
    """
    ups, noise = spectra.ups, spectra.noise
    m, any_word = ups.shape[2], 0.0
    best = -1e30
    for j in range(first, first + 2):
        top = -1e30
        for bin_ in table.bins:
            expected = peak * rotation(-(bin_ * k % m) / m)
            top = max(top, _log_ratio(_bin(ups, j, bin_), expected, noise[j]))
        any_word += top
    for word in range(table.bonuses.size):
        score = table.bonuses[word]
        for j in range(2):
            bin_ = table.likely_bins[word, j]
            expected = peak * rotation(-(bin_ * k % m) / m)
            score += _log_ratio(_bin(ups, first + j, bin_), expected, noise[first + j])
        best = max(best, score)
    return max(best, any_word) - table.bonuses[0]


@jit
def _preamble_score(spectra: WindowSpectra, place: int, shortest: int, peak: complex) -> tuple[float, int]:
    """Return the log ratio of the likeliest length of preamble before downchirps at this place, and that length."""
    best, total, length = _UNUSED, 0.0, 0
    for count in range(1, place - 1):
        j = place - 2 - count
        total += _log_ratio(_bin(spectra.ups, j, 0), peak, spectra.noise[j])
        if count >= min(shortest, place - 2) and total > best:
            best, length = total, count
    return best, length


@jit
def _shortlist(spectra: WindowSpectra, peak: complex, search: Search, out: np.ndarray) -> None:
    """List the placements that the preamble and the downchirps favour."""
    downs, noise, m, power, worst = spectra.downs, spectra.noise, spectra.downs.shape[2], power_of(peak), 0
    for place in range(EARLIEST_DOWNCHIRP - FIRST_WINDOW, LATEST_DOWNCHIRP + 1 - FIRST_WINDOW):
        before, length = _preamble_score(spectra, place, search.shortest_preamble, peak)
        pair_noise = noise[place] + noise[place + 1]
        # The pair measures its phase with a variance of pair_noise / (8 · power).
        phase_gain = search.phase_variance / (search.phase_variance + pair_noise / (8 * power + 1e-30))
        for k in range(-search.max_k, search.max_k + 1):
            first, second = _bin(downs, place, 2 * k & (m - 1)), _bin(downs, place + 1, 2 * k & (m - 1))
            if power_of(first + second) < min(_GATE_NOISES * pair_noise, power) + _GATE_SHARE * power:
                continue
            at_best = _in_phase_bound(first, power, noise[place]) + _in_phase_bound(second, power, noise[place + 1])
            if before + at_best <= out[worst].total:
                continue
            expected = peak * rotation(-(k * k % m) / m)
            residual_phase = phase_gain * cmath.phase((first + second) * expected.conjugate())
            expected *= rotation(residual_phase / (2 * math.pi))
            score = _log_ratio(first, expected, noise[place]) + _log_ratio(second, expected, noise[place + 1])
            score -= residual_phase**2 / (2 * search.phase_variance) + _FAR_OFFSET_PENALTY * (16 * abs(k) > m)
            if before + score > out[worst].total:
                kept = out[worst]
                kept.total, kept.score, kept.residual_phase = before + score, score, residual_phase
                kept.window, kept.k, kept.preamble_symbols = place, k, length
                for row in range(len(out)):
                    worst = row if out[row].total < out[worst].total else worst


@jit(allocates=True)
def find_downchirps(spectra: WindowSpectra, search: Search) -> tuple[complex, np.ndarray]:
    """Return the preamble's peak, and the likeliest placements in any order. Unused ones have a very low score."""
    peak, placements = _preamble_peak(spectra.ups, spectra.noise), np.zeros(_SHORTLIST, PLACEMENT)
    spectra = WindowSpectra(spectra.ups, spectra.downs, spectra.noise.copy())
    for j in range(spectra.noise.size):
        spectra.noise[j] = max(spectra.noise[j], _MISMATCH * power_of(peak))
    one: Any
    for one in placements:
        one.total = one.score = _UNUSED
    _shortlist(spectra, peak, search, placements)
    for one in placements:
        if one.total > _UNUSED:
            turned = peak * rotation(_SYNC_WORD_PHASE_SHARE * one.residual_phase / (2 * math.pi))
            score = _sync_score(spectra, one.window - 2, one.k, turned, search.sync_table)
            one.total += score
            one.score += score
    return peak, placements
