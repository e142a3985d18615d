"""One overlap-save FFT filter bank: a wideband stream in, each channel at 2 samples a chip out.

Where a block is no handy number of a channel's samples, a chirp-z transform takes the place of the
inverse FFT, so any ratio of rates is exact.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Floats, Ints, Samples
from lzn.pipeline.simd.codegen import WIDTH, Writer
from lzn.pipeline.simd.fft import Complex, fft, fft_routine, planar_fft, write_fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, aligned, phasor, planar
from lzn.pipeline.simd.routine import Routine, call_routine, compiled

from .dc_offset import dc_state, follow_dc
from .fft_sizes import MARGIN_SAMPLES, block_size, output_size
from .overlap_save import LARGEST_SAMPLE, BlockRun, OverlapSave

# The response is flat to 0.75 bandwidths, which a frame a quarter of a bandwidth off centre
# reaches, and 80 dB down at 1. Its edge is a Gaussian's integral, so its tails in time are short.
_EDGE_BANDWIDTHS, _EDGE_WIDTH_BANDWIDTHS = 0.87, 0.035
_WEIGHTS, _FILTER, _CHIRP = range(3)
_CUT = np.dtype(
    [
        ("ratio", float),
        ("fine_bins", float),
        *((name, int) for name in ("centre_bin", "kind", "bins", "size", "address")),
    ],
    align=True,
)


@functools.cache
def _tables(n_in: int, ratio: float) -> Floats:
    """Return a channel's weights by bin, and what a chirp-z transform needs, as (which, re or im, index)."""
    bins, size = output_size(n_in * ratio)
    signed = np.rint(np.fft.fftfreq(size) * size)
    edge = (np.abs(signed) / (n_in * ratio) * OVERSAMPLING - _EDGE_BANDWIDTHS) / (_EDGE_WIDTH_BANDWIDTHS * math.sqrt(2))
    weights = np.array([math.erfc(x) / (2 * n_in) for x in edge])
    index = np.arange(size)

    def chirp(steps: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * (size > bins) * steps**2 / (n_in * ratio))

    lags = np.where(index < size - bins // 2, index, index - size)
    return planar(np.array([weights * chirp(signed), np.fft.fft(chirp(lags)) / size, chirp(index)]))


def _write_forward(writer: Writer, size: int, wanted: tuple[int, ...]) -> None:
    """Write the forward FFT. Only the `wanted` sixteenths of the spectrum are sure to be worked out."""

    def load(j: Any, first: int, width: int) -> Complex:
        at = writer.source.step(j, 2 * width) + 2 * first
        return Complex(*(part.within(LARGEST_SAMPLE) for part in at.load(width).unzip((at + width).load(width))))

    def store(bin_: Any, more: int, value: Complex) -> None:
        if any(0 <= part - 16 * more // size < 16 // WIDTH for part in wanted):
            value.store(writer.out.step(bin_, 1) + more, size)

    write_fft(writer, size, load, store)


class _Bins(NamedTuple):
    """These are neighbouring bins of the wideband spectrum, with their place in a channel's and the delay that they
    get.
    """

    source: int
    target: int
    n_bins: int
    turns: float
    turns_per_bin: float


class _Bank(NamedTuple):
    size: int
    hop: int
    margin: int
    forward: Routine
    cuts: np.ndarray  # one for each channel; those of one bandwidth are of one kind
    tables: Floats  # by kind
    twiddles: Floats  # by kind
    dc: np.ndarray
    spectrum: Floats
    work: Floats  # of the channels' FFTs
    selected: Floats  # a channel's bins
    transformed: Floats


@jit(fastmath=False)
def _edge(hop: int, ratio: float, block: int) -> int:
    """Return the position of a block's first output, rounded as `FilterBank.positions` rounds it."""
    return math.ceil(block * hop * ratio)


@jit(noalias=True)
def _weigh(spectrum: Floats, weights: Floats, bins: _Bins, out: Floats) -> None:
    source, k, count, turns, step = bins.source, bins.target, bins.n_bins, bins.turns, bins.turns_per_bin
    re, im, by_re, by_im = spectrum[0, source:], spectrum[1, source:], weights[0, k:], weights[1, k:]
    out_re, out_im = out[k:], out[out.size // 2 + k :]
    for n in range(count):
        cos, sin = phasor(F32(turns) + F32(step) * F32(np.int32(n))) if step else (F32(1), F32(0))
        a, b = re[n] * by_re[n] - im[n] * by_im[n], re[n] * by_im[n] + im[n] * by_re[n]
        out_re[n], out_im[n] = a * cos - b * sin, -a * sin - b * cos


@jit
def _select(bank: _Bank, cut: Any, delay: float, out: Floats) -> None:
    """Cut a channel's bins out, then filter and delay them. Conjugated, a forward FFT inverts them."""
    n_in, size, weights = bank.size, cut.size, bank.tables[cut.kind, _WEIGHTS]
    signed, step = -(cut.bins // 2), delay / (n_in * cut.ratio)
    out[: 2 * size * (size > cut.bins)] = 0
    while signed < (cut.bins + 1) // 2:
        source = (cut.centre_bin + signed) % n_in  # wrapping keeps a frame whole at 1 sample a chip
        count = min((0 if signed < 0 else (cut.bins + 1) // 2) - signed, n_in - source)
        bins = _Bins(source=source, target=signed % size, n_bins=count, turns=step * signed, turns_per_bin=step)
        _weigh(bank.spectrum, weights, bins, out)
        signed += count


@jit(noalias=True)
def _conjugate_product(source: Floats, by: Floats, out: Floats) -> None:
    size = out.size // 2
    re, im, by_re, by_im, out_im = source, source[size:], by[0], by[1], out[size:]
    for n in range(size):
        out[n], out_im[n] = re[n] * by_re[n] - im[n] * by_im[n], -re[n] * by_im[n] - im[n] * by_re[n]


@jit(noalias=True)
def _retune(re: Floats, im: Floats, count: int, turns: np.float32, step: np.float32, out: Floats) -> None:
    """Conjugate the samples, turn them back and interleave them."""
    steady = phasor(turns)
    for n in range(count):
        cos, sin = phasor(turns + step * F32(np.int32(n))) if step else steady
        out[2 * n], out[2 * n + 1] = re[n] * cos - im[n] * sin, -re[n] * sin - im[n] * cos


@jit
def _transform(bank: _Bank, blocks: BlockRun, origins: Ints, out: Floats) -> None:
    """Origins are each channel's 0 in `out`."""
    for index, block in enumerate(range(blocks.first_block, blocks.stop_block)):
        call_routine(bank.forward, blocks.samples[index * bank.hop :], bank.spectrum, 0)
        spike = follow_dc(complex(bank.spectrum[0, 0], bank.spectrum[1, 0]), bank.dc)
        bank.spectrum[0, 0], bank.spectrum[1, 0] = bank.spectrum[0, 0] - spike.real, bank.spectrum[1, 0] - spike.imag
        for channel in range(len(bank.cuts)):
            cut = bank.cuts[channel]
            routine = Routine(cut.address, bank.twiddles[cut.kind], bank.work)
            selected, result = bank.selected[: 2 * cut.size], bank.transformed[: 2 * cut.size]
            start, stop = _edge(bank.hop, cut.ratio, block), _edge(bank.hop, cut.ratio, block + 1)
            exact_skip = start - (block * bank.hop - bank.margin) * cut.ratio
            skip = int(exact_skip)
            _select(bank, cut, exact_skip - skip, selected)
            fft(routine, selected, result)
            if cut.size > cut.bins:
                _conjugate_product(result, bank.tables[cut.kind, _FILTER], selected)
                fft(routine, selected, result)
                _conjugate_product(result, bank.tables[cut.kind, _CHIRP], selected)
                result = selected
            step = cut.fine_bins / (bank.size * cut.ratio)
            turns = (block * bank.hop - bank.margin) % bank.size * cut.centre_bin % bank.size / bank.size
            turns, target = turns + step * start % 1, out[2 * (origins[channel] + start) :]
            _retune(result[skip:], result[cut.size + skip :], stop - start, F32(turns), F32(step), target)


def _stacked(arrays: list[Floats]) -> Floats:
    """Stack the arrays, each padded to the longest."""
    out = aligned(len(arrays), *arrays[0].shape[:-1], -(-max(array.shape[-1] for array in arrays) // 16) * 16)
    for row, array in zip(out, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return out


def _make_bank(rate_hz: float, each_ratio: Sequence[float], offsets_hz: Sequence[float]) -> _Bank:
    ratios = sorted(set(each_ratio))
    size = block_size(tuple(ratios))
    margin = math.ceil(MARGIN_SAMPLES / ratios[0])
    outputs = [output_size(size * ratio) for ratio in ratios]
    routines = [planar_fft(n_out) for _, n_out in outputs]
    kinds = {ratio: (kind, *outputs[kind], routines[kind].address) for kind, ratio in enumerate(ratios)}
    cuts = []
    wanted = {0}
    for ratio, offset_hz in zip(each_ratio, offsets_hz, strict=True):
        centre = offset_hz / rate_hz * size
        reach = kinds[ratio][1] // 2
        cuts.append((ratio, centre - round(centre), round(centre), *kinds[ratio]))
        low, high = (16 * (round(centre) + edge) // size for edge in (-reach, reach))
        wanted |= {part % 16 for part in range(low, high + 1)}
    hop = size - 2 * margin
    room = max(len(routine.work) for routine in routines)
    return _Bank(
        size=size,
        hop=hop,
        margin=margin,
        forward=fft_routine(size, compiled(_write_forward, size, tuple(sorted(wanted)))),
        cuts=np.array(cuts, _CUT),
        tables=_stacked([_tables(size, ratio) for ratio in ratios]),
        twiddles=_stacked([routine.tables for routine in routines]),
        dc=dc_state(hop / rate_hz),
        spectrum=aligned(2, size),
        work=aligned(room),
        selected=aligned(room),
        transformed=aligned(room),
    )


class FilterBank:
    """A ratio is a channel's samples for each of the input's."""

    def __init__(self, rate_hz: float, ratios: Sequence[float], offsets_hz: Sequence[float], start_sample: int) -> None:
        self._ratios = ratios
        self._bank = _make_bank(rate_hz, ratios, offsets_hz)
        self._blocks = OverlapSave(self._bank.hop, self._bank.margin, start_sample)

    @property
    def positions(self) -> list[int]:
        return self._positions(self._blocks.next_block)

    def push(self, *chunks: Samples) -> list[Samples]:
        firsts = self.positions
        stops = self._positions(self._blocks.next_block + self._blocks.completed_by(chunks))
        ends = [0, *itertools.accumulate(map(operator.sub, stops, firsts))]
        out = np.empty(ends[-1], np.complex64)
        origins = np.array(list(map(operator.sub, ends, firsts)))
        for blocks in self._blocks.cut(chunks):
            _transform(self._bank, blocks, origins, out.view(F32))
        return [out[first:stop] for first, stop in itertools.pairwise(ends)]

    def flush(self, *chunks: Samples) -> list[Samples]:
        return self.push(*chunks, self._blocks.silence())

    def _positions(self, block: int) -> list[int]:
        return [math.ceil(block * self._bank.hop * ratio) for ratio in self._ratios]
