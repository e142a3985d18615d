"""What all trackers share. A tracker reads a frame's symbols while it follows the frame's carrier and clock."""

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lzn.pipeline.lora.sync_words import SyncTable, sync_table
from lzn.pipeline.records import OVERSAMPLING, Channel, Doubles, Excerpt, Floats, Ints, SyncEstimate
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, powers
from lzn.pipeline.symbols.workspace import Workspace

from .kalman import ACCELERATION, RATE, VALUE
from .likelihood import likeliest, peak_phases
from .symbols import CARRIER, CLOCK, SYNC_AND_DOWNCHIRPS, Model, PhaseModel, Symbols, make_symbols

_ROOM_CHIPS = 1 << 13  # allocated ahead, so that a short frame need not be moved
_SILENCE = 1e-4  # of the preamble's noise: a symbol with less lies past the end of the stream


class Track(NamedTuple):
    """These are the clock and the carrier at some times."""

    positions: Doubles
    turns: Doubles
    cfo_bins: Doubles


@jit
def _strongest(tones: Floats, workspace: Workspace, out: Ints) -> None:
    for i in range(len(tones)):
        fft(workspace.fft, tones[i], workspace.spectrum)
        powers(workspace.spectrum, workspace.powers)
        out[i] = likeliest(workspace.powers)[0]


@jit
def _sync_bins(first: Floats, second: Floats, table: SyncTable) -> tuple[int, int]:
    best = likeliest(first)[0], likeliest(second)[0]
    top = float(first[best[0]]) * float(second[best[1]])
    for word in range(table.bonuses.size - 1, -1, -1):
        pair = table.likely_bins[word, 0], table.likely_bins[word, 1]
        likelihood = float(first[pair[0]]) * float(second[pair[1]]) * math.exp(table.bonuses[word])
        if likelihood >= top:
            best, top = pair, likelihood
    return best


@jit(allocates=True)
def _track(own_times: Doubles, states: Doubles, anchor: float, size: int, times: Doubles) -> Track:
    track, nearest = Track(np.empty(times.size), np.empty(times.size), np.empty(times.size)), 0
    for i, time in enumerate(times):
        while nearest < own_times.size - 1 and own_times[nearest] < time - 0.5:
            nearest += 1
        step, carrier, clock = time - own_times[nearest], states[nearest, CARRIER], states[nearest, CLOCK]
        track.positions[i] = anchor + size * time + clock[VALUE] + clock[RATE] * step
        track.turns[i] = carrier[VALUE] + (carrier[RATE] + carrier[ACCELERATION] / 2 * step) * step
        track.cfo_bins[i] = carrier[RATE] + carrier[ACCELERATION] * step
    return track


@functools.cache
def _sync_mask(sf: int) -> Floats:
    return np.isin(np.arange(1 << sf), sync_table(sf, ()).bins).astype(F32)


class Tracker(ABC):
    """A tracker holds one frame at one gateway, read as far as has been asked.

    `symbols` holds `count` symbols, of which the first `known` come before the data.
    """

    #: Whether the gain is taken to change within the frame.
    moves = True

    def __init__(
        self, excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, phase_model: PhaseModel
    ) -> None:
        self.excerpt = excerpt
        self.sync = sync
        self.phase_model = phase_model
        self.known = self.count = sync.preamble_symbols + SYNC_AND_DOWNCHIRPS
        self.symbols = make_symbols(self.known + max(10, _ROOM_CHIPS >> sync.sf), sync)
        self._workspace = workspace
        self._table = sync_table(sync.sf, channel.sync_words)
        self._model = Model(
            anchor=float(sync.anchor),
            inverted=sync.inverted,
            coherent=phase_model is not PhaseModel.MAGNITUDE,
            sync_phases=peak_phases(sync.sf, False),
            data_phases=peak_phases(sync.sf, phase_model is PhaseModel.HARDWARE),
            allowed=_sync_mask(sync.sf),
            amplitude=np.array([sync.amplitude + 1e-15]),
            known_bins=np.zeros(0, np.int64),
        )

    def extend(self, data_symbols: int) -> None:
        """Read on, until this many symbols after the downchirps are in hand."""
        first, count = self.count, self.known + data_symbols
        if count > len(self.symbols.times):
            grown = make_symbols(count, self.sync)
            for name in Symbols._fields:
                getattr(grown, name)[:first] = getattr(self.symbols, name)[:first]
            self.symbols = grown
        if count > first:
            self.count = count
            self._read_on(first)

    @abstractmethod
    def _read_on(self, first: int) -> None:
        """Read the symbols from this one up to `count`."""

    @abstractmethod
    def settle(self, bins: Ints) -> None:
        """Fit the tracks to the decoded frame, whose data symbols lie in these bins."""

    @property
    @abstractmethod
    def chance_log_ratio(self) -> float:
        """Return how high a symbol's log ratio can be where there is no peak at all."""

    @property
    def amplitude(self) -> float:
        return float(self._model.amplitude[0])

    @property
    def data(self) -> slice:
        return slice(self.known, self.count)

    def sync_bins(self) -> tuple[int, int]:
        return _sync_bins(self.symbols.rows[self.known - 4], self.symbols.rows[self.known - 3], self._table)

    def sync_word(self) -> int:
        return self._table.word(self.sync_bins(), self.sync.sf)

    def tones_on_track(self, which: slice) -> Floats:
        """Return these symbols, dechirped where their states put them."""
        return self.symbols.tones[which]

    def strongest_bins(self) -> Ints:
        """Demodulate the data plainly, by the highest peak of each symbol."""
        bins = np.empty(self.count - self.known, np.int64)
        _strongest(self.symbols.tones[self.data], self._workspace, bins)
        return bins

    def peak_snr(self) -> float:
        """Return a symbol's energy over the noise density, as a ratio."""
        noise = self.symbols.noise[: self.count]
        noise = np.sort(noise[noise >= _SILENCE * noise[: self.known].min()])
        return self.amplitude**2 / float(noise[len(noise) // 2])

    def track(self, times: Doubles) -> Track:
        """Return the clock and the carrier at these rising times, in symbols from the anchor."""
        symbols, sync = self.symbols, self.sync
        return _track(symbols.times[: self.count], symbols.states, float(sync.anchor), OVERSAMPLING << sync.sf, times)


class CoherentTracker(Tracker):
    """This tracker uses the peaks' phases, and so reads better once it knows what the code has decided."""

    @abstractmethod
    def refit(self, bins: Ints, posteriors: Doubles | float) -> None:
        """Measure again on these data symbols, forget any later ones, and smooth the tracks."""

    @abstractmethod
    def reread(self) -> None:
        """Read every symbol again along the smoothed tracks."""

    @abstractmethod
    def aligned_peaks(self) -> np.ndarray:
        """Return the data symbols' peaks, each turned so that it is real if its phase is as expected."""

    def read_known(self, bins: Ints) -> None:
        """Read these data symbols, which are known, and follow them wherever the signal does not plainly differ."""
        self._model = self._model._replace(known_bins=np.concatenate([np.zeros(self.known, np.int64), bins]))
        self.extend(len(bins))

    def _decide(self, bins: Ints, posteriors: Doubles | float) -> None:
        self.count = self.known + len(bins)
        self.symbols.bins[self.data], self.symbols.posteriors[self.data] = bins, posteriors
        self.symbols.bins[self.known - 4 : self.known - 2] = self.sync_bins()
