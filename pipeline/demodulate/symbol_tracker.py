"""Read a frame's symbols while following its carrier and its clock."""

import cmath
import enum
import functools
import math
from typing import NamedTuple

import numpy as np

from lzn.pipeline.lora.priors import SyncTable, drift_priors, slip_spread_samples, sync_table
from lzn.pipeline.records import OVERSAMPLING, Channel, Doubles, Excerpt, Floats, Ints, Samples, SyncEstimate
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import kernel, leaf
from lzn.pipeline.simd.planar import F32, powers
from lzn.pipeline.symbols.dechirp import Tools, correlate, dechirp, resample

from .kalman import predict, smooth, update
from .likelihood import MISMATCH, likeliest, peak_phases, weigh

_PREAMBLE, _SYNC, _DOWN, _DATA = range(4)
_CARRIER, _CLOCK = range(2)
_ROOM_CHIPS = 1 << 13  # allocated ahead, so that a short frame need not be moved
_UNSEEN = 1e6  # the variance of an observation that says nothing
# How far a real transmitter strays in one symbol: phase in turns, and position in samples.
_PHASE_WANDER_TURNS, _CLOCK_WANDER_SAMPLES = 0.004, 0.002
_OFFSET_WANDER, _DRIFT_WANDER = 0.3, 0.05  # as shares of the drift's prior spread


class PhaseModel(enum.Enum):
    """What the phase of a data symbol's peak is taken to be."""

    HARDWARE = enum.auto()
    TEXTBOOK = enum.auto()
    MAGNITUDE = enum.auto()  # unknown


class Symbols(NamedTuple):
    """One row a symbol, from the preamble on."""

    times: Doubles  # of the middle, in symbols from the anchor
    kinds: Ints
    bins: Ints  # as decided
    trust: Doubles  # the probability that the decision is right
    states: Doubles  # (n, 2, 3): the carrier in turns and the delay in samples, with two derivatives
    observations: Doubles  # (n, 2, 3), of the same two
    peaks: np.ndarray  # the decided bin, turned so that a perfect one is the amplitude
    peak_turns: Doubles  # the carrier's phase that it implies
    noise: Doubles  # in one bin
    log_ratios: Doubles  # of the likeliest bin against no peak at all
    strays: Ints  # peaks that stand out of the noise
    tones: Floats  # (n, 2, M), dechirped
    rows: Floats  # (n, M), likelihoods by bin


class _Model(NamedTuple):
    anchor: float
    inverted: bool
    coherent: bool
    phases: Floats  # (2, 2, M): of sync and of data symbols
    allowed: Floats  # (M,): 1 in the bins that a sync symbol can take
    wander: Doubles  # (2, 3)
    amplitude: Doubles  # (1,)


@leaf
def _observe(symbols: Symbols, i: int, model: _Model) -> None:
    """Measure the carrier and the delay on a decided symbol."""
    kind, amplitude, bin_ = symbols.kinds[i], model.amplitude[0], symbols.bins[i]
    peak, by_sweep, by_time = correlate(symbols.tones[i], bin_)
    scale = 12 / (2 * math.pi) * peak.conjugate() / (abs(peak) * max(abs(peak), amplitude) + 1e-30)
    if kind == _DATA:
        peak *= complex(model.phases[1, 0, bin_], -model.phases[1, 1, bin_])
    phased = model.coherent or kind != _DATA
    noise = symbols.noise[i] + MISMATCH / 4 * amplitude**2
    miss = abs(peak - amplitude) ** 2 if phased else (abs(peak) - amplitude) ** 2
    noise += max(miss / 3 - noise, 0.0)  # a peak that fits badly has a collider in it
    variance = min(noise / (8 * math.pi**2 * amplitude**2 * (symbols.trust[i] ** 2 + 1e-9)), _UNSEEN)
    state, carrier, clock = (
        symbols.states[i],
        symbols.observations[i, _CARRIER],
        symbols.observations[i, _CLOCK],
    )
    symbols.peaks[i], symbols.peak_turns[i] = peak, state[_CARRIER, 0] + cmath.phase(peak) / (2 * math.pi)
    if phased:
        carrier[0], carrier[1], carrier[2] = 0, symbols.peak_turns[i], variance
    else:
        carrier[0], carrier[1], carrier[2] = 1, state[_CARRIER, 1] + (by_time * scale).imag, 24 * variance
    late_samples = 2 * (by_sweep * scale).imag * (1 if kind == _DOWN else -1)
    clock[0], clock[1], clock[2] = 0, state[_CLOCK, 0] + late_samples, 4 * 12 * variance


