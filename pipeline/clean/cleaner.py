"""Notch and blank channel streams, in tiles on a fixed grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.channelise.overlap_save import BlockRun, OverlapSave
from lzn.pipeline.records import Channel, Floats, Samples
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, aligned_samples

from .blanker import MARGIN_SAMPLES as BLANKER_MARGIN
from .blanker import blank
from .notch import BLOCK_SAMPLES, Notch, find_lines, make_notch, subtract_lines

_HOP = BLOCK_SAMPLES // 2
# A tile's blocks are searched for carriers only if two of the three nearest middle blocks have lines.
# The end of a slow chirp can pass for a line in one.
_TILE_SAMPLES = 3 * _HOP
_MARGIN_SAMPLES = _TILE_SAMPLES - _HOP // 2  # to the far end of the neighbouring tiles' blocks


class _State(NamedTuple):
    has_lines: np.ndarray  # (3,): whether the middle block of each of the last tiles has
    notch: Notch  # scratch, like the rest
    notched: Floats
    sample_powers: Floats


@jit
def _clean(blocks: BlockRun, state: _State, out: Floats) -> None:
    for index, tile in enumerate(range(blocks.first_block, blocks.stop_block)):
        parts = blocks.samples[index * _TILE_SAMPLES :].view(F32)
        state.has_lines[(tile + 1) % 3] = find_lines(parts[4 * _TILE_SAMPLES :], state.notch)
        own, first = out[2 * index * _TILE_SAMPLES :][: 2 * _TILE_SAMPLES], 2 * (_MARGIN_SAMPLES - BLANKER_MARGIN)
        if int(state.has_lines[0]) + int(state.has_lines[1]) + int(state.has_lines[2]) >= 2:
            for n in range(state.notched.size):
                state.notched[n] = parts[n]
            for start in range(2 * _HOP, 12 * _HOP, 2 * _HOP):  # these five cover the tile and the blanker's margins
                if find_lines(parts[start:], state.notch):
                    subtract_lines(state.notch, state.notched[start:])
            blank(state.notched[first:], state.sample_powers, own)
        else:
            blank(parts[first:], state.sample_powers, own)


def _make_state() -> _State:
    return _State(
        notch=make_notch(),
        has_lines=np.zeros(3, bool),
        notched=aligned(2 * (_TILE_SAMPLES + 2 * _MARGIN_SAMPLES)),
        sample_powers=aligned(_TILE_SAMPLES + 2 * BLANKER_MARGIN),
    )


class _Cleaner:
    """One channel stream. It starts a tile early, since each tile looks for the next one's carriers."""

    def __init__(self, position: int, shared: _State) -> None:
        self._state = shared._replace(has_lines=np.zeros_like(shared.has_lines))
        self.tiles = OverlapSave(_TILE_SAMPLES, _MARGIN_SAMPLES, position - _TILE_SAMPLES)
        self._lead, self.position = [np.zeros(_TILE_SAMPLES, np.complex64)], position

    def push(self, *chunks: Samples) -> Samples:
        given, self._lead, first = [*self._lead, *chunks], [], self.tiles.next_block
        out = aligned_samples(self.tiles.completed_by(given) * _TILE_SAMPLES)
        for blocks in self.tiles.cut(given):
            _clean(blocks, self._state, out[(blocks.first_block - first) * _TILE_SAMPLES :].view(F32))
        out = out[self.position - first * _TILE_SAMPLES :]
        self.position += len(out)
        return out


class FrontEnd:
    """A Channeliser whose channels are then cleaned, unless they are for `paper`. It delays them by up to two tiles."""

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0) -> None:
        self._channeliser, shared = Channeliser(rate_hz, channels, start_sample), _make_state()
        self.ratios = self._channeliser.ratios
        places = zip(channels, self._channeliser.positions, strict=True)
        self._cleaners = [_Cleaner(at, shared) if channel.receiver == "best" else None for channel, at in places]

    @property
    def positions(self) -> list[int]:
        return [
            one.position if one else at for one, at in zip(self._cleaners, self._channeliser.positions, strict=True)
        ]

    def push(self, *chunks: Samples) -> list[Samples]:
        streams = zip(self._cleaners, self._channeliser.push(*chunks), strict=True)
        return [one.push(stream) if one else stream for one, stream in streams]

    def flush(self, *chunks: Samples) -> list[Samples]:
        streams = zip(self._cleaners, self._channeliser.flush(*chunks), strict=True)
        return [one.push(stream, one.tiles.silence()) if one else stream for one, stream in streams]
