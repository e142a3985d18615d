"""Transmitters in white noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.lora.bit_chain import Layout, encode, usual_ldro
from lzn.pipeline.lora.sync_words import sync_bins
from lzn.pipeline.lora.waveform import DOWNCHIRPS, chirps, render
from lzn.pipeline.records import Header, Samples

from .path import RadioPath, travel


@dataclass(frozen=True, slots=True)
class Transmission:
    """This is one frame on the air."""

    payload: bytes
    start_s: float = 0.0
    sf: int = 7
    bandwidth_hz: float = 125e3
    cr: int = 1  # as in Header
    has_crc: bool = True
    implicit: bool = False
    ldro: bool | None = None  # None follows Semtech's 16 ms rule
    sync_word: int = 0x34
    signed_sync: bool = True
    preamble_symbols: int = 8
    inverted: bool = False
    hardware: bool = True
    sx127x: bool = False  # only SF6 differs
    snr_db: float = 10.0
    offset_hz: float = 0.0
    cfo_hz: float = 0.0
    drift_hz_per_s: float = 0.0
    clock_ppm: float = 0.0
    phase_turns: float = 0.0
    path: RadioPath | None = None

    @property
    def layout(self) -> Layout:
        ldro = usual_ldro(self.sf, self.bandwidth_hz) if self.ldro is None else self.ldro
        header = Header(len(self.payload), self.cr, self.has_crc)
        return Layout(self.sf, header, self.implicit, ldro, self.sf <= 6 and not self.sx127x)

    @property
    def symbol_s(self) -> float:
        return (1 << self.sf) / self.bandwidth_hz / (1 + self.clock_ppm * 1e-6)

    @property
    def sync_s(self) -> float:
        """Return when the downchirps start."""
        return self.start_s + (self.preamble_symbols + 2) * self.symbol_s

    @property
    def stop_s(self) -> float:
        return self.sync_s + (DOWNCHIRPS + self.layout.n_symbols) * self.symbol_s


def transmit(frame: Transmission, rate_hz: float) -> tuple[int, Samples]:
    """Return the index of the first sample, and the frame as it arrives, at a mean power of 1."""
    bins = (encode(frame.payload, frame.layout) + 1) % (1 << frame.sf)
    sync = sync_bins(frame.sync_word, frame.sf, frame.signed_sync)
    sweeps = chirps(frame.sf, frame.preamble_symbols, sync, bins, frame.hardware)
    seconds = sweeps.edges * frame.symbol_s
    edges = (frame.sync_s + seconds) * rate_hz
    first = math.floor(edges[0] + 1e-6)
    carrier = frame.phase_turns + (frame.offset_hz + frame.cfo_hz + frame.drift_hz_per_s / 2 * seconds) * seconds
    latest_s = max((echo.delay_s for echo in frame.path.echoes), default=0.0) if frame.path else 0.0
    count = math.ceil(edges[-1] + latest_s * rate_hz) - first

    def delayed(delay_s: float) -> Samples:
        samples = render(sweeps, edges - first + delay_s * rate_hz, -carrier if frame.inverted else carrier, count)
        return samples.conj() if frame.inverted else samples

    return first, travel(frame.path, delayed, rate_hz) if frame.path else delayed(0.0)


def air(
    frames: Sequence[Transmission], rate_hz: float, duration_s: float, seed: int, noise_power: float = 1.0,
    block_samples: int = 1 << 18,
) -> Iterator[Samples]:  # fmt: skip
    """Yield the frames in white noise, block by block. `noise_power` is over the whole sample rate."""
    random = np.random.default_rng(seed)
    waiting = sorted(frames, key=lambda frame: -frame.start_s)
    sounding: list[tuple[int, Samples]] = []
    total = round(duration_s * rate_hz)
    for start in range(0, total, block_samples):
        count = min(block_samples, total - start)
        block = random.standard_normal(2 * count, np.float32).view(np.complex64) * math.sqrt(noise_power / 2)
        while waiting and waiting[-1].start_s * rate_hz < start + count:
            frame = waiting.pop()
            first, samples = transmit(frame, rate_hz)
            samples *= math.sqrt(noise_power * frame.bandwidth_hz / rate_hz * 10 ** (frame.snr_db / 10))
            sounding.append((first, samples))
        for first, samples in sounding:
            part = samples[max(start - first, 0) : start + count - first]
            block[max(first - start, 0) :][: len(part)] += part
        sounding = [(first, samples) for first, samples in sounding if first + len(samples) > start + count]
        yield block
