"""Measure a decoded frame symbol by symbol, for people who study it."""

import numpy as np

from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import Detail, Ints, Samples


def _gains(tracker: Tracker, bins: Ints, hardware: bool) -> Samples:
    """Correlate each data symbol with its own chirp, on the tracked clock and carrier."""
    sync = tracker.sync
    excerpt = tracker.excerpt
    frame = chirps(sync.sf, sync.preamble_symbols, tracker.sync_bins(), bins, hardware)
    edges, carrier_turns, _ = tracker.track(frame.edges)
    bounds = np.ceil(edges[-len(bins) - 1 :]).astype(np.int64)
    first, stop = int(bounds[0]), int(bounds[-1])
    received = excerpt.between(first, stop)
    model = render(frame, edges - first, carrier_turns, len(received))
    products = (received.conj() if sync.inverted else received) * model.conj()
    gains = np.add.reduceat(products, bounds[:-1] - first, dtype=complex) / np.diff(bounds)
    return (gains.conj() if sync.inverted else gains).astype(np.complex64)


def look_inside(tracker: Tracker, bins: Ints, bandwidth_hz: float) -> Detail:
    """Describe a frame whose tracker has been settled on these data symbols."""
    sync = tracker.sync
    symbols = tracker.symbols
    data = tracker.data
    # Radios and software give a chirp different phases. Only under the right one does the gain run on smoothly.
    candidates = [_gains(tracker, bins, hardware) for hardware in (True, False)]
    bin_hz = bandwidth_hz / (1 << sync.sf) * (-1 if sync.inverted else 1)
    return Detail(
        log_likelihoods=np.log(np.maximum(symbols.rows[data], np.finfo(np.float32).tiny * 2)),
        symbols=bins.copy(),
        gains=max(candidates, key=lambda gains: abs(np.vdot(gains[:-1], gains[1:]))),
        cfo_hz=tracker.track(symbols.times[data].copy()).cfo_bins * bin_hz,
    )
