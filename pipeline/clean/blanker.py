"""Blank pulses. A pulse stands far over the level both before it and after it, which no frame is short enough to do."""

from lzn.pipeline.records import Floats
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import noise_power, peak_power, power_of

_CELL_SAMPLES = 256  # in which a level is measured; the longest pulse is one to two of these
#: Samples on either side that are only looked at.
MARGIN_SAMPLES = 3 * _CELL_SAMPLES
_PULSE, _SKIRT = 13.0, 3.0  # times the level: noise passes the first once in 400,000 samples
_BRIDGED_SAMPLES = 2  # a filter's ringing dips under the skirt's level for no longer
# A sample's correlation with the next, as a share of its power: within pieces of a chirp, and over the whole of one.
_PIECE_SAMPLES, _SHORTEST_CHIRP_SAMPLES, _TONE_SHARE, _MOVED_SHARE = 16, 64, 0.85, 0.95


@jit(noalias=True)
def _sample_powers(parts: Floats, out: Floats) -> None:
    for n in range(out.size):
        out[n] = parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1]


@jit
def _level(sample_powers: Floats, first: int) -> float:
    return noise_power(sample_powers[first : first + _CELL_SAMPLES])


@jit
def _alternate_level(sample_powers: Floats, first: int) -> float:
    """Return the level of every other sample.

    Where the input had one sample a chip, a frame beats with its image, and every other sample is nearly nil.
    """
    cell = sample_powers[first : first + _CELL_SAMPLES]
    return max(noise_power(cell[::2]), noise_power(cell[1::2])) / 2


@jit
def _died_away(sample_powers: Floats, start: int, step: int, skirt: float) -> int:
    """Return the first index, going this way, that lies beyond the pulse."""
    quiet, n = 0, start
    while quiet < _BRIDGED_SAMPLES and 0 <= n < sample_powers.size:
        quiet = 0 if sample_powers[n] > skirt else quiet + 1
        n += step
    return n


@jit
def _is_a_chirp(parts: Floats, first: int, stop: int) -> bool:
    """Tell whether these samples are a chirp, and no pulse.

    A wider chirp that crosses the channel is one tone at a time, and that tone moves. The limiter deals with it.
    """
    whole, pieces, energy = 0j, 0.0, 0.0
    for start in range(first, stop - _PIECE_SAMPLES, _PIECE_SAMPLES):
        piece = 0j
        for n in range(start, start + _PIECE_SAMPLES):
            sample = complex(parts[2 * n], parts[2 * n + 1])
            piece += complex(parts[2 * n + 2], parts[2 * n + 3]) * sample.conjugate()
            energy += power_of(sample)
        whole, pieces = whole + piece, pieces + abs(piece)
    return (
        stop - first > _SHORTEST_CHIRP_SAMPLES and pieces > _TONE_SHARE * energy and abs(whole) < _MOVED_SHARE * pieces
    )


@jit
def blank(parts: Floats, sample_powers: Floats, out: Floats) -> None:
    """Copy interleaved samples without their margins and their pulses.

    `sample_powers` is scratch, one for each.
    """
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
                start = _died_away(sample_powers, n, -1, _SKIRT * level) + 1
                n = _died_away(sample_powers, n, 1, _SKIRT * level)
                if not _is_a_chirp(parts, start, n):
                    for k in range(max(2 * (start - MARGIN_SAMPLES), 0), min(2 * (n - MARGIN_SAMPLES), out.size)):
                        out[k] = 0
            else:
                n += 1
