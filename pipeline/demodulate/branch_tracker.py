"""Read a frame's symbols from several branches, summed with weights that follow the joint decisions."""

import math

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Beam, Channel, Excerpt, Samples, SyncEstimate
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.symbols.dechirp import DOWN, UP, cut_tone
from lzn.pipeline.symbols.resample import REACH_SAMPLES, Window
from lzn.pipeline.symbols.workspace import Workspace

from .branch_gains import BranchGains
from .phase_tracker import PhaseTracker
from .phase_tracking import decide_symbol, predict_symbol
from .symbols import DATA, DOWNCHIRP, SYNC, PhaseModel, symbol_window

_LOADING = 0.3  # of the preamble's noise, since one symbol measures its own covariance roughly


@jit
def _cut_branches(samples: Samples, window: Window, direction: int, workspace: Workspace, out: Samples) -> None:
    for branch in range(len(samples)):
        cut_tone(samples[branch], window, direction, workspace, workspace.tone)
        for n in range(workspace.m):
            out[branch, n] = complex(workspace.tone[0, n], workspace.tone[1, n])


class BranchTracker(PhaseTracker):
    """The sum is scaled to keep the frame's amplitude, so a fade shows as noise. One carrier and clock serve all."""

    excerpt: Beam

    def _start(self) -> None:
        self._gains, m = BranchGains(len(self.excerpt.weights)), self._workspace.m
        self._circle = np.exp(-2j * np.pi * np.arange(m) / m).astype(np.complex64)
        self.symbols.posteriors[: self.count] = self.symbols.kinds[: self.count] != SYNC
        super()._start()

    def _read(self, first: int, stop: int, guided: bool) -> None:
        gains, symbols = self._gains, self.symbols
        gains.keep(max(stop, self.count))
        if guided:
            for i in range(self.count):
                self._note(i, *self._cut(i))
            smoothed = [gains.guesses(i) for i in range(self.count)]
            for i, guesses in enumerate(smoothed):
                gains.judge(i, guesses)
        for i in range(first, stop):
            predict_symbol(i, guided, symbols, self._filters)
            guesses, (tones, covariance) = smoothed[i] if guided else gains.guesses(i), self._cut(i)
            gain = guesses[gains.memory]
            # What is no stronger than the frame is not nulled, or the frame would null itself.
            loaded = covariance + np.vdot(gain, gain).real / self._workspace.m * np.eye(len(gain))
            weights = np.linalg.solve(loaded, gain).conj()
            tone = (weights * (self.sync.amplitude / (abs(weights @ gain) + 1e-30))).astype(np.complex64) @ tones
            symbols.tones[i] = tone.real, tone.imag
            decide_symbol(i, guided, symbols, self._filters, self._model, self._workspace)
            self._note(i, tones, covariance)
            if not guided:
                gains.judge(i, guesses)
        self.moves = gains.memory > 0

    def _cut(self, i: int) -> tuple[Samples, np.ndarray]:
        """Return each whitened branch's tone, and their covariance in one bin."""
        beam, symbols, m = self.excerpt, self.symbols, self._workspace.m
        assert beam.whitening is not None
        window = symbol_window(
            symbols.states[i], symbols.times[i], self._model.anchor, OVERSAMPLING * m, self.sync.inverted
        )
        first = math.floor(window.centre) - m - REACH_SAMPLES
        samples = beam.whitening @ beam.branches.between(first, first + 2 * (m + REACH_SAMPLES)).T
        tones, direction = np.empty((len(samples), m), np.complex64), DOWN if symbols.kinds[i] == DOWNCHIRP else UP
        _cut_branches(samples, window._replace(centre=window.centre - first), direction, self._workspace, tones)
        wide = tones.astype(complex)
        return tones, wide @ wide.conj().T + _LOADING * np.eye(len(tones))

    def _note(self, i: int, tones: Samples, covariance: np.ndarray) -> None:
        bin_, m = self.symbols.bins[i], self._workspace.m
        peaks = tones @ self._circle[np.arange(m) * bin_ & m - 1]
        if self.symbols.kinds[i] == DATA:
            peaks *= complex(self._model.data_phases[0, bin_], -self._model.data_phases[1, bin_])
        self._gains.note(i, peaks, np.linalg.inv(covariance) * self.symbols.posteriors[i])


def make_still_tracker(
    excerpt: Excerpt, sync: SyncEstimate, channel: Channel, workspace: Workspace, phase_model: PhaseModel
) -> PhaseTracker:
    """Weights can be followed only on symbols whose phase is known. Otherwise a sum keeps the preamble's."""
    summed = isinstance(excerpt, Beam) and excerpt.whitening is not None
    kind = BranchTracker if summed and phase_model is not PhaseModel.MAGNITUDE else PhaseTracker
    return kind(excerpt, sync, channel, workspace, phase_model)
