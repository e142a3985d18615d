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
_TILE_SAMPLES = 3 * _HOP  # one block in its middle is searched for carriers. No preamble has this period
_MARGIN_SAMPLES = _TILE_SAMPLES - _HOP // 2  # to the far end of the neighbouring tiles' blocks


class _State(NamedTuple):
    notch: Notch
    lines: np.ndarray  # (3, BLOCK_SAMPLES): what may be carriers, in the last three tiles
    has_lines: np.ndarray  # (3,)
    carriers: np.ndarray  # scratch, like the rest
    notched: Floats
    sample_powers: Floats


@jit
def _find_carriers(state: _State, tile: int) -> bool:
    """The lines of this tile that a neighbouring one has too. A line that they share in part counts whole."""
    own, before, after, carriers = tile % 3, (tile - 1) % 3, (tile + 1) % 3, state.carriers
    if not (state.has_lines[own] and (state.has_lines[before] or state.has_lines[after])):
        return False
    lines = state.lines[own]
    for k in range(BLOCK_SAMPLES):
        carriers[k] = lines[k] and (
            (state.has_lines[before] and state.lines[before, k]) or (state.has_lines[after] and state.lines[after, k])
        )
    found = False
    for k in range(BLOCK_SAMPLES):
        carriers[k] |= lines[k] and carriers[k - 1]
    for k in range(BLOCK_SAMPLES - 1, -1, -1):
        carriers[k] |= lines[k] and carriers[(k + 1) % BLOCK_SAMPLES]
        found |= carriers[k]
    return found


@jit
def _clean(blocks: BlockRun, state: _State, out: Floats) -> None:
    for index, tile in enumerate(range(blocks.first_block, blocks.stop_block)):
        parts, slot = blocks.samples[index * _TILE_SAMPLES :].view(F32), (tile + 1) % 3
        state.has_lines[slot] = find_lines(parts[4 * _TILE_SAMPLES :], state.notch, state.lines[slot])
        own, first = out[2 * index * _TILE_SAMPLES :][: 2 * _TILE_SAMPLES], 2 * (_MARGIN_SAMPLES - BLANKER_MARGIN)
        if _find_carriers(state, tile):
            for n in range(state.notched.size):
                state.notched[n] = parts[n]
            for start in range(2 * _HOP, 12 * _HOP, 2 * _HOP):  # these five cover the tile and the blanker's margins
                subtract_lines(parts[start:], state.carriers, state.notch, state.notched[start:])
            blank(state.notched[first:], state.sample_powers, own)
        else:
            blank(parts[first:], state.sample_powers, own)


def _make_state() -> _State:
    return _State(
        notch=make_notch(),
        lines=np.zeros((3, BLOCK_SAMPLES), bool),
        has_lines=np.zeros(3, bool),
        carriers=np.zeros(BLOCK_SAMPLES, bool),
        notched=aligned(2 * (_TILE_SAMPLES + 2 * _MARGIN_SAMPLES)),
        sample_powers=aligned(_TILE_SAMPLES + 2 * BLANKER_MARGIN),
    )


class _Cleaner:
    """One channel stream. It starts a tile early, since each tile looks for the next one's carriers."""

    def __init__(self, position: int, shared: _State) -> None:
        self._state = shared._replace(lines=np.zeros_like(shared.lines), has_lines=np.zeros_like(shared.has_lines))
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
