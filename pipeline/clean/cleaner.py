"""Notch and blank a channel stream, in tiles on a fixed grid."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lzn.pipeline.channelise.overlap_save import BlockRun, OverlapSave
from lzn.pipeline.records import Floats, Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, aligned_samples, as_floats

from .blanker import MARGIN_SAMPLES as BLANKER_MARGIN
from .blanker import blank
from .notch import BLOCK_SAMPLES, Notch, find_lines, make_notch, subtract_lines

_HOP = BLOCK_SAMPLES // 2
# A tile's blocks are searched for carriers only if two of the three nearest middle blocks have lines.
# The end of a slow chirp can pass for a line in one.
_TILE_SAMPLES = 3 * _HOP
_MARGIN_SAMPLES = _TILE_SAMPLES - _HOP // 2  # to the far end of the neighbouring tiles' blocks


class _Scratch(NamedTuple):
    notch: Notch
    notched: Floats
    sample_powers: Floats


@jit
def _clean(blocks: BlockRun, has_lines: np.ndarray, scratch: _Scratch, out: Floats) -> None:
    """Clean one tile. `has_lines` remembers whether the middle block of each of the last three tiles had any."""
    for index, tile in enumerate(range(blocks.first_block, blocks.stop_block)):
        parts = as_floats(blocks.samples[index * _TILE_SAMPLES :])
        has_lines[(tile + 1) % 3] = find_lines(parts[4 * _TILE_SAMPLES :], scratch.notch)
        own, first = out[2 * index * _TILE_SAMPLES :][: 2 * _TILE_SAMPLES], 2 * (_MARGIN_SAMPLES - BLANKER_MARGIN)
        if int(has_lines[0]) + int(has_lines[1]) + int(has_lines[2]) >= 2:
            for n in range(scratch.notched.size):
                scratch.notched[n] = parts[n]
            for start in range(2 * _HOP, 12 * _HOP, 2 * _HOP):  # these five cover the tile and the blanker's margins
                if find_lines(parts[start:], scratch.notch):
                    subtract_lines(scratch.notch, scratch.notched[start:])
            parts = scratch.notched
        blank(parts[first:], scratch.sample_powers, own)


def _make_scratch() -> _Scratch:
    return _Scratch(
        notch=make_notch(),
        notched=aligned(2 * (_TILE_SAMPLES + 2 * _MARGIN_SAMPLES)),
        sample_powers=aligned(_TILE_SAMPLES + 2 * BLANKER_MARGIN),
    )


_of_thread = threading.local()  # all channels share one scratch space, which then stays in the cache


class Cleaner:
    """This cleans one channel stream. It starts a tile early, since each tile looks for the next one's carriers."""

    def __init__(self, position: int) -> None:
        self._has_lines = np.zeros(3, bool)
        self._tiles = OverlapSave(_TILE_SAMPLES, _MARGIN_SAMPLES, position - _TILE_SAMPLES)
        self._padding = [np.zeros(_TILE_SAMPLES, np.complex64)]
        self.position = position

    def push(self, chunks: Sequence[Samples], last: bool) -> Samples:
        """Return the next cleaned samples. The output lags by up to two tiles."""
        given = [*self._padding, *chunks, *([self._tiles.silence()] if last else [])]
        given, self._padding, first = [np.concatenate(given)] if len(given) > 1 else given, [], self._tiles.next_block
        out = aligned_samples(self._tiles.completed_by(given) * _TILE_SAMPLES)
        if not hasattr(_of_thread, "scratch"):
            _of_thread.scratch = _make_scratch()
        for blocks in self._tiles.cut(given):
            parts = out[(blocks.first_block - first) * _TILE_SAMPLES :].view(F32)
            _clean(blocks, self._has_lines, _of_thread.scratch, parts)
        out = out[self.position - first * _TILE_SAMPLES :]
        self.position += len(out)
        return out
