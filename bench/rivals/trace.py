"""What every rival works on, and the plain decoder that they share."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lzn.pipeline.decode.frame_reader import layouts
from lzn.pipeline.decode.paper import decode_block, decode_hard
from lzn.pipeline.lora.bit_chain import Layout, first_block, parse_header
from lzn.pipeline.lora.sync_words import sync_bins
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Channel, Excerpt, Ints, Samples, SyncEstimate
from lzn.pipeline.symbols.dechirp import cut_tones
from lzn.pipeline.symbols.resample import lowpass
from lzn.pipeline.symbols.workspace import Workspace, make_workspace

HEADER_SYMBOLS = 8
workspace_for: Callable[[int], Workspace] = functools.cache(make_workspace)


@dataclass(frozen=True)
class Trace:
    """One channel at two samples a chip, with one spreading factor and one sync word."""

    samples: Samples
    channel: Channel

    @property
    def sf(self) -> int:
        return self.channel.sfs[0]

    @property
    def m(self) -> int:
        return 1 << self.sf

    @property
    def size(self) -> int:
        """Of a symbol, in samples."""
        return OVERSAMPLING * self.m

    @property
    def n_preamble(self) -> int:
        return min(self.channel.preamble_symbols, 8)

    @property
    def sync(self) -> tuple[int, int]:
        return sync_bins(self.channel.sync_words[0], self.sf)

    @property
    def max_cfo_bins(self) -> float:
        return self.channel.max_cfo_bins(self.sf) + 1

    def filtered(self, more_symbols: int) -> Samples:
        """To the bandwidth, and followed by silence."""
        taps = lowpass(np.arange(-11.0, 12)).astype(np.float32)
        return np.convolve(np.pad(self.samples, (0, more_symbols * self.size)), taps, "same")

    def windows(self, anchor: float, first: float, count: int, cfo_bins: float = 0.0, direction: int = 1) -> Samples:
        """Dechirped, from `first` symbols after `anchor`. One that is d chips late has its peak d bins up."""
        excerpt = Excerpt(self.samples, 0)
        return cut_tones(
            excerpt,
            workspace_for(self.sf),
            anchor=anchor,
            cfo_bins=cfo_bins,
            first_symbol=first,
            count=count,
            direction=direction,
        )

    def spectra(self, anchor: float, first: float, count: int, cfo_bins: float = 0.0, direction: int = 1) -> Samples:
        return fft(self.windows(anchor, first, count, cfo_bins, direction))

    def data(self, estimate: SyncEstimate, count: int) -> Samples:
        return self.windows(estimate.anchor, DOWNCHIRPS, count, estimate.cfo_bins)

    def preamble_heights(self, estimate: SyncEstimate) -> np.ndarray:
        return np.abs(
            self.windows(estimate.anchor, -2 - self.n_preamble, self.n_preamble, estimate.cfo_bins).mean(axis=1)
        )

    def signed(self, bins: Any) -> Any:
        return (bins + self.m // 2) % self.m - self.m // 2

    def estimate(self, anchor: float, cfo_bins: float) -> SyncEstimate:
        return SyncEstimate(self.sf, False, float(anchor), float(cfo_bins), 0.0, 0.0, self.n_preamble)

    def layouts(self, bins: Ints) -> list[Layout]:
        """Those that a frame's first symbols allow."""
        return self.layouts_of(decode_block(bins, self.sf, first_block(self.sf, False))[0])

    def layouts_of(self, nibbles: Ints) -> list[Layout]:
        header = parse_header(nibbles)
        return layouts(self.sf, header, False, self.channel) if header and header.cr <= 4 else []


def fft(windows: np.ndarray, size: int | None = None) -> Samples:
    return np.fft.fft(windows, size, norm="forward")


@dataclass(frozen=True, slots=True)
class Synchroniser:
    search: Callable[[Trace], Iterable[Any]]  # gives hypotheses, in any form that `refine` takes
    refine: Callable[[Trace, Any], SyncEstimate | None]

    def __call__(self, trace: Trace) -> list[SyncEstimate]:
        return distinct(self.refine(trace, hypothesis) for hypothesis in self.search(trace))


#: A payload or None for each estimate.
Demodulator = Callable[[Trace, Sequence[SyncEstimate]], list[bytes | None]]


def distinct(estimates: Iterable[SyncEstimate | None]) -> list[SyncEstimate]:
    kept: list[SyncEstimate] = []
    for estimate in sorted(filter(None, estimates), key=lambda estimate: estimate.anchor):
        if not any(
            estimate.anchor - other.anchor < 1 and abs(estimate.cfo_bins - other.cfo_bins) < 0.25 for other in kept[-8:]
        ):
            kept.append(estimate)
    return kept


def decode_plainly(trace: Trace, bins: Ints) -> bytes | None:
    fitting = (layout for layout in trace.layouts(bins) if layout.n_symbols <= len(bins))
    return next((decoding.payload for layout in fitting if (decoding := decode_hard(bins, layout)).good), None)


def lengths_from_headers(trace: Trace, headers: Iterable[Ints]) -> list[int]:
    """In symbols. A frame whose header fails is taken to be as long as most."""
    lengths = [max((layout.n_symbols for layout in trace.layouts(bins)), default=0) for bins in headers]
    usual = int(np.median([length for length in lengths if length] or [HEADER_SYMBOLS]))
    return [length or usual for length in lengths]


def frame_by_frame(
    trace: Trace, estimates: Sequence[SyncEstimate], symbols: Callable[[SyncEstimate, int], Ints]
) -> list[bytes | None]:
    """For a demodulator that needs nothing of the other frames."""
    lengths = lengths_from_headers(trace, (symbols(estimate, HEADER_SYMBOLS) for estimate in estimates))
    return [
        decode_plainly(trace, symbols(estimate, length)) for estimate, length in zip(estimates, lengths, strict=True)
    ]


def local_peaks(powers: np.ndarray) -> np.ndarray:
    return (powers >= np.roll(powers, 1, axis=-1)) & (powers > np.roll(powers, -1, axis=-1))


def widened(mask: np.ndarray) -> np.ndarray:
    """By one bin each way."""
    return mask | np.roll(mask, 1, axis=-1) | np.roll(mask, -1, axis=-1)
