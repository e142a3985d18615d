"""Follow a frame whose payload is known, to time it and to cancel it where it could not be decoded."""

import cmath
import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.decode.frame_reader import FrameAttempt
from lzn.pipeline.decode.validate import DecodedFrame
from lzn.pipeline.demodulate.moving.gain_tracker import GainTracker
from lzn.pipeline.demodulate.phase_tracker import PhaseTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.demodulate.tracker import CoherentTracker
from lzn.pipeline.fine_sync.preamble_fit import Prior, fit_preamble
from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.lora.bit_chain import Layout, blocks, encode, received_bits
from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.records import (
    OVERSAMPLING,
    SHORTEST_PREAMBLE,
    Excerpt,
    Header,
    Hypothesis,
    Ints,
    Reception,
    SyncEstimate,
)
from lzn.pipeline.schedule.attempt import Context, conclude
from lzn.pipeline.schedule.outcomes import Decoded
from lzn.pipeline.symbols.dechirp import UP, SymbolGrid, cut_tones_on

_STRONG_PREAMBLE = 45.0  # coherent power over the noise, at which it places itself better than another gateway can
_PRESENT_DEVIATIONS = 4.5  # of the mean power that noise alone puts in the frame's bins
_MOST_CONTRARY = 2  # symbols that plainly say something else. Another payload with a good CRC differs in more
_IN_PHASE = 0.85  # mean cosine of the peaks' phase errors that leaves no need to try another model


def layout_of(heard: Reception) -> Layout:
    header = Header(heard.length or 0, heard.cr or 1, heard.crc != "none")
    header = header.with_long_interleaving() if heard.long_interleaving else header
    return Layout(heard.sf, header, bool(heard.implicit), bool(heard.ldro), heard.sf <= 6)


def bins_of(heard: Reception) -> Ints:
    return (encode(heard.payload or b"", layout_of(heard)) + 1) % (1 << heard.sf)


def _with_gain(excerpt: Excerpt, sync: SyncEstimate, context: Context) -> SyncEstimate:
    """Add the gain to a sync estimate. A strong preamble also refines its time and frequency."""
    workspace = context.workspace
    inverted = sync.inverted
    prior = Prior(*drift_priors(sync.sf, context.channel.bandwidth_hz)[0], clock_spread_samples(sync.sf))
    guess = SymbolGrid(sync.position(-2) - excerpt.origin, float(sync.cfo_bins), 0.0, 0.0, inverted)
    power, grid = fit_preamble(excerpt.samples, guess, prior, workspace)
    if power > _STRONG_PREAMBLE:
        sync = replace(
            sync,
            anchor=excerpt.origin + grid.origin + 2 * (OVERSAMPLING * workspace.m + grid.clock_offset_samples),
            cfo_bins=grid.cfo_bins + 2 * grid.drift_bins,
            drift_bins=grid.drift_bins,
            clock_offset_samples=grid.clock_offset_samples,
        )
    grid = SymbolGrid(
        float(sync.anchor - excerpt.origin),
        float(sync.cfo_bins),
        float(sync.clock_offset_samples),
        float(sync.drift_bins),
        inverted,
    )
    tones = np.empty((SHORTEST_PREAMBLE, workspace.m), np.complex64)
    cut_tones_on(excerpt.samples, grid, -2.0 - len(tones), UP, workspace, tones)
    peak = complex(tones.sum(axis=1).mean())
    return replace(sync, turns=cmath.phase(peak) / (2 * math.pi), amplitude=abs(peak), drift_prior=0)


def _contrary(seen: Ints, known_bins: Ints, layout: Layout) -> int:
    """Count the symbols that differ in more than their padding."""
    if layout.header.is_long:
        return int(np.count_nonzero((seen != known_bins)[blocks(layout)[0].first_symbol : -1]))
    count = 0
    for block in blocks(layout):
        differ = received_bits(seen, layout.sf, block) != received_bits(known_bins, layout.sf, block)
        count += int(differ[: layout.n_nibbles - block.first_nibble].any(axis=0).sum())
    return count


def _in_phase(tracker: CoherentTracker) -> float:
    peaks = tracker.aligned_peaks() / np.sqrt(tracker.symbols.noise[tracker.data])
    return float(peaks.real.sum() / (np.abs(peaks).sum() + 1e-30))


def follow_known(excerpt: Excerpt, sync: SyncEstimate, heard: Reception, context: Context) -> Decoded | None:
    """Follow the frame that `heard` describes, about where `sync` has it. Return None if it is not there."""
    if excerpt.samples.ndim > 1:
        hypothesis = Hypothesis(sync.sf, sync.inverted, sync.position(-2), sync.cfo_bins, 0.0, 0)
        excerpt = steer(excerpt, hypothesis, context.workspace)[0].cover(excerpt.origin, excerpt.end)
    sync = _with_gain(excerpt, sync, context)
    layout = layout_of(heard)
    known_bins = bins_of(heard)
    trackers: list[CoherentTracker] = []
    for kind in (PhaseTracker, GainTracker):
        for phase_model in (PhaseModel.HARDWARE, PhaseModel.TEXTBOOK):
            trackers.append(kind(excerpt, sync, context.channel, context.workspace, phase_model))
            trackers[-1].read_known(known_bins)
            if _in_phase(trackers[-1]) > _IN_PHASE:
                break
        tracker = max(trackers, key=_in_phase)
        if _in_phase(tracker) > _IN_PHASE or tracker.peak_snr() < _STRONG_PREAMBLE / 8:
            break
    tracker.refit(tracker.symbols.bins[tracker.data].copy(), 1.0)
    tracker.reread()
    symbols = tracker.symbols
    bins = tracker.symbols.bins[tracker.data].copy()
    levels = np.minimum(np.abs(symbols.peaks[tracker.data]) ** 2 / symbols.noise[tracker.data], 6.0)[bins == known_bins]
    if (
        levels.sum() < len(known_bins) + _PRESENT_DEVIATIONS * math.sqrt(len(known_bins))
        or _contrary(bins, known_bins, layout) > _MOST_CONTRARY
    ):
        return None
    frame = DecodedFrame(layout, heard.payload or b"", heard.crc or "none", True, bins, np.ones(len(bins)), 0.0)
    decoded = conclude(FrameAttempt(tracker, layout.header, frame), context)
    return replace(decoded, reception=replace(decoded.reception, sync_word=heard.sync_word, combined=True))
