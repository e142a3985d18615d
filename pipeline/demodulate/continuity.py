"""Measure whether a decoded frame's gain runs on from symbol to symbol, or breaks.

Lost samples and jumps of the carrier move peaks to other bins, where they look as sharp as before. Only their phase
and their height give them away. docs/algorithm.md, "A frame that breaks", has the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles, Ints

from .kalman import RATE, VALUE
from .likelihood import peak_phases
from .split_symbols import split_odds
from .symbols import CARRIER, DATA, PhaseModel
from .tracker import Tracker

_HORIZON = 6  # symbols, from each possible break on, that are compared with what the earlier ones predict
_BASELINE_SYMBOLS = 32  # that show how well this frame's path can be predicted
_MEMORY = 8  # symbols from which a still path is predicted
_SEARCHED_OFFSETS = 4096
_MODEL_ERROR = 0.001  # of a peak's power, which is never predicted better than this
_STILL_ERRORS = 3.0  # times what the noise explains. With larger errors, the path moves
_COLLIDED_SYMBOLS = 3  # of the last four that have several peaks, if another frame is on top
_FAINT_PEAK = 200.0  # times the noise. Above this, a peak's height and phase show any break inside its symbol
_NOISE_SPREAD, _LEAST_NOISE_SPREAD = 1.7, 0.04  # over √M, where chance gives 1.3; and what any receiver adds
_STEADY_MARGIN = 2.5  # by which a symbol's odds must stay under even, so that it need not be tried as a split one
# Errors follow Student's t. A path that moves or a collider has surprises of its own, so a break needs more evidence.
_DEGREES, _MOVING_DEGREES, _MOVING_ODDS = 16, 3, -9.0
_WHOLE_SHARE, _PURE_SHARE, _PEAK_MARGIN = 0.65, 0.05, 4.0
_GAIN_STEP = 2.0  # a peak whose power changes by this factor, and that stays sharp, is judged by its phase alone
# The most that a damaged symbol adds to the odds of a break: at itself, and at each symbol before it.
_MOST_DAMAGE_ODDS = np.array([10.0, *[7.0] * (_HORIZON - 1)])
# A break can leave the phase as it was, and then all later symbols fit. So they count as 1.4 of them, and up to this.
_FITTING_SYMBOLS, _LEAST_FITTING_ODDS = 1.4, -9.0


class Continuity(NamedTuple):
    """There is one entry for each data symbol that was asked about."""

    break_odds: Doubles  # the log likelihood ratio that the frame breaks at this symbol
    whole: np.ndarray  # (n, n): if it breaks at the row's symbol, whether the column's is still one full peak
    split_odds: Doubles  # the log likelihood ratio that a part of this symbol lies in another bin


def is_steady(tracker: Tracker, bins: Ints, first: int, least_odds: float) -> bool:
    """Tell at little cost that the peaks from this data symbol on are too close to the track to reach those odds."""
    own, symbols = slice(tracker.known + first, tracker.known + len(bins)), tracker.symbols
    if tracker.moves or tracker.phase_model is PhaseModel.MAGNITUDE or (symbols.bins[own] != bins[first:]).any():
        return False
    power = tracker.amplitude**2
    variance = symbols.noise[own] + _MODEL_ERROR * power
    odds = np.abs(symbols.peaks[own] - tracker.amplitude) ** 2 / variance - np.log(power / variance) - 1
    return bool(np.maximum(odds + _STEADY_MARGIN, 0).sum() <= max(least_odds, 0))


def _recent_mean(gains: np.ndarray) -> np.ndarray:
    index, totals = np.arange(len(gains)), np.append(0, np.cumsum(gains))
    return ((totals[index] - totals[np.maximum(index - _MEMORY, 0)]) / np.clip(index, 1, _MEMORY))[:, None]


def _predict(gains: np.ndarray, untracked: np.ndarray, times: Doubles, ahead: Ints) -> list[np.ndarray]:
    """Predict each row of `ahead` from the symbols before it, in four ways.

    Two keep to the tracked carrier: by their mean and by the last. A tracker may follow a break and so hide it, and
    the other two do without it: by how the last few turn, and on a carrier that never changes.
    """
    index, free = np.arange(len(gains)), gains * untracked
    before = np.maximum(index - 1, 0)
    steps = free * free[before].conj()
    turn = np.angle(steps[before] + steps[np.maximum(index - 2, 0)])
    turning = free[before, None] * np.exp(1j * turn[:, None] * (times[ahead] - times[before, None]))
    fitted = slice(max(len(gains) - _HORIZON - _BASELINE_SYMBOLS, 0), -_HORIZON)
    evenly = np.zeros(4 * _BASELINE_SYMBOLS + 4, complex)  # by quarter symbols, which the downchirps make necessary
    evenly[np.rint(4 * (times[fitted] - times[fitted][0])).astype(int)] = free[fitted]
    offset_bins = 4 * np.fft.fftfreq(_SEARCHED_OFFSETS)[np.abs(np.fft.fft(evenly, _SEARCHED_OFFSETS)).argmax()]
    carrier = np.exp(2j * np.pi * offset_bins * times)
    steady = _recent_mean(free / carrier) * carrier[ahead]
    return [_recent_mean(gains), gains[before, None], turning / untracked[ahead], steady / untracked[ahead]]


def _best_prediction(
    tracker: Tracker, own: slice, bins: Ints, peaks: np.ndarray, ahead: Ints, asked: Ints
) -> tuple[np.ndarray, np.ndarray, Doubles]:
    """Return, for each asked symbol, the gains from it on, their prediction, and its usual squared error."""
    symbols, seen, predicted = tracker.symbols, [], []
    times, carrier = symbols.times[own], symbols.states[own, CARRIER]
    untracked = np.exp(2j * np.pi * (carrier[:, VALUE] - carrier[0, RATE] * times))
    for hardware in {PhaseModel.HARDWARE: [True], PhaseModel.TEXTBOOK: [False]}.get(tracker.phase_model, [True, False]):
        phases = peak_phases(tracker.sync.sf, hardware)[:, bins]
        gains = np.where(symbols.kinds[own] == DATA, peaks * (phases[0] - 1j * phases[1]), peaks)
        for prediction in _predict(gains, untracked, times, ahead):
            seen.append(gains[ahead])
            predicted.append(np.broadcast_to(prediction, ahead.shape))
    gains, predictions = np.array(seen), np.array(predicted)
    # Only errors that were known before the symbol count. The first three predictions had too little to go on.
    known = np.maximum(asked[:, None] - np.arange(_HORIZON) - 3, 1)
    usual = np.cumsum(np.abs(gains - predictions)[:, 3:] ** 2, axis=1)[:, known - 1, np.arange(_HORIZON)] / known
    best = np.log(usual + 1e-30).sum(axis=2).argmin(axis=0)
    return gains[best, asked], predictions[best, asked], usual[best, np.arange(len(asked))]


def _are_pure(spectra: np.ndarray, bins: Ints, noise: Doubles) -> np.ndarray:
    """Tell whether each spectrum has a peak in its bin, and no other."""
    powers, index = np.abs(spectra) ** 2, np.arange(len(bins))
    own, floor = powers[index, bins], noise * (math.log(spectra.shape[1]) + _PEAK_MARGIN)
    powers[index, bins] = 0
    return (own > floor) & (powers.max(axis=1) < np.maximum(_PURE_SHARE * own, floor))


def _is_even(noise: Doubles, m: int) -> bool:
    """Tell whether these symbols' noise varies only by chance. Bursts of interference would pass for split symbols."""
    return bool(np.std(np.log(noise + 1e-30)) < _NOISE_SPREAD / math.sqrt(m) + _LEAST_NOISE_SPREAD)


