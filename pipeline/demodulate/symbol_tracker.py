"""Read a frame's symbols while following its carrier and its clock."""

import functools
import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.lora.sync_words import SyncTable, sync_table
from lzn.pipeline.records import OVERSAMPLING, Channel, Doubles, Excerpt, Floats, Ints, SyncEstimate
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, powers
from lzn.pipeline.symbols.workspace import Workspace

from .kalman import ACCELERATION, FILTER, RATE, VALUE
from .likelihood import likeliest, peak_phases
from .symbols import CARRIER, CLOCK, SYNC_AND_DOWNCHIRPS, PhaseModel, Symbols, make_symbols
from .tracking import Model, Pass, follow, smooth_tracks

_ROOM_CHIPS = 1 << 13  # allocated ahead, so that a short frame need not be moved
# How far a real transmitter strays in one symbol: its phase, and its position.
_PHASE_NOISE_TURNS, _CLOCK_NOISE_SAMPLES = 0.004, 0.002
_OFFSET_NOISE, _DRIFT_NOISE = 0.3, 0.05  # likewise, as shares of the drift's prior spread
# Variances at the first symbol. They are loose, since the filters see the same symbols that fine sync saw.
_PHASE_VARIANCE, _OFFSET_VARIANCE, _DELAY_VARIANCE = 0.1, 0.1, 1.0
_FADING_NOISE = np.square([0.015, 0.008, 0])  # what a Doppler spread of a fiftieth of a bin adds to the carrier's
_FADING_SYMBOL_S = 0.005  # longer symbols see more of a walker's fading, up to what a phase can be followed through
_SILENCE = 1e-4  # of the preamble's noise: a symbol with less lies past the end of the stream


class Track(NamedTuple):
    """The clock and the carrier at some times."""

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
def _priors(sf: int, bandwidth_hz: float, drift_prior: int) -> np.ndarray:
    """The carrier's and the clock's filter, less what fine sync measures."""
    (mean_drift, drift), filters = drift_priors(sf, bandwidth_hz)[drift_prior], np.zeros(2, FILTER)
    filters["mean"][CARRIER, ACCELERATION] = mean_drift
    filters["covariance"][CARRIER] = np.diag([_PHASE_VARIANCE, _OFFSET_VARIANCE, drift**2])
    filters["covariance"][CLOCK] = np.diag([_DELAY_VARIANCE, clock_spread_samples(sf) ** 2, 0.0])
    filters["process_noise"][CARRIER] = np.square([_PHASE_NOISE_TURNS, _OFFSET_NOISE * drift, _DRIFT_NOISE * drift])
    filters["process_noise"][CLOCK, VALUE] = _CLOCK_NOISE_SAMPLES**2
    return filters


@functools.cache
def _sync_mask(sf: int) -> Floats:
    return np.isin(np.arange(1 << sf), sync_table(sf, ()).bins).astype(F32)


