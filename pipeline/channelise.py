"""One overlap-save FFT filter bank: a wideband stream in, each channel at 2 samples a chip out."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .jit import leaf
from .records import OVERSAMPLING, Channel, Floats, Samples
from .vector import F32, phasor, read_only

# The response is flat to 0.75 bandwidths, which a frame a quarter of a bandwidth off centre
# reaches, and 80 dB down at 1. Its edge is a Gaussian's integral, so its tails in time are short.
_EDGE_BANDWIDTHS, _EDGE_WIDTH_BANDWIDTHS = 0.87, 0.035
_MARGIN_SAMPLES = 48
_BLOCK_SAMPLES = (1536, 16384)  # of the narrowest channel: the margins cost 6% at the short end
_MAX_SKEW_SAMPLES = 0.02  # how far a block's last sample may stray when the rates do not divide
_TILE_SAMPLES = 1 << 17
#: Larger samples would overflow a float32 power spectrum. They count as bad, like NaN.
_LARGEST_SAMPLE = 1e12


def _fft_cost(size: int) -> float:
    """Roughly the work per sample: the sum of the prime factors, until Bluestein's method is cheaper."""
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
def _response(n_out: int) -> Floats:
    bandwidths = np.abs(np.fft.fftfreq(n_out)) * OVERSAMPLING
    edge = (bandwidths - _EDGE_BANDWIDTHS) / (_EDGE_WIDTH_BANDWIDTHS * math.sqrt(2))
    return np.array([math.erfc(x) * n_out / 2 for x in edge], F32)


@leaf
def _weigh(source: Floats, response: Floats, turns: float, turns_per_bin: float, out: Floats) -> None:
    start, step = F32(turns), F32(turns_per_bin)
    for k in range(response.size):
        cos, sin = phasor(start + step * F32(np.int32(k)))
        re, im = source[2 * k] * response[k], source[2 * k + 1] * response[k]
        out[2 * k], out[2 * k + 1] = re * cos - im * sin, re * sin + im * cos


@leaf
def _select(
    spectra: Floats, centre_bin: int, response: Floats, turns: np.ndarray, delays: np.ndarray, out: Floats
) -> None:
    """Cut a channel's bins out of each spectrum, then filter, rotate and delay them."""
    n_in, n_out = spectra.shape[1] // 2, response.size
    for row in range(spectra.shape[0]):
        k = 0
        while k < n_out:
            positive = k < (n_out + 1) // 2
            signed = k if positive else k - n_out
            source = (centre_bin + signed) % n_in  # wrapping keeps a frame whole at 1 sample a chip
            run = min(((n_out + 1) // 2 if positive else n_out) - k, n_in - source)
            step = delays[row] / n_out
            _weigh(
                spectra[row, 2 * source :],
                response[k : k + run],
                turns[row] + step * signed,
                step,
                out[row, 2 * k :],
            )
            k += run


@leaf
def _copy_good(source: np.ndarray, target: np.ndarray, largest_bits: int) -> int:
    """Copy floats, seen as integers, with bad ones zeroed; count those."""
    bad = 0
    for k in range(source.size):
        good = (source[k] & 0x7FFFFFFF) <= largest_bits
        target[k] = source[k] if good else 0
        bad += not good
    return bad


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
        self._block = start_sample // self._hop
        self._tile_blocks = max(4, _TILE_SAMPLES // self._size)  # the FFT works on four rows at once
        self._buffer = np.zeros(self._tile_blocks * self._hop + 2 * self._margin, np.complex64)
        self._filled = self._margin + start_sample % self._hop
        self.bad_values = 0

    @property
    def positions(self) -> list[int]:
        return [math.ceil(self._block * self._hop * tap.ratio) for tap in self.taps]

    def push(self, samples: Samples) -> list[Samples]:
        """The next samples of each channel. NaN and infinite input counts as zero."""
        largest_bits = int(F32(_LARGEST_SAMPLE).view(np.int32))
        total = max(self._filled + len(samples) - 2 * self._margin, 0) // self._hop
        firsts = self.positions
        stops = [math.ceil((self._block + total) * self._hop * tap.ratio) for tap in self.taps]
        outputs = [np.empty(stop - first, np.complex64) for first, stop in zip(firsts, stops, strict=True)]
        samples = np.ascontiguousarray(samples)
        while len(samples):
            room = self._buffer[self._filled :]
            piece, samples = samples[: len(room)], samples[len(room) :]
            self.bad_values += _copy_good(read_only(piece.view(np.int32)), room.view(np.int32), largest_bits)
            self._filled += len(piece)
            if (count := (self._filled - 2 * self._margin) // self._hop) > 0:
                self._transform(count, firsts, outputs)
        return outputs

    def flush(self) -> list[Samples]:
        """What is still inside, as if silence followed."""
        return self.push(np.zeros(self._size + self._margin, np.complex64))

    def _transform(self, count: int, firsts: list[int], outputs: list[Samples]) -> None:
        rows = np.ndarray((count, self._size), np.complex64, self._buffer, strides=(8 * self._hop, 8))
        spectra = np.fft.fft(rows, norm="forward").view(F32)  # unscaled, NumPy would work in double precision
        bounds = (self._block + np.arange(count + 1)) * self._hop
        begins = bounds[:-1] - self._margin
        for tap, first, output in zip(self.taps, firsts, outputs, strict=True):
            n_out = round(self._size * tap.ratio)
            cuts = np.ceil(bounds * tap.ratio)
            lead, delays = np.divmod(cuts[:-1] - begins * tap.ratio, 1)
            turns = -(begins % self._size * tap.centre_bin % self._size) / self._size
            selected = np.empty((count, n_out), np.complex64)
            _select(spectra, tap.centre_bin, _response(n_out), turns, delays, selected.view(F32))
            blocks = np.fft.ifft(selected, out=selected)
            places = (cuts - first).astype(int).tolist()
            for block, skip, start, stop in zip(blocks, lead.astype(int).tolist(), places, places[1:], strict=False):
                output[start:stop] = block[skip : skip + stop - start]
        used = count * self._hop
        self._buffer[: self._filled - used] = self._buffer[used : self._filled]
        self._filled -= used
        self._block += count
