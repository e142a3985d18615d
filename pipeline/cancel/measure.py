"""Measure a frame's power, noise, carrier and clock, and give them as a Reception in the input's own units."""

import math
from typing import Any

import numpy as np

from lzn.pipeline.decode.frame_reader import FrameAttempt
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Beam, Channel, Doubles, Excerpt, Reception, Samples, SyncEstimate
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32
from lzn.pipeline.symbols.dechirp import SymbolGrid, window_at
from lzn.pipeline.symbols.resample import REACH_SAMPLES, passed_noise, resample
from lzn.pipeline.symbols.workspace import Workspace

from .rebuild import Rebuilt

_NOISE_SYMBOLS = 15  # windows in which noise is measured, at most; long ones need fewer
_QUIET_DEVIATIONS = 6  # of a window's power: one this far over the quietest lies under another frame


@jit(allocates=True)
def _quiet_power(samples: Samples, grid: SymbolGrid, times: Doubles, count: int, workspace: Workspace) -> float:
    m, chips, found = workspace.m, workspace.chips, np.empty(count)
    least, total, quiet = 1e300, 0.0, 0
    for i in range(count):
        resample(
            samples, window_at(grid, times[(2 * i + 1) * times.size // (2 * count)], m), workspace.resampler, chips
        )
        energy = F32(0)
        for n in range(m):
            energy += chips[0, n] ** 2 + chips[1, n] ** 2
        found[i], least = energy / m, min(least, float(energy) / m)
    for power in found:
        if power <= least * (1 + _QUIET_DEVIATIONS / math.sqrt(m)):
            total, quiet = total + power, quiet + 1
    return total / quiet


def residual_noise_power(residual: Excerpt, sync: SyncEstimate, times: Doubles, workspace: Workspace) -> float:
    """Return the power inside a frame's bandwidth where that is least, in a stream that it was taken out of.

    `times` are those of its symbols.
    """
    grid = SymbolGrid(float(sync.anchor - residual.origin), float(sync.cfo_bins), 0.0, 0.0, sync.inverted)
    count = min(_NOISE_SYMBOLS, 5 + (2048 >> sync.sf))
    return _quiet_power(residual.samples, grid, times, count, workspace) / passed_noise() + 1e-30


def snr_db(residual: Excerpt, rebuilt: Rebuilt, sync: SyncEstimate, times: Doubles, workspace: Workspace) -> float:
    """Return the SNR of a frame that has been taken out of the stream, at the antenna that hears it best."""
    if residual.samples.ndim > 1:
        first, stop = max(rebuilt.first - REACH_SAMPLES, residual.origin), rebuilt.end + REACH_SAMPLES
        residual = Excerpt(residual.between(first, stop)[:, rebuilt.antenna].copy(), first)
    return round(decibels(rebuilt.power / residual_noise_power(residual, sync, times, workspace)), 2)


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def describe(result: FrameAttempt, rebuilt: Rebuilt | None, channel: Channel, ratio: float) -> Reception:
    """The SNR comes from the symbols' spectra, which understates a high one. `residual_noise_power` does better."""
    tracker = result.tracker
    decoded = result.decoded
    sync = tracker.sync
    m = 1 << tracker.sync.sf
    preamble_symbols = rebuilt.preamble_symbols if rebuilt else sync.preamble_symbols
    last = float(tracker.symbols.times[tracker.count - 1])
    track = tracker.track(np.array([-2.0 - preamble_symbols, 0.0, last]))
    start, anchor, end = track.positions.tolist()
    _, cfo_bins, _ = track.cfo_bins.tolist()
    dilation = (end - anchor) / (last * OVERSAMPLING * m)
    cfo_hz = cfo_bins / dilation * channel.bandwidth_hz / m * (-1 if sync.inverted else 1)
    power = rebuilt.power if rebuilt else tracker.amplitude**2
    power_dbfs = decibels(power)
    known: dict[str, Any] = {}
    if header := result.header:
        known = {"cr": header.parity_bits, "length": header.length, "long_interleaving": header.is_long}
    if decoded is not None:
        layout = decoded.layout
        known = {
            "cr": layout.header.parity_bits,
            "long_interleaving": layout.header.is_long,
            "crc": decoded.crc if decoded.good else "bad",
            "payload": decoded.payload,
            "combined": decoded.good and isinstance(tracker.excerpt, Beam) and tracker.excerpt.whitening is not None,
            "ldro": layout.ldro,
            "implicit": layout.implicit,
            "length": layout.header.length,
            "airtime_s": (preamble_symbols + 2 + DOWNCHIRPS + layout.n_symbols) * m / channel.bandwidth_hz,
        }
    return Reception(
        sample=round(float(rebuilt.start if rebuilt else start) / ratio, 3),
        sync_sample=round(float(anchor) / ratio, 3),
        frequency_hz=channel.frequency_hz,
        offset_hz=channel.offset_hz,
        bandwidth_hz=channel.bandwidth_hz,
        sf=sync.sf,
        sync_word=tracker.sync_word(),
        inverted=sync.inverted,
        snr_db=round(decibels(tracker.peak_snr() / m), 2),
        power_dbfs=round(power_dbfs, 2),
        rssi_dbm=None if channel.rssi_offset_db is None else round(power_dbfs + channel.rssi_offset_db, 2),
        cfo_hz=round(float(cfo_hz), 1),
        clock_ppm=round(float(1 / dilation - 1) * 1e6, 2),
        preamble_symbols=preamble_symbols,
        receiver=channel.receiver,
        **known,
    )
