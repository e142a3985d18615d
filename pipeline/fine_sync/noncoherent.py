"""Synchronise from powers alone, for a path that fades or a carrier that moves.

Let f be the carrier offset in bins, and τ the timing error in chips. An upchirp's tone is u = f − τ and a downchirp's
is v = f + τ, so f = (u + v)/2 and τ = (v − u)/2. A window's evidence for a tone is ln(1 + x/2) − 1, where x is the
tone's power over the window's mean. That grows slowly, so a faded window costs little and a loud one cannot decide. A
straight line is fitted to the preamble's tones, with a slope of up to 1.2 bins a symbol, and the downchirps are looked
for at ten places. The slope is blamed first on drift, and then on the clock.
"""

import math
from dataclasses import replace

import numpy as np

from lzn.pipeline.lora.priors import clock_spread_samples, drift_priors
from lzn.pipeline.lora.sync_words import sync_table
from lzn.pipeline.records import (
    OVERSAMPLING,
    PREAMBLE_USED,
    SHORTEST_PREAMBLE,
    Channel,
    Doubles,
    Excerpt,
    Floats,
    Hypothesis,
    Ints,
    Samples,
    SyncEstimate,
)
from lzn.pipeline.simd.fft import fft
from lzn.pipeline.simd.jit import jit
from lzn.pipeline.simd.planar import F32, powers
from lzn.pipeline.symbols.dechirp import DOWN, UP, SymbolGrid, cut_tone, cut_tones_on, window_at
from lzn.pipeline.symbols.workspace import Workspace

from .window_spectra import EARLIEST_DOWNCHIRP, FIRST_WINDOW

_LATEST_DOWNCHIRP = 7  # windows from the boundary: a fade ends a run of hits early
_TONE_REACH_BINS = 4  # from bin 0, in which the preamble is looked for
_FASTEST_HZ_PER_S, _WORST_CLOCK, _STEEPEST_BINS = 1500.0, 110e-6, 1.2  # these bound the tone's slope
_SLOPE_STEP_BINS = 0.12  # half a step is a quarter of a bin at the preamble's ends
_LEAST_PREAMBLE, _LEAST_DOWNCHIRPS, _LEAST_TOTAL = 2.0, 0.0, 7.0  # of `_evidence`; noise seldom reaches them
_LEAST_GUESSED_PREAMBLE = 5.0  # in a scan, where only strong hypotheses come here: 10 dB in each of six windows
_RIVALS, _RIVAL_MARGIN = 3, 2.5  # placements that are refined, and by how much evidence one may trail the best
_PARTS = 16  # a window is summed in this many parts, enough for a tone within two bins of zero
_ZOOM_BINS = np.arange(-24, 25) / 16
_ZOOM_KERNELS = np.exp(-2j * np.pi * ((np.arange(_PARTS) + 0.5) / _PARTS - 0.5)[:, None] * _ZOOM_BINS)
_TIMES = np.arange(-PREAMBLE_USED - 2, 2) + 0.5  # of the preamble, the sync word and the downchirps
_FORGETTING = 0.8  # for each symbol: a settling crystal's tone bends, so later symbols count more
_SLOPE_MATTERS_BINS = 0.06  # over this, it matters whether the carrier or the clock is its cause
_SCORE_PER_EVIDENCE = 4.0  # two downchirps 13 dB over a window's mean power are then sure


def _evidence(levels: np.ndarray) -> np.ndarray:
    """Return the evidence for a peak, from its power over the mean.

    It grows slowly, so that no one window decides, and is 0 at 5 dB.
    """
    return np.log1p(levels / 2) - 1


def moving_positions_read(hypothesis: Hypothesis) -> int:
    """Return the position after the last that this reads."""
    return int(hypothesis.boundary) + (_LATEST_DOWNCHIRP + 3) * (OVERSAMPLING << hypothesis.sf)


@jit(allocates=True)
def _half_bin_levels(samples: Samples, grid: SymbolGrid, symbols: Ints, direction: int, workspace: Workspace) -> Floats:
    """Return powers over their window's mean, with the shape (window, half bin).

    Two neighbours' difference holds the half bin between.
    """
    m, spectrum = workspace.m, workspace.spectrum
    levels = np.empty((symbols.size, 2 * m), F32)
    for j in range(symbols.size):
        cut_tone(samples, window_at(grid, symbols[j] + 0.5, m), direction, workspace, workspace.tone)
        fft(workspace.fft, workspace.tone, spectrum)
        powers(spectrum, workspace.powers)
        total = F32(1e-30)
        for k in range(m):
            total += workspace.powers[k]
        re, im, row, scale = spectrum[0], spectrum[1], levels[j], F32(m) / total
        for k in range(m - 1):
            row[2 * k] = workspace.powers[k] * scale
            row[2 * k + 1] = ((re[k] - re[k + 1]) ** 2 + (im[k] - im[k + 1]) ** 2) * (scale * F32(0.5))
        row[-2], row[-1] = workspace.powers[-1] * scale, ((re[-1] - re[0]) ** 2 + (im[-1] - im[0]) ** 2) * scale / 2
    return levels


