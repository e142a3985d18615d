"""What is known of each symbol of a frame, from the preamble on."""

import enum
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles, Floats, Ints, SyncEstimate
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32
from lzn.pipeline.symbols.dechirp import SymbolGrid
from lzn.pipeline.symbols.resample import Window

from .kalman import ACCELERATION, OBSERVATION, RATE, VALUE
from .likelihood import likeliest

#: Kinds of symbol.
PREAMBLE, SYNC, DOWNCHIRP, DATA = range(4)
#: The two things that are tracked: the carrier's phase in turns, and the clock's delay in samples.
CARRIER, CLOCK = range(2)
#: The sync word and the two whole downchirps lie between the preamble and the data.
SYNC_AND_DOWNCHIRPS = 4
_KNOWN_BIN_WRONG = 1e-6  # the likelihood under which a known bin gives way to what is seen


class PhaseModel(enum.Enum):
    """This says what the phase of a data symbol's peak is taken to be."""

    HARDWARE = enum.auto()
    TEXTBOOK = enum.auto()
    MAGNITUDE = enum.auto()  # unknown
    UNKNOWN_GAIN = enum.auto()  # and so is the amplitude


class Symbols(NamedTuple):
    """These arrays have one row for each symbol."""

    times: Doubles  # of the middle, in symbols from the anchor
    kinds: Ints
    bins: Ints  # as decided
    posteriors: Doubles  # the probability that the decision is right
    states: Doubles  # (n, CARRIER or CLOCK, VALUE or RATE or ACCELERATION)
    observations: np.ndarray  # (n, CARRIER or CLOCK) of OBSERVATION
    peaks: np.ndarray  # the decided bin, turned so that a perfect one is the amplitude
    peak_turns: Doubles  # the carrier's phase that it implies
    noise: Doubles  # in one bin
    log_ratios: Doubles  # of the likeliest bin against no peak at all
    n_peaks: Ints  # that stand out of the noise
    tones: Floats  # (n, 2, M), dechirped
    rows: Floats  # (n, M), likelihoods by bin


class Model(NamedTuple):
    """This is what is assumed of a frame."""

    anchor: float
    inverted: bool
    coherent: bool  # in the data symbols
    sync_phases: Floats  # (2, M)
    data_phases: Floats  # (2, M)
    allowed: Floats  # (M,): 1 in the bins that a sync symbol can take
    amplitude: Doubles  # (1,), and kept up to date
    known_bins: Ints  # each symbol's bin, if another gateway has decoded the frame


class Pass(NamedTuple):
    """This says which symbols to read.

    Guided ones are cut where their states say, and others where the filters predict.
    """

    first: int
    stop: int
    guided: bool
    origin: int  # the position of the first of the samples


@jit
def symbol_window(state: Doubles, time: float, anchor: float, size: int, inverted: bool) -> Window:
    """`anchor` is an index into the samples, and `size` a symbol's length in them."""
    return Window(
        centre=anchor + size * time + state[CLOCK, VALUE],
        turns=state[CARRIER, VALUE],
        turns_per_sample=state[CARRIER, RATE] / (size + state[CLOCK, RATE]),
        inverted=inverted,
    )


@jit
def decide_bin(symbols: Symbols, i: int, model: Model) -> None:
    """Take the likeliest bin that this symbol can lie in, or the known one unless it plainly is not."""
    kind, row = symbols.kinds[i], symbols.rows[i]
    if kind == SYNC:
        for k in range(row.size):
            row[k] *= model.allowed[k]
    symbols.bins[i], symbols.posteriors[i] = likeliest(row) if kind in (SYNC, DATA) else (0, 1.0)
    if kind == DATA and i < model.known_bins.size and row[model.known_bins[i]] > _KNOWN_BIN_WRONG:
        symbols.bins[i], symbols.posteriors[i] = model.known_bins[i], 1.0


@jit
def _lay_out(symbols: Symbols, preamble_symbols: int, turns: float, grid: SymbolGrid) -> None:
    for i in range(symbols.times.size):
        after = i - preamble_symbols - 2  # the start of the downchirps
        time = symbols.times[i] = after + (0.5 if after < 2 else 0.75)  # the quarter downchirp is not read
        symbols.kinds[i] = PREAMBLE if after < -2 else SYNC if after < 0 else DOWNCHIRP if after < 2 else DATA
        carrier, clock = symbols.states[i, CARRIER], symbols.states[i, CLOCK]
        carrier[VALUE] = turns + (grid.cfo_bins + grid.drift_bins / 2 * time) * time
        carrier[RATE], carrier[ACCELERATION] = grid.cfo_bins + grid.drift_bins * time, grid.drift_bins
        clock[VALUE], clock[RATE], clock[ACCELERATION] = grid.clock_offset_samples * time, grid.clock_offset_samples, 0


def make_symbols(count: int, sync: SyncEstimate) -> Symbols:
    """Make the arrays, with each symbol's time and kind, and the states that the sync estimate alone predicts."""
    m, (kinds, bins, n_peaks) = 1 << sync.sf, np.zeros((3, count), np.int64)
    times, posteriors, peak_turns, noise, log_ratios = np.empty((5, count))
    symbols = Symbols(
        times=times,
        kinds=kinds,
        bins=bins,
        posteriors=posteriors,
        states=np.empty((count, 2, 3)),
        observations=np.empty((count, 2), OBSERVATION),
        peaks=np.empty(count, complex),
        peak_turns=peak_turns,
        noise=noise,
        log_ratios=log_ratios,
        n_peaks=n_peaks,
        tones=np.empty((count, 2, m), F32),
        rows=np.empty((count, m), F32),
    )
    grid = SymbolGrid(0.0, float(sync.cfo_bins), float(sync.clock_offset_samples), float(sync.drift_bins), False)
    _lay_out(symbols, sync.preamble_symbols, float(sync.turns), grid)
    return symbols
