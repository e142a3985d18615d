"""Coherent synchronisation over preamble, sync word and downchirps together.

The downchirps' middle is 7 symbols after the preamble's, so an error δf in the offset turns them by 7·δf. An error δd
in the drift turns them by (7² − 5.25)/2 · δd ≈ 22·δd, where 5.25 is the mean square of the preamble's times, which its
fitted phase has absorbed. Their residual phase r is therefore scored with the variance

    V = 0.1 + (2π · 22 · σ_d)²    rad²,

and shared out between offset and drift as those two terms are. The sync word lies 5 symbols on, so it is turned by
between (5/7)² and 5/7 of r, taken as 0.55.
"""

import cmath
import functools
import math
from collections.abc import Iterable, Iterator

from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.lora.sync_words import sync_table
from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, SURE_SCORE, Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.symbols.dechirp import SymbolGrid
from lzn.pipeline.symbols.workspace import Workspace

from .downchirp_search import Search, find_downchirps
from .preamble_fit import PREAMBLE_THRESHOLD, Prior, fit_preamble
from .window_spectra import FIRST_WINDOW, window_spectra

# The downchirps' middle lies this many symbols after the preamble's. There, an error in the offset leaves
# this variance of phase, in rad².
_AHEAD, _OFFSET_VARIANCE = 7.0, 0.1
# An error of one bin a symbol in the drift leaves (7² - 5.25) / 2 turns there. 5.25 is the mean square of the
# preamble's own times, whose share the fit has absorbed. A preamble near the floor resolves drift to the second figure.
_DRIFT_LEVER, _DRIFT_RESOLVED_BINS = 22.0, 0.006
_FAINT_LEVEL = 40.0  # over this, a preamble measures its own drift better than any prior
_GOOD_CLOCK_SHARE = 0.25  # of the usual spread; a faint preamble measures its clock as badly as its drift
_MIN_SCORE, _RIVAL_MARGIN = 2.0, 7.0  # log odds: of a placement against noise, and of the best against a rival
_RIVALS, _GUESSES = 3, 4  # estimates kept under one prior, and under all the narrow ones together
# Least sum of the preamble's power and the score. Noise seldom reaches it, and a frame under it is
# 2 dB too faint to decode. Both grow with the spreading factor.
_EVIDENCE, _EVIDENCE_PER_SF = 3.5, 2.3


def synchronise(
    excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, workspace: Workspace
) -> Iterable[SyncEstimate] | None:
    """Return a few sync estimates, likeliest first, or None if there is no preamble at all.

    Those under the narrow priors on drift are worked out only if they are asked for.
    """
    under = functools.partial(_estimates, excerpt, hypothesis, channel, workspace)
    estimates = under(drift_prior=0)
    n_priors = len(drift_priors(hypothesis.sf, channel.bandwidth_hz))
    if estimates is None or hypothesis.level > _FAINT_LEVEL or n_priors == 1:
        return estimates

    def under_every_prior() -> Iterator[SyncEstimate]:
        yield from estimates[:1]
        later = under(drift_prior=1, clock_share=_GOOD_CLOCK_SHARE) or []
        later += [sync for prior in range(1, n_priors) for sync in under(drift_prior=prior) or ()]
        yield from sorted(later + estimates[1:], key=lambda sync: -sync.score)[:_GUESSES]

    return under_every_prior()


def _estimates(
    excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, workspace: Workspace, *, drift_prior: int,
    clock_share: float = 1.0,
) -> list[SyncEstimate] | None:  # fmt: skip
    sf = hypothesis.sf
    m = workspace.m
    prior = Prior(*drift_priors(sf, channel.bandwidth_hz)[drift_prior], clock_spread_samples(sf) * clock_share)
    guess = SymbolGrid(hypothesis.boundary - excerpt.origin, hypothesis.cfo_bins, 0.0, 0.0, hypothesis.inverted)
    power, grid = fit_preamble(excerpt.samples, guess, prior, workspace)
    least_evidence = _EVIDENCE + _EVIDENCE_PER_SF * sf
    if power < max(PREAMBLE_THRESHOLD, least_evidence - SURE_SCORE):
        return None
    drift_variance = (2 * math.pi * _DRIFT_LEVER * min(prior.drift_spread_bins, _DRIFT_RESOLVED_BINS)) ** 2
    search = Search(
        max_k=math.ceil(channel.max_cfo_bins(sf) + 1),
        shortest_preamble=min(channel.preamble_symbols, PREAMBLE_USED),
        phase_variance=_OFFSET_VARIANCE + drift_variance,
        sync_table=sync_table(sf, channel.sync_words),
    )
    peak, placements = find_downchirps(window_spectra(excerpt.samples, grid, workspace), search)
    ranked = sorted(placements.tolist(), reverse=True)[:_RIVALS]
    best_total, best_score, *_ = ranked[0]
    if power + max(best_score, 0.0) < least_evidence:
        return None
    estimates = []
    for total, score, residual_phase, window, k, preamble_symbols in ranked:
        if score > _MIN_SCORE and total > best_total - _RIVAL_MARGIN:
            x, ahead = window + FIRST_WINDOW + k / m, _AHEAD - 1  # to the anchor, from the origin and the middle
            turns = (grid.cfo_bins + grid.drift_bins / 2 * x) * x + cmath.phase(peak) / (2 * math.pi)
            # The residual phase is shared out between offset and drift, as their variances are.
            share = residual_phase / (2 * math.pi) / search.phase_variance
            more_cfo, more_drift = share * _OFFSET_VARIANCE / _AHEAD, share * drift_variance / _DRIFT_LEVER
            sync = SyncEstimate(
                sf=sf,
                inverted=hypothesis.inverted,
                anchor=excerpt.origin + grid.origin + (OVERSAMPLING * m + grid.clock_offset_samples) * x,
                cfo_bins=grid.cfo_bins + grid.drift_bins * x + k + more_cfo + more_drift * ahead,
                turns=turns + k * (k / m - 1) / 2 + more_cfo * ahead + more_drift * (_DRIFT_LEVER - ahead - 0.5),
                amplitude=abs(peak),
                preamble_symbols=min(preamble_symbols, PREAMBLE_USED),
                clock_offset_samples=grid.clock_offset_samples,
                drift_bins=grid.drift_bins + more_drift,
                drift_prior=drift_prior,
                score=score,
            )
            estimates.append(sync)
    return estimates