@leaf
def _follow(
    samples: Samples, origin: int, symbols: Symbols, first: int, stop: int, guided: bool, beliefs: Doubles,
    model: _Model, tools: Tools,
) -> None:  # fmt: skip
    """Read symbols in turn. Guided ones are cut where `states` says, others where the filters predict."""
    m = tools.powers.size
    for i in range(first, stop):
        kind, state, row = symbols.kinds[i], symbols.states[i], symbols.rows[i]
        for which in range(2):
            predict(beliefs[which], symbols.times[i] - symbols.times[max(i - 1, 0)], model.wander[which])
            if not guided:
                for component in range(3):
                    state[which, component] = beliefs[which, 0, component]
        centre = model.anchor - origin + 2 * m * symbols.times[i] + state[_CLOCK, 0]
        per_sample = state[_CARRIER, 1] / (2 * m + state[_CLOCK, 1])
        resample(samples, centre, state[_CARRIER, 0], per_sample, model.inverted, tools)
        dechirp(tools.chips, tools.chirp, -1 if kind == _DOWN else 1, symbols.tones[i])
        fft(tools.fft, symbols.tones[i], tools.spectrum)
        phases, coherent = model.phases[int(kind == _DATA)], model.coherent or kind != _DATA
        symbols.log_ratios[i], symbols.noise[i], symbols.strays[i] = weigh(
            tools.spectrum, phases, model.amplitude[0], coherent, tools.powers, row
        )
        if kind == _SYNC:
            for k in range(m):
                row[k] *= model.allowed[k]
        symbols.bins[i], symbols.trust[i] = likeliest(row) if kind in (_SYNC, _DATA) else (0, 1.0)
        _observe(symbols, i, model)
        for which in range(2):
            update(beliefs[which], symbols.observations[i, which])
        if not guided:  # follow a slow fade, or an AGC
            change = min(max(abs(symbols.peaks[i]) / model.amplitude[0] - 1, -0.5), 0.5)
            model.amplitude[0] *= 1 + 0.04 * symbols.trust[i] * change


@leaf
def _observe_all(symbols: Symbols, count: int, model: _Model) -> None:
    total, weight = 0.0, 0.0
    for i in range(count):
        _observe(symbols, i, model)
        power, noise = abs(symbols.peaks[i]) ** 2, symbols.noise[i] + MISMATCH * model.amplitude[0] ** 2
        trust = symbols.trust[i] / (noise + (math.sqrt(power) - model.amplitude[0]) ** 2 / 3)
        total, weight = total + trust * math.sqrt(max(power - symbols.noise[i] / 2, 0.0)), weight + trust
    model.amplitude[0] = total / weight + 1e-15


@leaf
def _strongest(symbols: Symbols, first: int, stop: int, tools: Tools, out: Ints) -> None:
    for i in range(first, stop):
        fft(tools.fft, symbols.tones[i], tools.spectrum)
        powers(tools.spectrum, tools.powers)
        out[i - first] = likeliest(tools.powers)[0]


