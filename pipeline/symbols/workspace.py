"""The tables and scratch space that the stages after coarse sync need."""

import functools
import queue
from typing import ClassVar, NamedTuple

from lzn.pipeline.lora.waveform import base_chirp
from lzn.pipeline.records import Floats
from lzn.pipeline.simd.fft import planar_fft
from lzn.pipeline.simd.planar import aligned, planar
from lzn.pipeline.simd.routine import Routine

from .resample import Resampler, make_resampler


class Workspace(NamedTuple):
    """A workspace serves one spreading factor and one thread.

    A kernel may overwrite any buffer, and leaves no result in one.
    """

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


class Workspaces:
    """These are the workspaces of one channel.

    While it is idle they serve other channels, so many channels need few.
    """

    _spare: ClassVar[dict[int, queue.SimpleQueue[Workspace]]] = {sf: queue.SimpleQueue() for sf in range(5, 13)}

    def __init__(self) -> None:
        self._own: dict[int, Workspace] = {}

    def of(self, sf: int) -> Workspace:
        if sf not in self._own:
            try:
                self._own[sf] = self._spare[sf].get_nowait()
            except queue.Empty:
                self._own[sf] = make_workspace(sf)
        return self._own[sf]

    def give_back(self) -> None:
        """Free the workspaces for other channels. Nothing that was given one of them may use it afterwards."""
        while self._own:
            sf, workspace = self._own.popitem()
            self._spare[sf].put(workspace)
