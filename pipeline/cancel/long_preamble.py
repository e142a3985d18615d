"""Follow a preamble back past the symbols that fine sync used, to find where it begins."""

import cmath
import math

import numpy as np

from lzn.pipeline.records import Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.symbols.dechirp import PER_MOMENT, UP, correlate, cut_tone
from lzn.pipeline.symbols.resample import Window
from lzn.pipeline.symbols.workspace import Workspace

_LEAST_NOISE = 0.05  # of the peak's power: what the model leaves unexplained
_PRESENT_SHARE = 0.6  # of the amplitude, in phase: over a half, since the preamble is likelier to have ended
_GIVE_UP = 15.0  # log odds under the best beginning so far
_FULL_GAIN_SNR, _MOST_GAIN = 30.0, 0.8  # the loops' gain grows with a peak's SNR, up to what is stable

PREAMBLE_SYMBOL = np.dtype([("centre", float), ("turns", float), ("cfo_bins", float)])


@jit(allocates=True)
def walk_back(samples: Samples, known: Window, spacing: float, amplitude: float, workspace: Workspace) -> np.ndarray:
    """Return the preamble symbols before the `known` one, latest first. They lie `spacing` samples apart."""
    m, tone = workspace.m, workspace.tone
    centre, turns, cfo_bins = known.centre, known.turns, known.turns_per_sample * spacing
    found = np.empty(max(int(centre / spacing + 0.1), 1), PREAMBLE_SYMBOL)
    count, total, best = 0, 0.0, 0.0
    for i in range(len(found)):
        centre, turns = centre - spacing, turns - cfo_bins
        cut_tone(samples, Window(centre, turns, cfo_bins / spacing, known.inverted), UP, workspace, tone)
        peak, by_sweep, _ = correlate(tone, 0)
        energy = 0.0
        for n in range(m):
            energy += tone[0, n] ** 2 + tone[1, n] ** 2
        noise = max(energy - abs(peak) ** 2 / m, _LEAST_NOISE * amplitude**2)
        # Far more than a whole peak is another frame's, and says nothing.
        total += min((peak.real - _PRESENT_SHARE * amplitude) * 2 * amplitude, amplitude**2) / noise
        gain = min(amplitude**2 / noise / _FULL_GAIN_SNR, _MOST_GAIN)
        error = gain * cmath.phase(peak) / (2 * math.pi)
        turns, cfo_bins = turns + error, cfo_bins - error * gain / 2
        centre -= gain * PER_MOMENT * (by_sweep * peak.conjugate()).imag / max(abs(peak), amplitude) ** 2
        found[i].centre, found[i].turns, found[i].cfo_bins = centre, turns, cfo_bins
        if total > best:
            count, best = i + 1, total
        elif total < best - _GIVE_UP:
            break
    return found[:count]
