"""Learn from a preamble how to sum several branches. docs/algorithm.md, "Several branches", has the equations."""

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Beam, Excerpt, Hypothesis, Samples, each_branch
from lzn.pipeline.symbols.dechirp import cut_tones
from lzn.pipeline.symbols.resample import REACH_SAMPLES
from lzn.pipeline.symbols.workspace import Workspace

_TONES_BINS = np.arange(-2, 3) / 4  # a hypothesis lies on a grid of half bins and half chips
_LOADING = 1e-6  # of each branch's own power, so that one that only repeats another counts for nothing
# A branch's peak over its noise: at which it may well decode alone, and under which it holds no preamble.
_ENOUGH_LEVEL, _LEAST_LEVEL = 8.0, 2.2


def preamble_tones(branches: Excerpt, hypothesis: Hypothesis, workspace: Workspace) -> Samples:
    """Return the dechirped preamble, with the shape (branch, window, chip)."""
    first = int(hypothesis.boundary) - PREAMBLE_USED * OVERSAMPLING * workspace.m - REACH_SAMPLES
    part = branches.between(first, int(hypothesis.boundary) + 2 * REACH_SAMPLES)
    return np.stack(
        [
            cut_tones(
                Excerpt(branch, first), workspace, anchor=hypothesis.boundary, cfo_bins=hypothesis.cfo_bins,
                first_symbol=-PREAMBLE_USED, count=PREAMBLE_USED, inverted=hypothesis.inverted,
            )
            for branch in each_branch(part)
        ]
    )  # fmt: skip


def whitening(tones: Samples) -> np.ndarray:
    """Return the matrix that makes each branch's noise 1 in a bin, and takes out of it what earlier branches share."""
    flat = tones.reshape(len(tones), -1).astype(complex)
    covariance = flat @ flat.conj().T / tones.shape[1]
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(_LOADING * covariance.diagonal().real + 1e-30)))


def steer(branches: Excerpt, hypothesis: Hypothesis, workspace: Workspace) -> list[Beam]:
    """Return the beams to try in turn: a branch that may do alone, then the sum of all, and then the other branches."""
    tones = preamble_tones(branches, hypothesis, workspace)
    zoom = tones @ np.exp(-2j * np.pi / workspace.m * np.outer(np.arange(workspace.m), _TONES_BINS))
    levels = (np.abs(zoom) ** 2 / (np.vecdot(tones, tones).real[..., None] + 1e-30)).mean(axis=1).max(axis=1)
    white = whitening(tones)
    peaks = np.einsum("ab,bwt->taw", white, zoom)
    lengths = np.linalg.norm(peaks, axis=1, keepdims=True)  # a collider's peak in one window must not steer
    directions, strengths, _ = np.linalg.svd(
        peaks * np.minimum(2 * np.median(lengths, 2, keepdims=True) / (lengths + 1e-30), 1)
    )
    weights = directions[strengths[:, 0].argmax(), :, 0].conj() @ white * (levels > 0)
    weights = (weights / (np.linalg.norm(weights) + 1e-30)).astype(np.complex64)
    white = white * (levels > 0)
    if hypothesis.inverted:  # its tones were conjugated
        weights = weights.conj()
        white = white.conj()
    empty = np.zeros(0, np.complex64)
    alone = np.eye(len(tones), dtype=np.complex64)
    beams = [Beam(empty, 0, branches, alone[k]) for k in np.argsort(-levels) if levels[k] > _LEAST_LEVEL]
    beams.insert(int(levels.max() > _ENOUGH_LEVEL), Beam(empty, 0, branches, weights, white.astype(np.complex64)))
    return beams
