"""Filter a channel stream to its bandwidth, once for all the searches.

The *filtered* stream is stored as its FFTs load it: for each vector of chips, the real and imaginary parts
of the even samples, and then of the odd ones.
"""

import functools
import itertools

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Excerpt, Floats, Samples, each_branch
from lzn.pipeline.simd.codegen import WIDTH, Writer, deinterleave
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, read_only
from lzn.pipeline.simd.routine import Routine, call_routine, compiled
from lzn.pipeline.symbols.resample import lowpass

LOWPASS_REACH = 11  # samples; the taps beyond are under 1% of the middle one
_TAPS = lowpass(np.arange(-LOWPASS_REACH, LOWPASS_REACH + 1) * 1.0)[
    LOWPASS_REACH:
].tolist()  # half-band: even taps are zero
GROUP_SAMPLES = OVERSAMPLING * WIDTH  # samples that are filtered together


def _write_lowpass(writer: Writer) -> None:
    with writer.loop(writer.count) as group:
        source = writer.source.step(group, 4 * WIDTH) + 2 * LOWPASS_REACH
        out = writer.out.step(group, 4 * WIDTH)
        load = functools.cache(lambda at: (source + at).load(WIDTH))
        filtered = [load(k * WIDTH) * _TAPS[0] for k in range(4)]
        for apart in sorted(
            range(2, 2 * LOWPASS_REACH + 1, 4), key=lambda apart: apart % WIDTH
        ):  # neighbours share loads
            for k in range(4):
                filtered[k] += (load(k * WIDTH + apart) + load(k * WIDTH - apart)) * _TAPS[apart // 2]
        for part, halves in enumerate(deinterleave(filtered)):
            for half_chip, vector in enumerate(halves):
                (out + (2 * half_chip + part) * WIDTH).store(vector)


@functools.cache
def lowpass_routine() -> Routine:
    return Routine(compiled(_write_lowpass), aligned(0), aligned(0))


@jit
def lowpass_groups(routine: Routine, parts: Floats, out: Floats) -> None:
    if out.size >= 2 * GROUP_SAMPLES:
        call_routine(routine, parts, out, out.size // (2 * GROUP_SAMPLES))


def lowpass_excerpt(excerpt: Excerpt, first: int, stop: int) -> Floats:
    """Filter these positions, which are edges of windows. Only those at the excerpt's ends are padded."""
    if excerpt.samples.ndim > 1:
        branches = each_branch(excerpt.between(first - LOWPASS_REACH, stop + LOWPASS_REACH))
        return np.stack([lowpass_excerpt(Excerpt(one, first - LOWPASS_REACH), first, stop) for one in branches])
    out = aligned(2 * (stop - first), zeroed=False)
    low = min(max(-(-(excerpt.origin + LOWPASS_REACH) // GROUP_SAMPLES) * GROUP_SAMPLES, first), stop)
    high = max(min((excerpt.end - LOWPASS_REACH) // GROUP_SAMPLES * GROUP_SAMPLES, stop), low)
    for a, b in itertools.pairwise((first, low, high, stop)):
        if b > a:
            parts = read_only(excerpt.between(a - LOWPASS_REACH, b + LOWPASS_REACH).view(F32))
            lowpass_groups(lowpass_routine(), parts, out[2 * (a - first) : 2 * (b - first)])
    return out


class StreamFilter:
    """This filters one antenna's stream, from the given position on."""

    def __init__(self, position: int) -> None:
        self._unfiltered = np.zeros(LOWPASS_REACH + position % GROUP_SAMPLES, np.complex64)
        self.kept = aligned(0)

    def extended(self, samples: Samples) -> Floats:
        """Return what was kept, and these samples filtered.

        Only the first few are copied, to join those before them.
        """
        held = len(self._unfiltered)
        kept = len(self.kept)
        count = max(held + len(samples) - 2 * LOWPASS_REACH, 0) // GROUP_SAMPLES * GROUP_SAMPLES
        filtered = aligned(kept + 2 * count, zeroed=False)
        joined = min(-(-held // GROUP_SAMPLES) * GROUP_SAMPLES, count)
        filtered[:kept] = self.kept
        head = np.concatenate([self._unfiltered, samples[: 2 * (GROUP_SAMPLES + LOWPASS_REACH)]])
        lowpass_groups(lowpass_routine(), read_only(head.view(F32)), filtered[kept : kept + 2 * joined])
        lowpass_groups(
            lowpass_routine(), read_only(samples[max(joined - held, 0) :].view(F32)), filtered[kept + 2 * joined :]
        )
        self._unfiltered = np.concatenate([self._unfiltered[count:], samples[max(count - held, 0) :]])
        return filtered
