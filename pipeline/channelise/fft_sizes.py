"""Choose the sizes of the filter bank's FFTs, for the least work."""

import functools
import math

from lzn.pipeline.simd.fft import shape

_BLOCK_SAMPLES = (512, 4096)  # of the narrowest channel: the margins are an eighth at the short end
MARGIN_SAMPLES = 32  # of a channel: the filter's tails have died away by then


@functools.cache
def _every_size() -> list[int]:
    """Return the sizes whose FFTs fill the widest vectors."""
    sizes = (odd << bits for odd in range(1, 126, 2) for bits in range(4, 32))
    return sorted(size for size in sizes if size >= 256 and shape(size))


def _sizes(least: float, most: float) -> list[int]:
    return [size for size in _every_size() if least <= size < most]


def _fft_cost(size: int) -> float:
    """Estimate an FFT's cost, which grows with an odd factor's size, and when the work leaves the fastest cache."""
    twos = size & -size
    return size * (math.log2(twos) + 1.3 * math.log2(size // twos)) * min(1 + size / 4096, 2.5) / min(twos, 16)


def output_size(samples: float) -> tuple[int, int]:
    """Return the bins and the FFT size for a block that holds this many of a channel's samples."""
    if abs(samples - round(samples)) < 1e-6 and shape(round(samples)):
        return round(samples), round(samples)
    bins = math.ceil(samples)
    return bins, min(_sizes(2 * bins, 4 * bins), key=_fft_cost)


@functools.cache
def block_size(ratios: tuple[float, ...]) -> int:
    """Choose the size of the input's blocks.

    A channel costs about two FFTs of its size, or five with a chirp-z transform.
    """

    def cost(size: int) -> float:
        outputs = (output_size(size * ratio) for ratio in ratios)
        work = _fft_cost(size) + sum(_fft_cost(n_out) * (2 if n_out == bins else 5) for bins, n_out in outputs)
        return work / (size - 2 * MARGIN_SAMPLES / min(ratios))

    return min(_sizes(*(samples / min(ratios) for samples in _BLOCK_SAMPLES)), key=cost)
