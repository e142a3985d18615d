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

from .emit import WIDTH, Routine, Writer, compiled, run
from .fft import Complex, fft, planar_fft, routine, shape, write_fft
from .jit import disjoint, exact, leaf
from .records import OVERSAMPLING, Channel, Doubles, Floats, Ints, Samples
from .spike import remove_spike, spike_state
from .vector import F32, aligned, phasor, planar, read_only

# The response is flat to 0.75 bandwidths, which a frame a quarter of a bandwidth off centre
# reaches, and 80 dB down at 1. Its edge is a Gaussian's integral, so its tails in time are short.
_EDGE_BANDWIDTHS, _EDGE_WIDTH_BANDWIDTHS = 0.87, 0.035
_MARGIN_SAMPLES = 32
_BLOCK_SAMPLES = (512, 4096)  # of the narrowest channel: the margins are an eighth at the short end
#: Larger samples would overflow a float32 power spectrum. They count as bad, like NaN.
_LARGEST_SAMPLE = 1e12
_WEIGHTS, _FILTER, _CHIRP = range(3)
_CUT = np.dtype(
    [
        ("ratio", float),
        ("fine_bins", float),
        *((name, int) for name in ("centre_bin", "kind", "bins", "size", "address")),
    ],
    align=True,
)


def _sizes(least: float, most: float) -> list[int]:
    """Those in this range whose FFTs fill the widest vectors."""
    sizes = (odd << bits for odd in range(1, 126, 2) for bits in range(4, 32))
    return sorted(size for size in sizes if max(least, 256) <= size < most and shape(size))


