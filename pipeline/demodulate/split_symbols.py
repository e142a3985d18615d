"""Find symbols of which a part lies in another bin than the decoded one.

A break inside a symbol leaves two short tones. Near the noise, the missing height of one peak says little, but the two
tones can still be seen if the symbol's head and tail are transformed by themselves.
"""

import math

import numpy as np

from lzn.pipeline.records import Doubles, Ints

#: From and until which share of a symbol each part lasts.
PARTS = (0, 1), (0, 1 / 3), (0, 1 / 2), (0, 2 / 3), (1 / 3, 1), (1 / 2, 1), (2 / 3, 1)
_DOUBT = 6.0  # log odds by which another tone may fail to show, since a fade must not count as one


def _log_bessel(x: np.ndarray) -> np.ndarray:
    """Return about ln I₀(x), which is the gain of a tone whose phase is unknown."""
    return np.maximum(x - np.log1p(2 * np.pi * x) / 2, 0)


def split_odds(tones: np.ndarray, bins: Ints, expected: np.ndarray, is_phased: np.ndarray, noise: float) -> Doubles:
    """Return, for each dechirped symbol, the log odds that some part of it is a tone in another bin.

    `expected` is the peak that each would have if it were whole, whose phase counts only where it `is_phased`.
    `noise` is the power in one bin.
    """
    m = tones.shape[1]
    index = np.arange(len(bins))
    amplitudes = np.abs(expected)
    odds = []
    for first, stop in PARTS:
        part = slice(round(first * m), round(stop * m))
        padded = np.zeros((len(bins), 2 * m), np.complex64)  # a break need not move a tone by whole bins
        padded[:, part] = tones[:, part]
        spectra = np.fft.fft(padded) * (2 / noise)
        own = spectra[index, 2 * bins] * expected.conj()
        fit = np.where(is_phased, own.real, _log_bessel(np.abs(own)))
        others = _log_bessel(np.abs(spectra) * amplitudes[:, None])
        others[index[:, None], (2 * bins[:, None] + [-1, 0, 1]) % (2 * m)] = 0
        highest = others.max(axis=1)
        elsewhere = highest + np.log(np.exp(others - highest[:, None]).mean(axis=1))
        shows = elsewhere - (stop - first) * amplitudes**2 / noise
        odds.append(np.minimum(elsewhere - fit, 2 * shows + _DOUBT))
    return np.max(odds, axis=0) - math.log(len(PARTS))
