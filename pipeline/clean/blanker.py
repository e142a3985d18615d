"""Blank pulses. A pulse stands far over the level both before it and after it, which no frame is short enough to do."""

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import noise_power, peak_power

_CELL_SAMPLES = 256  # in which a level is measured; the longest pulse is one to two of these
#: Samples on either side that are only looked at.
MARGIN_SAMPLES = 3 * _CELL_SAMPLES
_PULSE, _SKIRT = 13.0, 3.0  # times the level: noise passes the first once in 400,000 samples
_BRIDGED_SAMPLES = 2  # a filter's ringing dips under the skirt's level for no longer


@jit(noalias=True)
def _sample_powers(parts: Floats, out: Floats) -> None:
    for n in range(out.size):
        out[n] = parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1]


@jit
def _level(sample_powers: Floats, first: int) -> float:
    return noise_power(sample_powers[first : first + _CELL_SAMPLES])


@jit
def _alternate_level(sample_powers: Floats, first: int) -> float:
    """Where the input had one sample a chip, a frame beats with its image, and every other sample is nearly nil."""
    cell = sample_powers[first : first + _CELL_SAMPLES]
    return max(noise_power(cell[::2]), noise_power(cell[1::2])) / 2


@jit
def _blank_from(sample_powers: Floats, start: int, step: int, skirt: float, out: Floats) -> int:
    """Until the pulse has died away. Returns the index after that."""
    quiet, n = 0, start
    while quiet < _BRIDGED_SAMPLES and 0 <= n < sample_powers.size:
        quiet = 0 if sample_powers[n] > skirt else quiet + 1
        if 0 <= 2 * (n - MARGIN_SAMPLES) < out.size:
            out[2 * (n - MARGIN_SAMPLES)] = out[2 * (n - MARGIN_SAMPLES) + 1] = 0
        n += step
    return n


@jit
def blank(parts: Floats, sample_powers: Floats, out: Floats) -> None:
    """Copy interleaved samples without their margins and their pulses. `sample_powers` is scratch, one for each."""
    _sample_powers(parts, sample_powers)
    inner = parts[2 * MARGIN_SAMPLES :]
    for n in range(out.size):
        out[n] = inner[n]
    for first in range(MARGIN_SAMPLES, sample_powers.size - MARGIN_SAMPLES, _CELL_SAMPLES):
        top, level = peak_power(sample_powers[first : first + _CELL_SAMPLES]), 0.0
        for apart in (-2, 2, -3, 3):
            if top > _PULSE * level:
                level = max(level, _level(sample_powers, first + apart * _CELL_SAMPLES))
        for apart in (-2, 2, -3, 3):
            if top > _PULSE * level:
                level = max(level, _alternate_level(sample_powers, first + apart * _CELL_SAMPLES))
        n = first if top > _PULSE * level else sample_powers.size
        while n < first + _CELL_SAMPLES:
            if sample_powers[n] > _PULSE * level:
                _blank_from(sample_powers, n, -1, _SKIRT * level, out)
                n = _blank_from(sample_powers, n, 1, _SKIRT * level, out)
            else:
                n += 1