class SymbolTracker:
    """One frame at one gateway, read as far as has been asked. `known` symbols precede the data.

    If it `fades`, its amplitude and phase are followed from symbol to symbol.
    """

    def __init__(
        self,
        excerpt: Excerpt,
        sync: SyncEstimate,
        channel: Channel,
        workspace: Workspace,
        phase_model: PhaseModel,
        fades: bool = False,
    ) -> None:
        self.excerpt, self.sync, self.phase_model, self._workspace = excerpt, sync, phase_model, workspace
        self._table = sync_table(sync.sf, channel.sync_words)
        self.known = self.count = sync.preamble_symbols + SYNC_AND_DOWNCHIRPS
        self.symbols = make_symbols(self.known + max(10, _ROOM_CHIPS >> sync.sf), sync)
        self._priors = _priors(sync.sf, channel.bandwidth_hz, sync.drift_prior).copy()
        self.fades = fades
        self._priors["process_noise"][CARRIER] += (
            fades * _FADING_NOISE * min(1 + ((1 << sync.sf) / channel.bandwidth_hz / _FADING_SYMBOL_S) ** 2, 4)
        )
        self._priors["mean"][:, :ACCELERATION] = self.symbols.states[0, :, :ACCELERATION]
        self._model = Model(
            anchor=float(sync.anchor),
            inverted=sync.inverted,
            coherent=phase_model is not PhaseModel.MAGNITUDE,
            sync_phases=peak_phases(sync.sf, False),
            data_phases=peak_phases(sync.sf, phase_model is PhaseModel.HARDWARE),
            allowed=_sync_mask(sync.sf),
            amplitude=np.array([sync.amplitude + 1e-15]),
            fades=fades,
            told=np.zeros(0, np.int64),
        )
        self._start()

    def _start(self) -> None:
        """Read the known symbols."""
        self._filters = self._priors.copy()
        self._read(0, self.count, guided=not self.fades)

    def _read(self, first: int, stop: int, guided: bool) -> None:
        which = Pass(first, stop, guided, self.excerpt.origin)
        follow(self.excerpt.samples, which, self.symbols, self._filters, self._model, self._workspace)

    def extend(self, data_symbols: int) -> None:
        """Read on, until this many symbols after the downchirps are in hand."""
        count = self.known + data_symbols
        if count > len(self.symbols.times):
            grown = make_symbols(count, self.sync)
            for name in Symbols._fields:
                getattr(grown, name)[: self.count] = getattr(self.symbols, name)[: self.count]
            self.symbols = grown
        if count > self.count:
            self._read(self.count, count, guided=False)
            self.count = count

    def tell(self, bins: Ints) -> None:
        """Read these data symbols, which are known, and follow them wherever the signal does not plainly differ."""
        self._model = self._model._replace(told=np.concatenate([np.zeros(self.known, np.int64), bins]))
        self.extend(len(bins))

    def refit(self, bins: Ints, posteriors: Doubles | float) -> None:
        """Measure again on these data symbols, forget any later ones, and smooth both tracks."""
        symbols = self.symbols
        self.count = count = self.known + len(bins)
        symbols.bins[self.known : count], symbols.posteriors[self.known : count] = bins, posteriors
        symbols.bins[self.known - 4 : self.known - 2] = self.sync_bins()
        smooth_tracks(symbols, count, self._priors, self._model)

    def reread(self) -> None:
        """Read every symbol again along the smoothed tracks."""
        self._filters = self._priors.copy()
        self._read(0, self.count, guided=True)

    def sync_bins(self) -> tuple[int, int]:
        return _sync_bins(self.symbols.rows[self.known - 4], self.symbols.rows[self.known - 3], self._table)

    def settle(self, bins: Ints) -> None:
        """Fit the tracks to the decoded frame. An unusual sync word is read again along them."""
        self.refit(bins, 1.0)
        if self.sync_word() not in self._table.likely_words.tolist():
            self._read(self.known - 4, self.known - 2, guided=True)
            self.refit(bins, 1.0)

    def sync_word(self) -> int:
        return self._table.word(self.sync_bins(), self.sync.sf)

    def tones_on_track(self, which: slice) -> Floats:
        """These symbols, dechirped where their states put them."""
        return self.symbols.tones[which]

    def strongest_bins(self) -> Ints:
        """Plain demodulation of the data: the highest peak of each symbol."""
        bins = np.empty(self.count - self.known, np.int64)
        _strongest(self.symbols.tones[self.data], self._workspace, bins)
        return bins

    @property
    def data(self) -> slice:
        return slice(self.known, self.count)

    @property
    def moves(self) -> bool:
        """Whether its gain was taken to change within the frame."""
        return self.fades or self.phase_model is PhaseModel.UNKNOWN_GAIN

    @property
    def luck(self) -> float:
        """By how much a symbol's log ratio can be high where there is no peak at all.

        A gain that is followed sinks to the level of the noise's own peaks.
        """
        return math.log(self._workspace.m) if self.fades else 0.0

    @property
    def amplitude(self) -> float:
        return float(self._model.amplitude[0])

    def peak_snr(self) -> float:
        """A symbol's energy over the noise density, as a ratio."""
        noise = self.symbols.noise[: self.count]
        noise = np.sort(noise[noise >= _SILENCE * noise[: self.known].min()])
        return self.amplitude**2 / float(noise[len(noise) // 2])

    def track(self, times: Doubles) -> Track:
        """At these rising times, in symbols from the anchor."""
        symbols, sync = self.symbols, self.sync
        return _track(symbols.times[: self.count], symbols.states, float(sync.anchor), OVERSAMPLING << sync.sf, times)
