"""The spectra, dechirped both ways, of the windows around the end of a preamble."""

from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Doubles, Floats, Hypothesis, Samples
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, noise_power, powers
from lzn.pipeline.symbols.dechirp import DOWN, UP, SymbolGrid, dechirp, window_at
from lzn.pipeline.symbols.resample import REACH_SAMPLES, resample
from lzn.pipeline.symbols.workspace import Workspace

#: Windows from the hypothesis' boundary: the first that is read, and where the downchirps may start.
#: They belong two windows on, but noise and colliders move the end of a run by several.
FIRST_WINDOW, EARLIEST_DOWNCHIRP, LATEST_DOWNCHIRP = -10, -2, 5


class WindowSpectra(NamedTuple):
    """Row 0 is FIRST_WINDOW."""

    ups: Floats  # (window, re or im, bin)
    downs: Floats  # likewise, from EARLIEST_DOWNCHIRP on
    noise: Doubles  # in one bin


def positions_read(hypothesis: Hypothesis) -> tuple[int, int]:
    """Return the first position that fine sync reads, and the one after its last."""
    size = OVERSAMPLING << hypothesis.sf
    boundary = int(hypothesis.boundary)
    return boundary + FIRST_WINDOW * size, boundary + (LATEST_DOWNCHIRP + 2) * size + 2 * REACH_SAMPLES


@jit(allocates=True)
def window_spectra(samples: Samples, grid: SymbolGrid, workspace: Workspace) -> WindowSpectra:
    m, count = workspace.m, LATEST_DOWNCHIRP + 2 - FIRST_WINDOW
    ups, downs, noise = np.empty((count, 2, m), F32), np.empty((count, 2, m), F32), np.full(count, 1e300)
    for j in range(count):
        resample(samples, window_at(grid, j + FIRST_WINDOW + 0.5, m), workspace.resampler, workspace.chips)
        for way in range(2 if j + FIRST_WINDOW >= EARLIEST_DOWNCHIRP else 1):
            out = downs[j] if way else ups[j]
            dechirp(workspace.chips, workspace.chirp, DOWN if way else UP, workspace.tone)
            fft(workspace.fft, workspace.tone, out)
            powers(out, workspace.powers)
            noise[j] = min(noise[j], noise_power(workspace.powers))  # the wrong way, a frame looks like noise itself
    return WindowSpectra(ups=ups, downs=downs, noise=noise)
