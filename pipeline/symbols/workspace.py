"""The tables and scratch space that the stages after coarse sync need."""

import functools
from typing import NamedTuple

from lzn.pipeline.lora.waveform import base_chirp
from lzn.pipeline.records import Floats
from lzn.pipeline.simd.fft import planar_fft
from lzn.pipeline.simd.planar import aligned, planar
from lzn.pipeline.simd.routine import Routine

from .resample import Resampler, make_resampler


class Workspace(NamedTuple):
    """For one spreading factor and one thread. A kernel may overwrite any buffer, and leaves no result in one."""

    m: int  # chips in a symbol
    resampler: Resampler
    chirp: Floats  # (2, M): the base upchirp
    fft: Routine
    chips: Floats  # (2, M)
    tone: Floats  # (2, M)
    spectrum: Floats  # (2, M)
    powers: Floats  # (M,)


@functools.cache
def _chirp(sf: int) -> Floats:
    return planar(base_chirp(sf))


def make_workspace(sf: int) -> Workspace:
    m = 1 << sf
    return Workspace(
        m=m,
        resampler=make_resampler(sf),
        chirp=_chirp(sf),
        fft=planar_fft(m),
        chips=aligned(2, m),
        tone=aligned(2, m),
        spectrum=aligned(2, m),
        powers=aligned(m),
    )
