"""One overlap-save FFT filter bank: a wideband stream in, each channel at 2 samples a chip out."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .fft import fft, twiddles
from .jit import disjoint, exact, leaf
from .records import OVERSAMPLING, Channel, Floats, Samples
from .simd import WIDTH, load_halves, store, unzip
from .vector import F32, aligned, phasor, read_only

# The response is flat to 0.75 bandwidths, which a frame a quarter of a bandwidth off centre
# reaches, and 80 dB down at 1. Its edge is a Gaussian's integral, so its tails in time are short.
_EDGE_BANDWIDTHS, _EDGE_WIDTH_BANDWIDTHS = 0.87, 0.035
_MARGIN_SAMPLES = 48
_BLOCK_SAMPLES = (1024, 16384)  # of the narrowest channel: the margins cost 9% at the short end
_MAX_SKEW_SAMPLES = 0.02  # how far a block's last sample may stray when the rates do not divide
_TILE_SAMPLES = 1 << 16
#: Larger samples would overflow a float32 power spectrum. They count as bad, like NaN.
_LARGEST_SAMPLE = 1e12


def _fft_cost(size: int) -> float:
    """Roughly the work per sample: the sum of the prime factors, until Bluestein's method is cheaper."""
    if _is_power_of_two(size):  # ours takes half of NumPy's time
        return size.bit_length()
    cost = 0
    for prime in (2, 3, 5, 7, 11, 13, 17, 19, 23):
        while size % prime == 0:
            size, cost = size // prime, cost + prime
    return cost + min(size - 1, 150)


@functools.cache
def _block_size(ratios: tuple[float, ...]) -> int:
    """The cheapest input size that is a whole number of output samples for every ratio."""
    narrowest = min(ratios)
    sizes = np.unique(np.rint(np.arange(*_BLOCK_SAMPLES) / narrowest)).astype(int)
    skew = np.max([np.abs(sizes * ratio - np.rint(sizes * ratio)) for ratio in ratios], axis=0)
    fitting = sizes[skew <= max(_MAX_SKEW_SAMPLES, skew.min())][:1500].tolist()

    def cost(size: int) -> float:
        work = _fft_cost(size) + sum(4 * ratio * _fft_cost(round(size * ratio)) for ratio in ratios)
        return work * (1 + size * narrowest / 40_000)  # long blocks leave the cache and add delay

    return min(fitting, key=cost)


@functools.cache
def _response(n_out: int, n_in: int) -> Floats:
    bandwidths = np.abs(np.fft.fftfreq(n_out)) * OVERSAMPLING
    edge = (bandwidths - _EDGE_BANDWIDTHS) / (_EDGE_WIDTH_BANDWIDTHS * math.sqrt(2))
    return np.array([math.erfc(x) / (2 * n_in) for x in edge], F32)


@disjoint
def _weigh(
    re: Floats, im: Floats, response: Floats, turns: float, turns_per_bin: float, out_re: Floats, out_im: Floats
) -> None:
    start, step = F32(turns), F32(turns_per_bin)
    for k in range(response.size):
        cos, sin = phasor(start + step * F32(np.int32(k)))
        a, b = re[k] * response[k], im[k] * response[k]
        out_re[k], out_im[k] = a * cos - b * sin, a * sin + b * cos


class _Cut(NamedTuple):
    """Where the blocks lie in the input, and one channel in them."""

    size: int
    hop: int
    margin: int
    ratio: float
    centre_bin: int


@exact
def _edge(cut: _Cut, block: int) -> int:
    """The position of a block's first output, rounded as `Channeliser.positions` rounds it."""
    return math.ceil(block * cut.hop * cut.ratio)


@exact
def _lead(cut: _Cut, block: int) -> float:
    """Output samples from the start of a block to the first one that it gives."""
    return _edge(cut, block) - (block * cut.hop - cut.margin) * cut.ratio