def measure_continuity(tracker: Tracker, bins: Ints, first: int) -> Continuity:
    """Judge the data symbols from `first` on, if the frame's are these `bins`."""
    own = slice(max(tracker.known + first - _BASELINE_SYMBOLS, 0), tracker.known + len(bins))
    tones, noise = tracker.tones_on_track(own), tracker.symbols.noise[own]
    every_bin = np.append(tracker.symbols.bins[: tracker.known], bins)[own]
    chips = tones[:, 0] + 1j * tones[:, 1]
    spectra = np.fft.fft(chips)
    index = np.arange(len(tones))
    peaks, pure = spectra[index, every_bin].astype(complex), _are_pure(spectra, every_bin, noise)
    asked, beyond = index[first - len(bins) :], index[:, None] + np.arange(_HORIZON)
    ahead = np.minimum(beyond, index[-1])
    gains, predicted, usual = _best_prediction(tracker, own, every_bin, peaks, ahead, asked)

    ahead, powers = ahead[asked], np.abs(peaks) ** 2
    level = np.convolve(powers, np.ones(4) / 4)[asked - 1, None] + 1e-30
    collided = np.convolve(tracker.symbols.n_peaks[own] > 1, np.ones(4))[asked - 1, None] >= _COLLIDED_SYMBOLS
    still = ~collided & (usual[:, :1] < _STILL_ERRORS * (np.median(noise) + _MODEL_ERROR * level))
    whole = pure | (powers > _WHOLE_SHARE * level)
    stepped = (powers[ahead] > _GAIN_STEP * level) | (pure[ahead] & (powers[ahead] < level / _GAIN_STEP))
    scale = np.where(stepped, powers[ahead] / level, 1)
    errors = np.abs(gains - predicted * np.sqrt(scale)) ** 2
    variance = np.maximum(usual * np.maximum(scale, 1), noise[ahead] + _MODEL_ERROR * level * scale)
    unknown, degrees = level * scale + variance, np.where(still, _DEGREES, _MOVING_DEGREES)
    odds = (degrees + 1) * np.log1p(errors / (degrees * variance)) + np.log(variance / unknown)
    odds -= np.minimum(powers[ahead] / unknown, 1)
    odds = np.where(np.take_along_axis(whole, ahead, 1), odds, np.minimum(odds, _MOST_DAMAGE_ODDS))
    odds *= beyond[asked] <= index[-1]
    least = np.maximum(_FITTING_SYMBOLS * np.minimum(odds.min(axis=1), 0), _LEAST_FITTING_ODDS)
    fitting = np.maximum(np.minimum(odds, 0).sum(axis=1), least)
    break_odds = np.maximum(odds, 0).sum(axis=1) + fitting + _MOVING_ODDS * ~still[:, 0]

    split = np.full(len(asked), -np.inf)
    is_faint = (level[:, 0] < _FAINT_PEAK * np.median(noise)) & (usual[:, 0] < 2 * _STILL_ERRORS * np.median(noise))
    is_doubtful = is_faint & ~collided[:, 0] & (errors[:, 0] > variance[:, 0])
    if _is_even(noise[: asked[0]], chips.shape[1]) and (own_rows := np.flatnonzero(is_doubtful)).size:
        turn = np.exp(1j * np.angle(peaks[asked] * gains[:, 0].conj()))  # from a gain to its peak
        expected = np.where(still[:, 0], predicted[:, 0] * turn, np.sqrt(level[:, 0]))[own_rows]
        rows = asked[own_rows]
        split[own_rows] = split_odds(chips[rows], every_bin[rows], expected, still[own_rows, 0], np.median(noise))
    return Continuity(break_odds, whole[:, asked], split)