@leaf
def _sync_bins(first: Floats, second: Floats, table: SyncTable) -> tuple[int, int]:
    best = likeliest(first)[0], likeliest(second)[0]
    top = float(first[best[0]]) * float(second[best[1]])
    for word in range(table.bonuses.size - 1, -1, -1):
        pair = table.likely_bins[word, 0], table.likely_bins[word, 1]
        likelihood = float(first[pair[0]]) * float(second[pair[1]]) * math.exp(table.bonuses[word])
        if likelihood >= top:
            best, top = pair, likelihood
    return best


@kernel
def _smooth_tracks(symbols: Symbols, count: int, priors: Doubles, model: _Model) -> None:
    _observe_all(symbols, count, model)
    observations, states = np.empty((count, 3)), np.empty((count, 3))
    for which in range(2):
        for i, column in np.ndindex(count, 3):
            observations[i, column] = symbols.observations[i, which, column]
        smooth(priors[which], symbols.times[:count], observations, model.wander[which], states)
        for i, column in np.ndindex(count, 3):
            symbols.states[i, which, column] = states[i, column]


@kernel
def _track(own_times: Doubles, states: Doubles, anchor: float, size: int, times: Doubles) -> Doubles:
    out, nearest = np.empty((3, times.size)), 0
    for i, time in enumerate(times):
        while nearest < own_times.size - 1 and own_times[nearest] < time - 0.5:
            nearest += 1
        step, carrier, clock = time - own_times[nearest], states[nearest, _CARRIER], states[nearest, _CLOCK]
        out[0, i] = anchor + size * time + clock[0] + clock[1] * step
        out[1, i], out[2, i] = carrier[0] + (carrier[1] + carrier[2] / 2 * step) * step, carrier[1] + carrier[2] * step
    return out


@leaf
def _lay_out(symbols: Symbols, known: int, turns: float, cfo_bins: float, drift: float, slip: float) -> None:
    """Each symbol's time and kind, and the tracks that the lock alone predicts."""
    for i in range(symbols.times.size):
        after = i - (known - 2)  # the start of the downchirps
        time = symbols.times[i] = after + (0.5 if after < 2 else 0.75)  # the quarter downchirp is not read
        symbols.kinds[i] = _PREAMBLE if after < -2 else _SYNC if after < 0 else _DOWN if after < 2 else _DATA
        carrier, clock = symbols.states[i, _CARRIER], symbols.states[i, _CLOCK]
        carrier[0], carrier[1], carrier[2] = (
            turns + (cfo_bins + drift / 2 * time) * time,
            cfo_bins + drift * time,
            drift,
        )
        clock[0], clock[1], clock[2] = slip * time, slip, 0.0


def _allocate(count: int, lock: SyncEstimate) -> Symbols:
    m, (kinds, bins, strays) = 1 << lock.sf, np.zeros((3, count), np.int64)
    times, trust, peak_turns, noise, log_ratios = np.empty((5, count))
    states, observations = np.empty((2, count, 2, 3))
    symbols = Symbols(
        times, kinds, bins, trust, states, observations, np.empty(count, complex), peak_turns, noise, log_ratios,
        strays, np.empty((count, 2, m), F32), np.empty((count, m), F32),
    )  # fmt: skip
    _lay_out(symbols, lock.preamble_symbols + 4, lock.turns, lock.cfo_bins, lock.drift_bins, lock.slip_samples)
    return symbols


@functools.cache
def _expectations(
    sf: int, bandwidth_hz: float, prior: int, style: PhaseModel
) -> tuple[Doubles, Floats, Floats, Doubles]:
    """The filters' priors, less what a lock measures; then the model's phases, allowed bins and wander."""
    (mean_drift, drift), priors = drift_priors(sf, bandwidth_hz)[prior], np.zeros((2, 4, 3))
    priors[_CARRIER, 0, 2] = mean_drift
    priors[:, [1, 2, 3], [0, 1, 2]] = [[0.1, 0.1, drift**2], [1.0, slip_spread_samples(sf) ** 2, 0.0]]
    spreads = [[_PHASE_WANDER_TURNS, _OFFSET_WANDER * drift, _DRIFT_WANDER * drift], [_CLOCK_WANDER_SAMPLES, 0, 0]]
    allowed = np.zeros(1 << sf, F32)
    allowed[sync_table(sf, ()).bins] = 1
    phases = np.array([peak_phases(sf, False), peak_phases(sf, style is PhaseModel.HARDWARE)])
    return priors, phases, allowed, np.square(spreads)