@leaf
def _select(spectra: Floats, first_block: int, cut: _Cut, response: Floats, out: Floats) -> None:
    """Cut a channel's bins out of each spectrum, then filter, rotate and delay them.

    Real and imaginary parts come out exchanged, so that a forward FFT inverts them.
    """
    n_in, n_out = cut.size, response.size
    for row in range(len(spectra)):
        turns = ((first_block + row) * cut.hop - cut.margin) % n_in * cut.centre_bin % n_in / -n_in
        k, step = 0, _lead(cut, first_block + row) % 1 / n_out
        while k < n_out:
            positive = k < (n_out + 1) // 2
            signed = k if positive else k - n_out
            source = (cut.centre_bin + signed) % n_in  # wrapping keeps a frame whole at 1 sample a chip
            run = min(((n_out + 1) // 2 if positive else n_out) - k, n_in - source)
            re, im = spectra[row, 0, source:], spectra[row, 1, source:]
            _weigh(re, im, response[k : k + run], turns + step * signed, step, out[row, 1, k:], out[row, 0, k:])
            k += run


@leaf
def _join(blocks: Floats, first_block: int, cut: _Cut, position: int, out: Floats) -> None:
    """Exchange the parts back, and put the good stretch of each block into `out`, which starts at `position`."""
    for row in range(len(blocks)):
        block = first_block + row
        start, stop = _edge(cut, block), _edge(cut, block + 1)
        lead = int(_lead(cut, block))
        re, im, target = blocks[row, 1, lead:], blocks[row, 0, lead:], out[2 * (start - position) :]
        for n in range(stop - start):
            target[2 * n], target[2 * n + 1] = re[n], im[n]


@disjoint
def _copy_good(source: np.ndarray, target: np.ndarray, largest_bits: np.int32) -> None:
    """Copy floats, seen as integers, with bad ones zeroed."""
    for k in range(source.size):
        target[k] = source[k] if np.int32(source[k] & 0x7FFFFFFF) <= largest_bits else np.int32(0)


@leaf
def _overlapping_ffts(parts: Floats, hop: int, twiddle: Floats, work: Floats, out: Floats) -> None:
    size, planes = out.shape[2], work[0]
    for row in range(len(out)):
        for n in range(0, size, WIDTH):
            at = 2 * (row * hop + n)
            re, im = unzip(load_halves(parts, at, at + 8), load_halves(parts, at + 4, at + 12))
            store(planes, n, re)
            store(planes, size + n, im)
        fft(planes, twiddle, work[1], out[row])


@leaf
def _ffts(rows: Floats, twiddle: Floats, spare: Floats, out: Floats) -> None:
    for row in range(len(rows)):
        fft(rows[row], twiddle, spare, out[row])


def _library_ffts(rows: Samples, out: Floats) -> None:
    """For sizes that are no power of two. Unscaled, NumPy would work in double precision."""
    spectra = np.fft.fft(rows, norm="forward").view(F32).reshape(*rows.shape, 2)
    for part in range(2):
        np.multiply(spectra[..., part], rows.shape[1], out=out[:, part])


def _is_power_of_two(size: int) -> bool:
    return size.bit_count() == 1


@dataclass(frozen=True, slots=True)
class Tap:
    """How one channel's stream relates to the input."""

    ratio: float  # channel samples per input sample; sample 0 of both is the same instant
    centre_bin: int
    mistuning_hz: float  # the channel's true centre minus that bin's frequency


class Channeliser:
    """Feed it input in any pieces; the output does not depend on how they are cut.

    `start_sample` is the position of the first input. Outputs count from the stream's sample 0,
    and `positions` says where each channel's next output belongs.
    """

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0) -> None:
        clock = 1 + channels[0].sdr_ppm * 1e-6
        true_rate_hz = rate_hz * clock
        ratios = [OVERSAMPLING * channel.bandwidth_hz / true_rate_hz for channel in channels]
        self._size = _block_size(tuple(sorted(set(ratios))))
        self._margin = math.ceil(_MARGIN_SAMPLES / min(ratios))
        self._hop = self._size - 2 * self._margin
        self.taps = []
        for channel, ratio in zip(channels, ratios, strict=True):
            tuned_hz = 0.0 if channel.frequency_hz is None else channel.frequency_hz - channel.offset_hz
            offset_hz = channel.offset_hz - tuned_hz * (clock - 1)
            centre_bin = round(offset_hz / true_rate_hz * self._size)
            self.taps.append(Tap(ratio, centre_bin, offset_hz - centre_bin * true_rate_hz / self._size))
        self._cuts = [_Cut(self._size, self._hop, self._margin, tap.ratio, tap.centre_bin) for tap in self.taps]
        self._block = start_sample // self._hop
        self._tile_blocks = max(4, _TILE_SAMPLES // self._size)  # NumPy's FFT works on four rows at once
        self._buffer = np.zeros(self._tile_blocks * self._hop + 2 * self._margin, np.complex64)
        self._filled = self._margin + start_sample % self._hop
        self._spectra, self._work = aligned(self._tile_blocks, 2, self._size), aligned(2, 2, self._size)
        sizes = {round(self._size * ratio) for ratio in ratios}
        self._scratch = {n_out: aligned(2, self._tile_blocks + 1, 2, n_out) for n_out in sizes}  # one row is spare

    @property
    def positions(self) -> list[int]:
        return [math.ceil(self._block * self._hop * tap.ratio) for tap in self.taps]

    def push(self, samples: Samples) -> list[Samples]:
        """The next samples of each channel. NaN and infinite input counts as zero."""
        largest_bits = F32(_LARGEST_SAMPLE).view(np.int32)
        total = max(self._filled + len(samples) - 2 * self._margin, 0) // self._hop
        firsts = self.positions
        stops = [math.ceil((self._block + total) * self._hop * tap.ratio) for tap in self.taps]
        outputs = [np.empty(stop - first, np.complex64) for first, stop in zip(firsts, stops, strict=True)]
        samples = np.ascontiguousarray(samples)
        while len(samples):
            room = self._buffer[self._filled :]
            piece, samples = samples[: len(room)], samples[len(room) :]
            _copy_good(read_only(piece.view(np.int32)), room.view(np.int32), largest_bits)
            self._filled += len(piece)
            if (count := (self._filled - 2 * self._margin) // self._hop) > 0:
                self._transform(count, firsts, outputs)
        return outputs

    def flush(self) -> list[Samples]:
        """What is still inside, as if silence followed."""
        return self.push(np.zeros(self._size + self._margin, np.complex64))

    def _transform(self, count: int, firsts: list[int], outputs: list[Samples]) -> None:
        size, spectra = self._size, self._spectra[:count]
        if _is_power_of_two(size):
            _overlapping_ffts(self._buffer.view(F32), self._hop, twiddles(size), self._work, spectra)
        else:
            _library_ffts(np.ndarray((count, size), np.complex64, self._buffer, strides=(8 * self._hop, 8)), spectra)
        for cut, first, output in zip(self._cuts, firsts, outputs, strict=True):
            n_out = round(size * cut.ratio)
            selected, blocks = self._scratch[n_out]
            _select(spectra, self._block, cut, _response(n_out, size), selected)
            if _is_power_of_two(n_out):
                _ffts(selected[:count], twiddles(n_out), selected[-1], blocks)
            else:
                _library_ffts(selected[:count, 0] + 1j * selected[:count, 1], blocks[:count])
            _join(blocks[:count], self._block, cut, first, output.view(F32))
        used = count * self._hop
        self._buffer[: self._filled - used] = self._buffer[used : self._filled]
        self._filled -= used
        self._block += count
