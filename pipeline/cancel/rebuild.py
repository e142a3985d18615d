"""Rebuild a decoded frame as it was received, to cancel it and to measure it."""

import math
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.demodulate.kalman import RATE, VALUE
from lzn.pipeline.demodulate.symbols import CARRIER, CLOCK, PhaseModel
from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.waveform import chirps, render
from lzn.pipeline.records import OVERSAMPLING, Beam, Ints, Samples
from lzn.pipeline.symbols.resample import Window
from lzn.pipeline.symbols.workspace import Workspace

from .channel_fit import fit, fit_branches
from .long_preamble import walk_back

_LONGEST_STEP_SAMPLES = 256  # of the fitted gain: a millisecond at 125 kHz


@dataclass(frozen=True, slots=True)
class Rebuilt:
    """This is a frame's share of a channel stream."""

    first: int
    samples: Samples
    power: float
    left_power: float  # of everything else, when this was fitted
    preamble_symbols: int
    start: float  # where the preamble begins
    stop: float
    antenna: int = 0  # the one that hears it best, at which the powers hold

    @property
    def end(self) -> int:
        """Return the position after the last of its samples."""
        return self.first + len(self.samples)


def rebuild(tracker: Tracker, bins: Ints, workspace: Workspace) -> Rebuilt:
    """`bins` are the data symbols that `tracker` was last fitted to; with none, they are left out."""
    excerpt = tracker.excerpt
    sync = tracker.sync
    symbols = tracker.symbols
    size = OVERSAMPLING << sync.sf
    if isinstance(excerpt, Beam):
        excerpt.cover(excerpt.branches.origin, excerpt.end)  # the preamble may be long
    (centre,), (turns,), (cfo_bins,) = tracker.track(symbols.times[:1])
    spacing = size + symbols.states[0, CLOCK, RATE]
    known = Window(centre - excerpt.origin, turns, cfo_bins / spacing, sync.inverted)
    earlier = walk_back(excerpt.samples, known, spacing, tracker.amplitude, workspace)[::-1]
    preamble_symbols = sync.preamble_symbols + len(earlier)
    unphased = tracker.phase_model is PhaseModel.MAGNITUDE
    unknown_gain = tracker.phase_model is PhaseModel.UNKNOWN_GAIN
    fits = []
    for hardware in (True, False) if unphased or unknown_gain else (tracker.phase_model is PhaseModel.HARDWARE,):
        frame = chirps(sync.sf, preamble_symbols, tracker.sync_bins(), bins, hardware)
        edges, carrier, _ = tracker.track(frame.edges)
        edges[: len(earlier)] = excerpt.origin + earlier["centre"] - size / 2
        carrier[: len(earlier)] = earlier["turns"] - earlier["cfo_bins"] / 2
        if unphased and len(bins):  # each symbol keeps the phase it was seen with
            seen = symbols.peak_turns[tracker.data] - symbols.states[tracker.data, CARRIER, VALUE]
            seen -= hardware * ((bins - 1) / (1 << sync.sf) + 0.25)
            frame = frame._replace(turns=frame.turns + np.concatenate([np.zeros(preamble_symbols + 5), seen]))
        first = max(math.floor(edges[0]), excerpt.origin)
        received = excerpt.samples[first - excerpt.origin : math.ceil(edges[-1]) - excerpt.origin]
        model = render(frame, edges - first, carrier, len(received))
        if sync.inverted:
            np.conjugate(model, out=model)
        step_samples = min(size // 4, _LONGEST_STEP_SAMPLES)
        antenna = 0
        if isinstance(excerpt, Beam):
            received = excerpt.branches.between(first, first + len(model))
            model, antenna, power, left_power = fit_branches(received, model, step_samples, tracker.moves)
        else:
            power, left_power = fit(received, model, step_samples, tracker.moves)
        fits.append(Rebuilt(first, model, power, left_power, preamble_symbols, edges[0], edges[-1], antenna))
    return max(fits, key=lambda rebuilt: rebuilt.power)
