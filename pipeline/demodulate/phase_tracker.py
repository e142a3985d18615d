"""Read a frame's symbols on a path that stands still, following its carrier's phase and its clock."""

import functools

import numpy as np

from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.records import Channel, Doubles, Excerpt, Ints, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .kalman import ACCELERATION, FILTER, VALUE
from .phase_tracking import follow, smooth_tracks
from .symbols import CARRIER, CLOCK, Pass, PhaseModel
from .tracker import CoherentTracker

# How far a real transmitter strays in one symbol: its phase, and its position.
_PHASE_NOISE_TURNS, _CLOCK_NOISE_SAMPLES = 0.004, 0.002
_OFFSET_NOISE, _DRIFT_NOISE = 0.3, 0.05  # likewise, as shares of the drift's prior spread
# Variances at the first symbol. They are loose, since the filters see the same symbols that fine sync saw.
_PHASE_VARIANCE, _OFFSET_VARIANCE, _DELAY_VARIANCE = 0.1, 0.1, 1.0


@functools.cache
def _priors(sf: int, bandwidth_hz: float, drift_prior: int) -> np.ndarray:
    """Return the carrier's and the clock's filter, less what fine sync measures."""
    (mean_drift, drift), filters = drift_priors(sf, bandwidth_hz)[drift_prior], np.zeros(2, FILTER)
    filters["mean"][CARRIER, ACCELERATION] = mean_drift
    filters["covariance"][CARRIER] = np.diag([_PHASE_VARIANCE, _OFFSET_VARIANCE, drift**2])
    filters["covariance"][CLOCK] = np.diag([_DELAY_VARIANCE, clock_spread_samples(sf) ** 2, 0.0])
    filters["process_noise"][CARRIER] = np.square([_PHASE_NOISE_TURNS, _OFFSET_NOISE * drift, _DRIFT_NOISE * drift])
    filters["process_noise"][CLOCK, VALUE] = _CLOCK_NOISE_SAMPLES**2
    return filters


class PhaseTracker(CoherentTracker):
    """It knows each peak's amplitude and phase before it sees it, which is worth 3 dB."""

    moves = False

    def __init__(
        self, excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, phase_model: PhaseModel
    ) -> None:
        super().__init__(excerpt, sync, channel, workspace, phase_model)
        self._priors = _priors(sync.sf, channel.bandwidth_hz, sync.drift_prior).copy()
        self._priors["mean"][:, :ACCELERATION] = self.symbols.states[0, :, :ACCELERATION]
        self._start()

    def _start(self) -> None:
        """Read the known symbols."""
        self.reread()

    def _read(self, first: int, stop: int, guided: bool) -> None:
        which = Pass(first, stop, guided, self.excerpt.origin)
        follow(self.excerpt.samples, which, self.symbols, self._filters, self._model, self._workspace)

    def _read_on(self, first: int) -> None:
        self._read(first, self.count, guided=False)

    def refit(self, bins: Ints, posteriors: Doubles | float) -> None:
        self._decide(bins, posteriors)
        smooth_tracks(self.symbols, self.count, self._priors, self._model)

    def reread(self) -> None:
        self._filters = self._priors.copy()
        self._read(0, self.count, guided=True)

    def settle(self, bins: Ints) -> None:
        """An unusual sync word is read again along the fitted tracks."""
        self.refit(bins, 1.0)
        if self.sync_word() not in self._table.likely_words.tolist():
            self._read(self.known - 4, self.known - 2, guided=True)
            self.refit(bins, 1.0)

    def aligned_peaks(self) -> np.ndarray:
        return self.symbols.peaks[self.data]

    @property
    def chance_log_ratio(self) -> float:
        return 0.0