def _fft_cost(size: int) -> float:
    """Roughly: it grows with an odd factor's own size, and when the work leaves the fastest cache."""
    twos = size & -size
    return size * (math.log2(twos) + 1.3 * math.log2(size // twos)) * min(1 + size / 4096, 2.5) / min(twos, 16)


def _output_size(samples: float) -> tuple[int, int]:
    """For a block that holds this many of a channel's samples: its bins, and the size of its FFTs."""
    if abs(samples - round(samples)) < 1e-6 and shape(round(samples)):
        return round(samples), round(samples)
    bins = math.ceil(samples)
    return bins, min(_sizes(2 * bins, 4 * bins), key=_fft_cost)


@functools.cache
def _block_size(ratios: tuple[float, ...]) -> int:
    def cost(size: int) -> float:
        outputs = (_output_size(size * ratio) for ratio in ratios)
        work = _fft_cost(size) + sum(_fft_cost(n_out) * (2 if n_out == bins else 5) for bins, n_out in outputs)
        return work / (size - 2 * _MARGIN_SAMPLES / min(ratios))

    return min(_sizes(*(samples / min(ratios) for samples in _BLOCK_SAMPLES)), key=cost)


@functools.cache
def _tables(n_in: int, ratio: float) -> Floats:
    """A channel's weights by bin, and what a chirp-z transform needs: (which, re or im, index)."""
    bins, size = _output_size(n_in * ratio)
    signed = np.rint(np.fft.fftfreq(size) * size)
    edge = (np.abs(signed) / (n_in * ratio) * OVERSAMPLING - _EDGE_BANDWIDTHS) / (_EDGE_WIDTH_BANDWIDTHS * math.sqrt(2))
    weights, index = np.array([math.erfc(x) / (2 * n_in) for x in edge]), np.arange(size)

    def chirp(steps: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * (size > bins) * steps**2 / (n_in * ratio))

    lags = np.where(index < size - bins // 2, index, index - size)
    return planar(np.array([weights * chirp(signed), np.fft.fft(chirp(lags)) / size, chirp(index)]))


def _write_forward(writer: Writer, size: int, wanted: tuple[int, ...]) -> None:
    """Only the `wanted` sixteenths of the spectrum are sure to be worked out."""

    def load(j: Any, first: int, width: int) -> Complex:
        at = writer.source.step(j, 2 * width) + 2 * first
        return Complex(*(part.within(_LARGEST_SAMPLE) for part in at.load(width).unzip((at + width).load(width))))

    def store(bin_: Any, more: int, value: Complex) -> None:
        if any(0 <= part - 16 * more // size < 16 // WIDTH for part in wanted):
            value.store(writer.out.step(bin_, 1) + more, size)

    write_fft(writer, size, load, store)


class _Bank(NamedTuple):
    size: int
    hop: int
    margin: int
    forward: Routine
    cuts: np.ndarray  # one for each channel; those of one bandwidth are of one kind
    tables: Floats  # by kind
    twiddles: Floats  # by kind
    spike: Doubles
    spectrum: Floats
    scratch: Floats  # three vectors


@exact
def _edge(hop: int, ratio: float, block: int) -> int:
    """The position of a block's first output, rounded as `Channeliser.positions` rounds it."""
    return math.ceil(block * hop * ratio)


@disjoint
def _weigh(
    spectrum: Floats, source: int, weights: Floats, k: int, count: int, turns: float, step: float, out: Floats
) -> None:
    re, im, by_re, by_im = spectrum[0, source:], spectrum[1, source:], weights[0, k:], weights[1, k:]
    out_re, out_im = out[k:], out[out.size // 2 + k :]
    for n in range(count):
        cos, sin = phasor(F32(turns) + F32(step) * F32(np.int32(n))) if step else (F32(1), F32(0))
        a, b = re[n] * by_re[n] - im[n] * by_im[n], re[n] * by_im[n] + im[n] * by_re[n]
        out_re[n], out_im[n] = a * cos - b * sin, -a * sin - b * cos


@leaf
def _select(bank: _Bank, cut: Any, delay: float, out: Floats) -> None:
    """Cut a channel's bins out, then filter and delay them. Conjugated, a forward FFT inverts them."""
    n_in, size, weights = bank.size, cut.size, bank.tables[cut.kind, _WEIGHTS]
    signed, step = -(cut.bins // 2), delay / (n_in * cut.ratio)
    out[: 2 * size * (size > cut.bins)] = 0
    while signed < (cut.bins + 1) // 2:
        source = (cut.centre_bin + signed) % n_in  # wrapping keeps a frame whole at 1 sample a chip
        count = min((0 if signed < 0 else (cut.bins + 1) // 2) - signed, n_in - source)
        _weigh(bank.spectrum, source, weights, signed % size, count, step * signed, step, out)
        signed += count


@disjoint
def _conjugate_product(source: Floats, by: Floats, out: Floats) -> None:
    size = out.size // 2
    re, im, by_re, by_im, out_im = source, source[size:], by[0], by[1], out[size:]
    for n in range(size):
        out[n], out_im[n] = re[n] * by_re[n] - im[n] * by_im[n], -re[n] * by_im[n] - im[n] * by_re[n]


@disjoint
def _retune(re: Floats, im: Floats, count: int, turns: np.float32, step: np.float32, out: Floats) -> None:
    """Conjugate, turn back and interleave."""
    steady = phasor(turns)
    for n in range(count):
        cos, sin = phasor(turns + step * F32(np.int32(n))) if step else steady
        out[2 * n], out[2 * n + 1] = re[n] * cos - im[n] * sin, -re[n] * sin - im[n] * cos


@leaf
def _transform(
    bank: _Bank, head: Samples, joined: int, rest: Samples, first_block: int, stop_block: int, origins: Ints,
    out: Floats,
) -> None:  # fmt: skip
    """The first `joined` blocks lie in `head`, and the others in `rest`. Origins are each channel's 0 in `out`."""
    for index, block in enumerate(range(first_block, stop_block)):
        if index < joined:
            run(bank.forward, head[index * bank.hop :], bank.spectrum, 0)
        else:
            run(bank.forward, rest[(index - joined) * bank.hop :], bank.spectrum, 0)
        remove_spike(bank.spectrum, bank.spike)
        for channel in range(len(bank.cuts)):
            cut = bank.cuts[channel]
            plan = Routine(cut.address, bank.twiddles[cut.kind], bank.scratch[0])
            selected, result = bank.scratch[1][: 2 * cut.size], bank.scratch[2][: 2 * cut.size]
            start, stop = _edge(bank.hop, cut.ratio, block), _edge(bank.hop, cut.ratio, block + 1)
            exact_lead = start - (block * bank.hop - bank.margin) * cut.ratio
            lead = int(exact_lead)
            _select(bank, cut, exact_lead - lead, selected)
            fft(plan, selected, result)
            if cut.size > cut.bins:
                _conjugate_product(result, bank.tables[cut.kind, _FILTER], selected)
                fft(plan, selected, result)
                _conjugate_product(result, bank.tables[cut.kind, _CHIRP], selected)
                result = selected
            step = cut.fine_bins / (bank.size * cut.ratio)
            turns = (block * bank.hop - bank.margin) % bank.size * cut.centre_bin % bank.size / bank.size
            turns, target = turns + step * start % 1, out[2 * (origins[channel] + start) :]
            _retune(result[lead:], result[cut.size + lead :], stop - start, F32(turns), F32(step), target)


def _stacked(arrays: list[Floats]) -> Floats:
    """Each padded to the longest."""
    out = aligned(len(arrays), *arrays[0].shape[:-1], -(-max(array.shape[-1] for array in arrays) // 16) * 16)
    for row, array in zip(out, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return out


def _make_bank(rate_hz: float, each_ratio: Sequence[float], offsets_hz: Sequence[float]) -> _Bank:
    ratios = sorted(set(each_ratio))
    size = _block_size(tuple(ratios))
    margin = math.ceil(_MARGIN_SAMPLES / ratios[0])
    outputs = [_output_size(size * ratio) for ratio in ratios]
    plans = [planar_fft(n_out) for _, n_out in outputs]
    kinds = {ratio: (kind, *outputs[kind], plans[kind].address) for kind, ratio in enumerate(ratios)}
    cuts, wanted = [], {0}
    for ratio, offset_hz in zip(each_ratio, offsets_hz, strict=True):
        centre, reach = offset_hz / rate_hz * size, kinds[ratio][1] // 2
        cuts.append((ratio, centre - round(centre), round(centre), *kinds[ratio]))
        low, high = (16 * (round(centre) + edge) // size for edge in (-reach, reach))
        wanted |= {part % 16 for part in range(low, high + 1)}
    return _Bank(
        size, size - 2 * margin, margin, routine(size, compiled(_write_forward, size, tuple(sorted(wanted)))),
        np.array(cuts, _CUT),
        _stacked([_tables(size, ratio) for ratio in ratios]), _stacked([plan.tables for plan in plans]),
        spike_state((size - 2 * margin) / rate_hz), aligned(2, size),
        _stacked([max((plan.work for plan in plans), key=len)] * 3),
    )  # fmt: skip


class Channeliser:
    """Feed it input in any pieces; the output does not depend on how they are cut.

    `start_sample` is the position of the first input. Outputs count from the stream's sample 0,
    and `positions` says where each channel's next output belongs.
    """

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0) -> None:
        clock = 1 + channels[0].sdr_ppm * 1e-6
        true_rate_hz = rate_hz * clock
        #: For each channel, its samples for each of the input's. Sample 0 of both is the same instant.
        self.ratios = [OVERSAMPLING * channel.bandwidth_hz / true_rate_hz for channel in channels]
        tunings_hz = [0.0 if c.frequency_hz is None else c.frequency_hz - c.offset_hz for c in channels]
        offsets_hz = [c.offset_hz - tuned_hz * (clock - 1) for c, tuned_hz in zip(channels, tunings_hz, strict=True)]
        self._bank = _make_bank(true_rate_hz, self.ratios, offsets_hz)
        self._block = start_sample // self._bank.hop
        self._held = np.zeros(self._bank.margin + start_sample % self._bank.hop, np.complex64)

    @property
    def positions(self) -> list[int]:
        return self._positions(self._block)

    def push(self, *pieces: Samples) -> list[Samples]:
        """The next samples of each channel, from consecutive pieces of input. NaN and infinite input counts as zero."""
        bank, firsts = self._bank, self.positions
        stop_block = self._block + self._whole_blocks(sum(map(len, pieces)))
        ends = [0, *itertools.accumulate(map(operator.sub, self._positions(stop_block), firsts))]
        out, origins = np.empty(ends[-1], np.complex64), np.array(list(map(operator.sub, ends, firsts)))
        for piece in pieces:
            held, samples = len(self._held), np.ascontiguousarray(piece, np.complex64)
            count = self._whole_blocks(len(samples))
            joined = min(-(-held // bank.hop), count)  # blocks that begin in what was held; the rest need no copy
            head = np.concatenate([self._held, samples[: bank.size]])
            rest = samples[max(joined * bank.hop - held, 0) :]
            _transform(bank, head, joined, read_only(rest), self._block, self._block + count, origins, out.view(F32))
            self._block, used = self._block + count, count * bank.hop
            self._held = np.concatenate([self._held[used:], samples[max(used - held, 0) :]])
        return [out[first:stop] for first, stop in itertools.pairwise(ends)]

    def flush(self, *pieces: Samples) -> list[Samples]:
        """What these last pieces yield and what is still inside, as if silence followed."""
        return self.push(*pieces, np.zeros(self._bank.size + self._bank.margin, np.complex64))

    def _positions(self, block: int) -> list[int]:
        return [math.ceil(block * self._bank.hop * ratio) for ratio in self.ratios]

    def _whole_blocks(self, more_samples: int) -> int:
        return max(len(self._held) + more_samples - 2 * self._bank.margin, 0) // self._bank.hop
