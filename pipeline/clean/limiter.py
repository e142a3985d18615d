"""Find signals that stand out of a short spectrum, and hold them down to about the level of the noise.

In 64 samples a chirp of any bandwidth, or a keyed carrier, fills few cells. Limiting those cells takes most of its
power and leaves the others as they were. A strong frame of our own is limited too, and keeps its phase.
"""

import functools

import numpy as np

from lzn.pipeline.records import Doubles, Excerpt, Floats, Ints, Samples, each_branch
from lzn.pipeline.simd.fft import fft, planar_fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, noise_power, powers, read_only
from lzn.pipeline.simd.routine import Routine

BLOCK_SAMPLES = 64
#: A block is probed once in so many samples. That is no divisor of a symbol, so the probes meet all of a sweep.
PROBE_SAMPLES = 11 * BLOCK_SAMPLES
#: The noise is measured, and the limit set, for each tile of so many samples.
TILE_SAMPLES = 8192
_HOP = BLOCK_SAMPLES // 2
_IN_BAND = np.r_[-BLOCK_SAMPLES // 4 : BLOCK_SAMPLES // 4]
_PROBED_BINS = 13  # on each side: 0.4 bandwidths, which a frame of the next channel does not reach
_LOUD_NOISES = 40.0  # in one cell. A slow chirp reaches it 3 dB over the noise
_LOUD_QUARTERS = 150.0  # times the quietest quarter of the band, for a fast chirp that raises most cells
_LIMIT_NOISES = 3.0  # noise itself passes this in one cell of twenty
_QUIET_SHARE = 0.25  # of the cells in the band, from which the noise is measured
_HANN = (np.sin(np.pi * np.arange(BLOCK_SAMPLES) / BLOCK_SAMPLES) ** 2).astype(F32)
_fft = functools.cache(lambda: planar_fft(BLOCK_SAMPLES))


@jit(allocates=True)
def _probe(samples: Samples, first: int, routine: Routine, hann: Floats, scratch: Floats) -> Doubles:
    block, spectrum, (cells, in_band) = scratch[0], scratch[1], scratch[2]
    out = np.zeros(max((samples.size - BLOCK_SAMPLES - first) // PROBE_SAMPLES + 1, 0))
    for index in range(out.size):
        own = samples[first + index * PROBE_SAMPLES :]
        for n in range(BLOCK_SAMPLES):
            block[0, n], block[1, n] = own[n].real * hann[n], own[n].imag * hann[n]
        fft(routine, block, spectrum)
        powers(spectrum, cells)
        top = F32(0)
        for k in range(_HOP):
            in_band[k] = cells[(k - _HOP // 2) & (BLOCK_SAMPLES - 1)]
        for k in range(_HOP // 2 - _PROBED_BINS, _HOP // 2 + _PROBED_BINS):
            top = max(top, in_band[k])
        quietest = top
        for quarter in range(0, _HOP, _HOP // 4):
            total = F32(0)
            for k in range(quarter, quarter + _HOP // 4):
                total += in_band[k]
            quietest = min(quietest, total / F32(_HOP // 4))
        if top > min(_LOUD_NOISES * noise_power(in_band[:_HOP]), _LOUD_QUARTERS * float(quietest) + 1e-30):
            out[index] = top / _HOP**2
    return out


def loud_probes(excerpt: Excerpt) -> tuple[Ints, Doubles]:
    """Return the positions of the probes in this excerpt at which a signal stands out, and about its power there."""
    first = -excerpt.origin % PROBE_SAMPLES
    samples = read_only(each_branch(excerpt.samples)[0])
    found = _probe(samples, first, _fft(), _HANN, aligned(3, 2, BLOCK_SAMPLES, zeroed=False))
    (loud,) = found.nonzero()
    return excerpt.origin + first + PROBE_SAMPLES * loud, found[loud]


def limit_tile(excerpt: Excerpt, first: int) -> Samples:
    """Return the tile that begins at this position, limited. It reads half a block beyond each end."""
    samples = excerpt.between(first - _HOP, first + TILE_SAMPLES + _HOP)
    blocks = np.lib.stride_tricks.sliding_window_view(samples.reshape(len(samples), -1), BLOCK_SAMPLES, axis=0)[::_HOP]
    spectra = np.fft.fft(blocks * _HANN)  # (block, antenna, bin)
    cells = (spectra.real**2 + spectra.imag**2).mean(axis=1, keepdims=True)
    in_band = cells[..., _IN_BAND].ravel()
    rank = round(_QUIET_SHARE * len(in_band))
    limit = _LIMIT_NOISES * np.partition(in_band, rank)[rank] / -np.log1p(-_QUIET_SHARE) + 1e-30
    limited = np.fft.ifft(spectra * np.sqrt(F32(limit) / np.maximum(cells, F32(limit))))
    tile = (limited[:-1, :, _HOP:] + limited[1:, :, :_HOP]).transpose(0, 2, 1)
    return np.ascontiguousarray(tile.reshape(TILE_SAMPLES, *samples.shape[1:]))