def _preamble_line(ups: Floats, windows: Ints, steepest_bins: float) -> tuple[Doubles, float, Doubles]:
    """Return the straight line that the tone follows: its bin in each window, its slope, and each window's evidence."""
    steps = int(steepest_bins / _SLOPE_STEP_BINS)
    slopes = np.arange(-steps, steps + 1) * _SLOPE_STEP_BINS
    middles = np.arange(-2 * _TONE_REACH_BINS, 2 * _TONE_REACH_BINS + 1) / 2
    lines = middles[:, None, None] + slopes[:, None] * (windows + (PREAMBLE_USED + 1) / 2)
    evidence = _evidence(ups[np.arange(len(windows)), np.rint(2 * lines).astype(int) % ups.shape[1]])
    merits = evidence[..., (windows >= -PREAMBLE_USED) & (windows < 1)].clip(-0.5).sum(axis=2)
    middle, slope = np.unravel_index((merits - 2 * np.abs(slopes)).argmax(), merits.shape)
    return lines[middle, slope], float(slopes[slope]), evidence[middle, slope]


def _placements(
    samples: Samples, hypothesis: Hypothesis, grid: SymbolGrid, channel: Channel, workspace: Workspace
) -> list[SymbolGrid]:
    """Return the likeliest places of the downchirps, each as a grid whose origin is the anchor."""
    m = workspace.m
    windows = np.arange(FIRST_WINDOW, _LATEST_DOWNCHIRP)
    steepest = min(_FASTEST_HZ_PER_S * (m / channel.bandwidth_hz) ** 2 + _WORST_CLOCK * m, _STEEPEST_BINS)
    line, slope, along = _preamble_line(_half_bin_levels(samples, grid, windows, UP, workspace), windows, steepest)
    places = np.arange(EARLIEST_DOWNCHIRP, _LATEST_DOWNCHIRP + 1)
    before = np.convolve(along.clip(-0.5), np.ones(SHORTEST_PREAMBLE))[places - 3 - FIRST_WINDOW]
    if before.max() < (_LEAST_GUESSED_PREAMBLE if channel.guessed else _LEAST_PREAMBLE):
        return []
    downs = _half_bin_levels(samples, grid, np.arange(places[0], places[-1] + 2), DOWN, workspace)
    later = downs[1:]
    for shift in range(1, round(2 * abs(slope)) + 1):  # it moves with a drift, and against a clock error
        later = np.maximum(later, np.maximum(np.roll(downs[1:], shift, 1), np.roll(downs[1:], -shift, 1)))
    pairs = (downs[:-1] + 2) * (later + 2)
    found = []
    for row, (place, cell) in enumerate(zip(places.tolist(), pairs.argmax(axis=1).tolist(), strict=True)):
        evidence = math.log(pairs[row, cell] / 4) - 2
        up = line[0] + slope * (place - FIRST_WINDOW)
        down = (cell / 2 + m / 2) % m - m / 2
        for turn in (0, -math.copysign(m, down)):  # a quarter of the bandwidth up and down look the same
            cfo_bins = (up + down + turn) / 2
            late_chips = (down + turn - up) / 2
            if abs(cfo_bins) < channel.max_cfo_bins(hypothesis.sf) + 2 and evidence > _LEAST_DOWNCHIRPS:
                origin = grid.origin + OVERSAMPLING * (m * place + late_chips)
                placed = SymbolGrid(origin, grid.cfo_bins + cfo_bins - slope / 2, 0.0, slope, grid.inverted)
                found.append((before[row] + 2 * evidence, placed))
    found.sort(key=lambda pair: -pair[0])
    return [
        placed for merit, placed in found[:_RIVALS] if merit > max(found[0][0] - 2 * _RIVAL_MARGIN, _LEAST_PREAMBLE)
    ]


def _zoomed(samples: Samples, grid: SymbolGrid, sync_bins: Ints, workspace: Workspace) -> tuple[Doubles, Doubles]:
    """Return, for the symbols at _TIMES, the power near the bin that each should peak in, and its window's mean."""
    m = workspace.m
    tones = np.empty((len(_TIMES), workspace.m), np.complex64)
    cut_tones_on(samples, grid, _TIMES[0] - 0.5, UP, workspace, tones[:-2])
    cut_tones_on(samples, grid, 0.0, DOWN, workspace, tones[-2:])
    for tone, spectrum in zip(tones[-4:-2], np.abs(np.fft.fft(tones[-4:-2])), strict=True):
        near = spectrum[(sync_bins[:, None] + [-1, 0, 1]) % m].max(axis=1)
        tone *= np.exp(-2j * np.pi / m * sync_bins[near.argmax()] * np.arange(m))
    zoom = tones.reshape(len(tones), _PARTS, -1).sum(axis=2) @ _ZOOM_KERNELS
    return np.abs(zoom) ** 2, np.square(tones.view(F32)).sum(axis=1, dtype=float) + 1e-30


