"""Read a frame's symbols on a path that fades, where other frames' peaks may be higher than its own."""

import math

import numpy as np

from lzn.pipeline.demodulate.kalman import FILTER, RATE, VALUE, smooth
from lzn.pipeline.demodulate.symbols import CARRIER, CLOCK, Pass, PhaseModel
from lzn.pipeline.demodulate.tracker import CoherentTracker
from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.records import Channel, Doubles, Excerpt, Ints, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .gain_fit import foretell_gains
from .gain_search import HIDDEN, SURVIVOR, SURVIVORS, best_bins, first_survivors
from .gain_tracking import measure_symbols, search_symbols, weigh_symbols

_OFFSET_BINS, _DELAY_SAMPLES = 0.1, 0.4  # standard deviations at the first symbol
_OFFSET_NOISE_BINS, _DRIFT_NOISE, _DELAY_NOISE_SAMPLES = 0.002, 0.01, 0.003  # the second is of the drift's prior spread


class GainTracker(CoherentTracker):
    """The carrier is kept smooth, and the complex gain takes up all that is quick, down to a fade through zero."""

    def __init__(
        self, excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, phase_model: PhaseModel
    ) -> None:
        super().__init__(excerpt, sync, channel, workspace, phase_model)
        drift_bins = drift_priors(sync.sf, channel.bandwidth_hz)[0][1]
        self._priors = priors = np.zeros(2, FILTER)
        priors["mean"] = self.symbols.states[0]
        priors["covariance"][CARRIER] = np.diag(np.square([0, _OFFSET_BINS, drift_bins / 4]))
        priors["covariance"][CLOCK] = np.diag(np.square([_DELAY_SAMPLES, clock_spread_samples(sync.sf), 0]))
        priors["process_noise"][CARRIER] = np.square([0, _OFFSET_NOISE_BINS, _DRIFT_NOISE * drift_bins])
        priors["process_noise"][CLOCK, VALUE] = _DELAY_NOISE_SAMPLES**2

    def _read_on(self, first: int) -> None:
        """The search starts again from the preamble, since later symbols can show that it took a wrong turn."""
        count, symbols = self.count, self.symbols
        survivors = np.empty((count + 1, SURVIVORS), SURVIVOR)
        self._model.amplitude[0] = self.sync.amplitude + 1e-15
        survivors[0] = first_survivors(self.amplitude)
        which, filters = Pass(0, count, False, self.excerpt.origin), self._priors.copy()
        search_symbols(
            self.excerpt.samples, which, symbols, filters, self._model, self._workspace, survivors, np.empty(count)
        )
        bins = best_bins(survivors[1:])
        symbols.bins[:count], symbols.posteriors[:count] = bins.clip(0), bins != HIDDEN
        self._fit()
        self.reread()

    def refit(self, bins: Ints, posteriors: Doubles | float) -> None:
        self._decide(bins, posteriors)
        self._fit()

    def reread(self) -> None:
        which = Pass(0, self.count, True, self.excerpt.origin)
        weigh_symbols(
            self.excerpt.samples, which, self.symbols, self._model, self._workspace, self._gains, self._variances
        )

    def settle(self, bins: Ints) -> None:
        self.refit(bins, 1.0)

    def aligned_peaks(self) -> np.ndarray:
        return self.symbols.peaks[self.data] * np.exp(-1j * np.angle(self._gains[self.data]))

    @property
    def chance_log_ratio(self) -> float:
        """Return what noise alone can reach. A gain that is followed sinks to the level of the noise's own peaks."""
        return math.log(self._workspace.m)

    def _fit(self) -> None:
        """Smooth both tracks over the decided symbols, and foretell the gains along them."""
        symbols, count, noises = self.symbols, self.count, np.empty(self.count)
        times, trust, carrier = symbols.times[:count], symbols.posteriors[:count], symbols.states[:count, CARRIER]
        measure_symbols(symbols, count, self._model, self._workspace, noises)
        turns = carrier[:, VALUE].copy()
        for tracked in (CARRIER, CLOCK):
            smooth(self._priors[tracked], times, symbols.observations[:, tracked], symbols.states[:, tracked])
        steps_turns = (carrier[1:, RATE] + carrier[:-1, RATE]) / 2 * np.diff(times)
        carrier[:, VALUE] = turns[0] + np.append(0, np.cumsum(steps_turns))
        symbols.peaks[:count] *= np.exp(2j * np.pi * (turns - carrier[:, VALUE]))
        self._gains, self._variances = foretell_gains(times, symbols.peaks[:count], noises, trust)
        self._model.amplitude[0] = math.sqrt(np.mean(np.abs(self._gains) ** 2)) + 1e-15