class SymbolTracker:
    """One frame at one gateway, read as far as has been asked. `known` symbols precede the data."""

    def __init__(self, excerpt: Excerpt, lock: SyncEstimate, channel: Channel, tools: Tools, style: PhaseModel) -> None:
        self.excerpt, self.lock, self.style, self._tools = excerpt, lock, style, tools
        self._table = sync_table(lock.sf, channel.sync_words)
        self.known = self.count = lock.preamble_symbols + 4
        self.symbols = _allocate(self.known + max(10, _ROOM_CHIPS >> lock.sf), lock)
        priors, phases, allowed, wander = _expectations(lock.sf, channel.bandwidth_hz, lock.drift_prior, style)
        self._priors = priors.copy()
        self._priors[:, 0, :2] = self.symbols.states[0, :, :2]
        amplitude = np.array([lock.amplitude + 1e-15])
        self._model = _Model(
            lock.anchor, lock.inverted, style is not PhaseModel.MAGNITUDE, phases, allowed, wander, amplitude
        )
        self._beliefs = self._priors.copy()
        self._read(0, self.known, guided=True)

    def _read(self, first: int, stop: int, guided: bool) -> None:
        samples, origin = self.excerpt.samples, self.excerpt.origin
        _follow(samples, origin, self.symbols, first, stop, guided, self._beliefs, self._model, self._tools)

    def extend(self, data_symbols: int) -> None:
        """Read on, until this many symbols after the downchirps are in hand."""
        count = self.known + data_symbols
        if count > len(self.symbols.times):
            grown = _allocate(count, self.lock)
            for name in Symbols._fields:
                getattr(grown, name)[: self.count] = getattr(self.symbols, name)[: self.count]
            self.symbols = grown
        if count > self.count:
            self._read(self.count, count, guided=False)
            self.count = count

    def refit(self, bins: Ints, trust: Doubles | float) -> None:
        """Measure again on these data symbols, forget any later ones, and smooth both tracks."""
        symbols = self.symbols
        self.count = count = self.known + len(bins)
        symbols.bins[self.known : count], symbols.trust[self.known : count] = bins, trust
        symbols.bins[self.known - 4 : self.known - 2] = self.sync_bins()
        _smooth_tracks(symbols, count, self._priors, self._model)

    def reread(self) -> None:
        """Read every symbol again along the smoothed tracks."""
        self._beliefs = self._priors.copy()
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
        return self._table.word(self.sync_bins(), self.lock.sf)

    def strongest_bins(self) -> Ints:
        """Plain demodulation of the data: the highest peak of each symbol."""
        bins = np.empty(self.count - self.known, np.int64)
        _strongest(self.symbols, self.known, self.count, self._tools, bins)
        return bins

    @property
    def data(self) -> slice:
        return slice(self.known, self.count)

    @property
    def amplitude(self) -> float:
        return float(self._model.amplitude[0])

    def peak_snr(self) -> float:
        """A symbol's energy over the noise density, as a ratio."""
        return self.amplitude**2 / float(np.sort(self.symbols.noise[: self.count])[self.count // 2])

    def track(self, times: Doubles) -> Doubles:
        """Rows of position, carrier phase in turns and offset in bins, at these rising times."""
        symbols, lock = self.symbols, self.lock
        return _track(symbols.times[: self.count], symbols.states, float(lock.anchor), OVERSAMPLING << lock.sf, times)
