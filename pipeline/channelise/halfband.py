"""Halve a stream's rate, once or several times, with half-band filters. That costs far less than an FFT of it.

A block is folded into *lanes*, so that a vector holds one sample of each. Every load is then aligned,
serves several outputs, and needs no shuffle to skip a sample.
"""

import functools
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Floats, Samples
from lzn.pipeline.simd.codegen import WIDTH, Pointer, Vector, Writer, transpose
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, aligned_samples
from lzn.pipeline.simd.routine import Routine, call_routine, compiled

from .dc_offset import dc_state, follow_dc
from .overlap_save import LARGEST_SAMPLE, BlockRun, OverlapSave

_LANES = WIDTH // 2
_BLOCK_SAMPLES = 256 * _LANES  # of the output
_LINE_FLOATS = 16  # in a cache line
_LAWSON_ROUNDS = 12  # more change the ripple by little
_GROUP = 3  # outputs that are summed side by side; more would spill registers


class HalfBand(NamedTuple):
    flat: float  # how far it is flat and free of aliases, as a share of the halved rate
    pairs: int  # of taps that are not zero


#: Both put aliases 78 dB down.
GENTLE, SHARP = HalfBand(0.275, 5), HalfBand(0.45, 23)


def _taps(band: HalfBand) -> list[float]:
    """Return the taps at odd distances from the middle one, which is a half.

    Lawson's reweighting evens out the ripple.
    """
    basis = 2 * np.cos(np.pi * np.linspace(0, band.flat, 16 * band.pairs)[:, None] * np.arange(1, 2 * band.pairs, 2))
    weights = np.ones(len(basis))
    for _ in range(_LAWSON_ROUNDS):
        taps = np.linalg.lstsq(basis * weights[:, None], weights / 2, rcond=None)[0]
        weights = weights * np.sqrt(np.abs(basis @ taps - 0.5))
    return taps.tolist()


def _lengths(bands: tuple[HalfBand, ...]) -> list[int]:
    """Return a lane's length before each filter and after the last."""
    lengths = [_BLOCK_SAMPLES // _LANES]
    for band in reversed(bands):
        lengths.insert(0, 2 * lengths[0] + 4 * band.pairs)
    return lengths


def _filtered(middle: Pointer, taps: list[float]) -> list[Vector]:
    """Write a group of outputs. Each has two sums, so that no product waits for the one before."""
    sample = functools.cache(lambda index: (middle + index * WIDTH).load(WIDTH))
    sums = [[sample(2 * k) * 0.5] for k in range(_GROUP)]
    for pair, tap in enumerate(taps):
        for k, own in enumerate(sums):
            term = (sample(2 * (k + pair) + 1) + sample(2 * (k - pair) - 1)) * tap
            own.append(own.pop(0) + term if len(own) == 2 else term)
    return [sum(own[1:], own[0]) for own in sums]


def _write_block(writer: Writer, bands: tuple[HalfBand, ...]) -> None:
    lengths = _lengths(bands)
    folded = writer.work
    firsts = np.minimum(np.arange(0, lengths[0], _LANES), lengths[0] - _LANES)  # the last may overlap the one before
    with writer.loop(len(firsts)) as j:
        (first,) = writer.look_up(firsts[:, None], j)
        apart = 2 * lengths[-1] << len(bands)
        rows = [(writer.source.step(first, 2) + lane * apart).load(WIDTH) for lane in range(_LANES)]
        for k, vector in enumerate(transpose(rows, floats=2)):
            (folded.step(first, WIDTH) + k * WIDTH).store(vector.within(LARGEST_SAMPLE))
    # The next block is fetched from memory while this one is filtered, at an even pace.
    groups = [-(-length // _GROUP) for length in lengths[1:]]
    hop = 2 * _BLOCK_SAMPLES << len(bands)
    ahead = writer.source + (hop + 2 * lengths[0] - hop // _LANES)
    work = np.dot(groups, [band.pairs for band in bands])
    for band, count in zip(bands, groups, strict=True):
        lines = round(hop / _LINE_FLOATS * band.pairs / work)
        with writer.loop(count) as j:  # in place: the outputs stay behind the inputs
            for line in range(lines):
                (ahead.step(j, lines * _LINE_FLOATS) + line * _LINE_FLOATS).prefetch()
            middle = folded.step(j, 2 * _GROUP * WIDTH) + 2 * band.pairs * WIDTH
            for k, vector in enumerate(_filtered(middle, _taps(band))):
                (folded.step(j, _GROUP * WIDTH) + k * WIDTH).store(vector)
        ahead += count * lines * _LINE_FLOATS
    with writer.loop(lengths[-1] // _LANES) as j:
        rows = [(folded.step(j, _LANES * WIDTH) + k * WIDTH).load(WIDTH) for k in range(_LANES)]
        for lane, vector in enumerate(transpose(rows, floats=2)):
            (writer.out.step(j, WIDTH) + 2 * lane * lengths[-1]).store(vector)


@jit
def _remove_dc(parts: Floats, state: np.ndarray) -> None:
    re = im = F32(0)
    for n in range(_BLOCK_SAMPLES):
        re, im = re + parts[2 * n], im + parts[2 * n + 1]
    spike = follow_dc(complex(re, im) / _BLOCK_SAMPLES, state)
    if spike:
        re, im = F32(spike.real), F32(spike.imag)
        for n in range(_BLOCK_SAMPLES):
            parts[2 * n], parts[2 * n + 1] = parts[2 * n] - re, parts[2 * n + 1] - im


@jit
def _halve(routine: Routine, hop: int, blocks: BlockRun, dc: np.ndarray, out: Floats) -> None:
    for index in range(blocks.stop_block - blocks.first_block):
        parts = out[2 * _BLOCK_SAMPLES * index :]
        call_routine(routine, blocks.samples[index * hop :], parts, 0)
        if dc.size:
            _remove_dc(parts, dc)


class Halver:
    """This applies one half-band filter after another.

    A SHARP one ends in a channel stream, so the DC spike is then taken out too.
    """

    def __init__(self, rate_hz: float, bands: tuple[HalfBand, ...], start_sample: int) -> None:
        length = _lengths(bands)[0]
        self._hop = _BLOCK_SAMPLES << len(bands)
        self._blocks = OverlapSave(self._hop, (length - self._hop // _LANES) // 2, start_sample)
        self._routine = Routine(compiled(_write_block, bands), aligned(0), aligned(length + 2 * _GROUP, WIDTH))
        self._dc = dc_state(self._hop / rate_hz) if bands[-1] == SHARP else dc_state(0)[:0]

    @property
    def positions(self) -> list[int]:
        return [self._blocks.next_block * _BLOCK_SAMPLES]

    def push(self, *chunks: Samples) -> list[Samples]:
        first = self._blocks.next_block
        out = aligned_samples(self._blocks.completed_by(chunks) * _BLOCK_SAMPLES).view(F32)
        for blocks in self._blocks.cut(chunks):
            rest = out[(blocks.first_block - first) * 2 * _BLOCK_SAMPLES :]
            _halve(self._routine, self._hop, blocks, self._dc, rest)
        return [out.view(np.complex64)]

    def flush(self, *chunks: Samples) -> list[Samples]:
        return self.push(*chunks, self._blocks.silence())