def _refine(
    excerpt: Excerpt, grid: SymbolGrid, sf: int, channel: Channel, workspace: Workspace
) -> tuple[float, SyncEstimate]:
    """Cut the symbols where this placement has them, and fit their tones. Returns its evidence too."""
    zoom, means = _zoomed(excerpt.samples, grid, sync_table(sf, ()).bins, workspace)
    levels = zoom.max(axis=1) / means
    tones = _ZOOM_BINS[zoom.argmax(axis=1)]
    evidence = _evidence(levels).clip(-0.5)
    totals = np.cumsum(evidence[PREAMBLE_USED - 1 :: -1] - 0.2)
    shortest = min(channel.preamble_symbols, PREAMBLE_USED)
    length = shortest + int((totals + (np.arange(PREAMBLE_USED) == PREAMBLE_USED - 1))[shortest - 1 :].argmax())
    # The weights are inverse variances: a tone is good to 0.4 bins over the root of its level, and to 0.05 at best.
    weights = (evidence > 0.3) * (-2 - length < _TIMES) / (0.16 / (levels + 1e-9) + 0.0025) + 1e-3
    spread = drift_priors(sf, channel.bandwidth_hz)[0][1] + clock_spread_samples(sf) / OVERSAMPLING
    basis = np.c_[np.ones(PREAMBLE_USED + 2), _TIMES[:-2] - 1]
    fading = _FORGETTING ** -_TIMES[:-2]
    robust = np.ones(len(basis))
    for _ in range(2):  # a fade or a collider throws a tone far off
        weighted = basis.T * (weights[:-2] * fading * robust)
        up, slope = np.linalg.solve(weighted @ basis + np.diag([1.0, (2 * spread) ** -2]), weighted @ tones[:-2])
        robust = 1 / (1 + ((tones[:-2] - basis @ [up, slope]) / 0.3) ** 2)
    down = float(np.average(tones[-2:] - slope * (_TIMES[-2:] - 1), weights=weights[-2:]))
    sync = SyncEstimate(
        sf=sf,
        inverted=grid.inverted,
        anchor=excerpt.origin + grid.origin + OVERSAMPLING * (down - up) / 2,
        cfo_bins=grid.cfo_bins + (up + down) / 2 - slope,
        turns=0.0,
        amplitude=math.sqrt(float(np.median(zoom.max(axis=1)[-4 - length :]))),
        preamble_symbols=length,
        drift_bins=grid.drift_bins + slope,
        score=_SCORE_PER_EVIDENCE * min(2 * float(evidence[-2:].min()), float(evidence[-4:-2].sum())),
    )
    return float(totals[length - 1] + evidence[-4:].sum() + evidence[-2:].sum()), sync


def _blaming_the_clock(sync: SyncEstimate) -> SyncEstimate:
    """Return an estimate that blames the slope on the clock, and has the same tones at the middle of the downchirps."""
    late_samples = OVERSAMPLING * sync.drift_bins
    return replace(
        sync,
        anchor=sync.anchor + late_samples,
        cfo_bins=sync.cfo_bins + sync.drift_bins,
        drift_bins=0.0,
        clock_offset_samples=-late_samples,
    )


def synchronise(excerpt: Excerpt, hypothesis: Hypothesis, channel: Channel, workspace: Workspace) -> list[SyncEstimate]:
    """Return a few estimates, likeliest first. They know nothing of the phase."""
    guess = SymbolGrid(hypothesis.boundary - excerpt.origin, hypothesis.cfo_bins, 0.0, 0.0, hypothesis.inverted)
    placements = _placements(excerpt.samples, hypothesis, guess, channel, workspace)
    ranked = sorted(
        (_refine(excerpt, grid, hypothesis.sf, channel, workspace) for grid in placements), key=lambda pair: -pair[0]
    )
    estimates = [sync for evidence, sync in ranked if evidence > max(ranked[0][0] - _RIVAL_MARGIN, _LEAST_TOTAL)]
    if estimates and _SLOPE_MATTERS_BINS < abs(estimates[0].drift_bins) < 1.5 * _WORST_CLOCK * workspace.m:
        estimates.insert(1, _blaming_the_clock(estimates[0]))
    return estimates
