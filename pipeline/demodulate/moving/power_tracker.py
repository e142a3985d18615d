"""Read a frame's symbols by their power alone, on a path of which nothing is known."""

import numpy as np

from lzn.pipeline.demodulate.kalman import ACCELERATION, FILTER, RATE, VALUE, smooth
from lzn.pipeline.demodulate.symbols import CARRIER, CLOCK, DOWNCHIRP, Pass, PhaseModel, symbol_window
from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.records import OVERSAMPLING, Channel, Doubles, Excerpt, Floats, Ints, SyncEstimate
from lzn.pipeline.symbols.dechirp import DOWN, UP, cut_tone
from lzn.pipeline.symbols.workspace import Workspace

from .power_likelihood import PROFILE_REACH, chance_log_ratio
from .power_tracking import MEMORY, TONE, PowerModel, follow_powers

# Standard deviations at the first symbol, and what is gained in each later one.
_TONE_BINS, _SLOPE_BINS, _DELAY_SAMPLES = 0.3, 0.01, 0.5
_TONE_NOISE_BINS, _SLOPE_NOISE, _DELAY_NOISE_SAMPLES = 0.02, 0.05, 0.004  # the second is of the drift's prior spread
_SLIP_REACH, _SLIP_ODDS = 4, 0.1  # a slip may lie this many symbols from where it was put, at these odds for each
_CHEAP_CLOCKS = 3.0  # times the usual spread, for an SDR without a TCXO


class PowerTracker(Tracker):
    """`reduced` are the data symbols that take only every fourth bin.

    It follows drift and steps, and so can be led away by tones that only stray. A `steady` one cannot do either.
    """

    def __init__(
        self, excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, reduced: range, steady: bool
    ) -> None:
        super().__init__(excerpt, sync, channel, workspace, PhaseModel.UNKNOWN_GAIN)
        drift_bins = drift_priors(sync.sf, channel.bandwidth_hz)[0][1]
        carrier, clock = self.symbols.states[0]
        filters, clock_spread = np.zeros(2, FILTER), _CHEAP_CLOCKS * clock_spread_samples(self.sync.sf)
        filters["mean"][TONE, :ACCELERATION] = carrier[RATE:] - clock[:ACCELERATION] / OVERSAMPLING
        filters["mean"][CLOCK] = clock
        filters["covariance"][TONE] = np.diag(np.square([_TONE_BINS, _SLOPE_BINS + drift_bins / 2, 0]))
        # The delay was measured at the downchirps, so it is less sure the further it is carried back.
        back = np.array([[1, self.symbols.times[0] - 1, 0], [0, 1, 0], [0, 0, 0]])
        filters["covariance"][CLOCK] = back @ np.diag(np.square([_DELAY_SAMPLES, clock_spread, 0])) @ back.T
        filters["process_noise"][TONE] = np.square([_TONE_NOISE_BINS, _SLOPE_NOISE * drift_bins, 0])
        filters["process_noise"][CLOCK, VALUE] = _DELAY_NOISE_SAMPLES**2
        if steady:
            filters["mean"][TONE, :ACCELERATION] = self.sync.cfo_bins, 0
            filters["covariance"][TONE, RATE, RATE] = _SLOPE_BINS**2
            filters["process_noise"][TONE, RATE] = 0
        self._priors = filters
        self._filters = filters.copy()
        self._power_model = PowerModel(
            anchor=self._model.anchor,
            inverted=self._model.inverted,
            allowed=self._model.allowed,
            first_reduced=self.known + reduced.start,
            stop_reduced=self.known + reduced.stop,
            memory=np.zeros(1, MEMORY),
            profile=np.zeros(2 * PROFILE_REACH + 1),
            steady=steady,
        )
        self._read_on(0)

    def _read_on(self, first: int) -> None:
        which = Pass(first, self.count, False, self.excerpt.origin)
        follow_powers(self.excerpt.samples, which, self.symbols, self._filters, self._power_model, self._workspace)

    def slip(self, first: int, bins: int) -> None:
        """From this data symbol on, the carrier lies so many bins higher than it was tracked."""
        later = slice(self.known + first, self.count)
        self.symbols.rows[later] = np.roll(self.symbols.rows[later], -bins, axis=1)
        self.symbols.states[later, CARRIER, RATE] += bins
        self._filters["mean"][TONE, VALUE] += bins
        self.blur(slice(max(first - _SLIP_REACH, 0), first), bins)
        self.blur(slice(first, first + _SLIP_REACH), -bins)

    def blur(self, symbols: slice, bins: int) -> None:
        """Allow that the carrier of these data symbols may lie so many bins higher than it was tracked."""
        rows = self.symbols.rows[self.data][symbols]
        np.maximum(rows, _SLIP_ODDS * np.roll(rows, -bins, axis=1), out=rows)

    def tones_on_track(self, which: slice) -> Floats:
        """They are cut again, since measuring a symbol has changed its states."""
        symbols, tones = self.symbols, np.empty_like(self.symbols.tones[which])
        anchor, size = self._model.anchor - self.excerpt.origin, OVERSAMPLING * self._workspace.m
        for i, tone in enumerate(tones, which.start):
            window = symbol_window(symbols.states[i], symbols.times[i], anchor, size, self.sync.inverted)
            cut_tone(self.excerpt.samples, window, DOWN if symbols.kinds[i] == DOWNCHIRP else UP, self._workspace, tone)
        return tones

    def tones(self) -> Doubles:
        """Return every symbol's tone, as it was tracked."""
        states = self.symbols.states[: self.count]
        return states[:, CARRIER, RATE] - states[:, CLOCK, VALUE] / OVERSAMPLING

    def settle(self, bins: Ints) -> None:
        """Smooth the clock, and make the carrier follow the tone on that clock."""
        self.count = count = self.known + len(bins)
        times, (carrier, clock) = self.symbols.times[:count], self.symbols.states[:count].transpose(1, 0, 2)
        tones = self.tones()
        smooth(self._priors[CLOCK], times, self.symbols.observations[:, CLOCK], self.symbols.states[:, CLOCK])
        carrier[:, RATE] = tones + clock[:, VALUE] / OVERSAMPLING
        carrier[1:, VALUE] = carrier[0, VALUE] + np.cumsum(
            (carrier[1:, RATE] + carrier[:-1, RATE]) / 2 * np.diff(times)
        )
        carrier[:-1, ACCELERATION] = np.diff(carrier[:, RATE]) / np.diff(times)

    @property
    def chance_log_ratio(self) -> float:
        return chance_log_ratio(self._workspace.m)

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.symbols.peaks[: self.count]) ** 2)))
