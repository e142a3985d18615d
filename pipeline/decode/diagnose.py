"""Why a frame failed, where the signal itself can tell."""

import numpy as np

from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.bit_chain import blocks
from lzn.pipeline.records import OVERSAMPLING, SHORTEST_PREAMBLE, Excerpt, SyncEstimate
from lzn.pipeline.simd.planar import F32
from lzn.pipeline.symbols.dechirp import DOWN, UP, SymbolGrid, cut_tones, cut_tones_on
from lzn.pipeline.symbols.workspace import Workspace

from .validate import DecodedFrame

_PARTS = 8  # of a sweep. Six more lie beyond its ends, where a frame of this channel has nothing
#: Their middles, in symbols from the sweep's or in bandwidths from the carrier.
_ALONG = (np.arange(-7, 7) + 0.5) / _PARTS
_MIDDLE_BANDWIDTHS, _VISIBLE_BANDWIDTHS = 0.3, 0.8  # from the channel's middle
_WRAPPING_RATIO = 1.95  # at about one sample a chip, the image of a sweep carries it on beyond its ends
_CLEAR_LEVEL, _LIT_LEVEL, _LIT_SHARE = 8.0, 3.0, 0.15  # over noise, and of the strongest part
_NARROWER_PARTS = 5  # half the bandwidth lights no more
_PRESENT_LEVEL = 5.0  # of a peak over its window's mean power. A chirp of another slope reaches 4
_LEAST_DOWNCHIRP_SHARE = 0.15  # of the preamble's level
_PEAKED = 2.5  # a spectrum's mean over its median. Noise gives 1.44
_STRONG_LOG_RATIO = 5.0  # of a symbol that is plainly there
_MOST_RISE = 1.5  # of a symbol's energy, over which another signal has come


def _lit_parts(excerpt: Excerpt, sync: SyncEstimate) -> np.ndarray:
    """Return where the preamble's sweeps are plainly present, as in _ALONG. None are if it is faint."""
    m, size = 1 << sync.sf, OVERSAMPLING << sync.sf
    times = (np.arange(len(_ALONG) * size // _PARTS) / size + _ALONG[0] - 0.5 / _PARTS).reshape(len(_ALONG), -1)
    angles = (-2 * np.pi * ((sync.cfo_bins + m / 2 * times) * times % 1)).astype(F32)
    line = np.cos(angles) + 1j * np.sin(angles)
    firsts = (round(sync.position(-2.5 - k) + times[0, 0] * size) for k in range(SHORTEST_PREAMBLE))
    parts = np.array([excerpt.between(first, first + times.size) for first in firsts]).reshape(-1, *times.shape)
    along = (np.abs(np.vecdot(line if sync.inverted else line.conj(), parts)) ** 2).mean(axis=0)
    levels = along / (np.vecdot(parts, parts).real.mean(axis=0) + 1e-30)
    return (levels > _LIT_LEVEL) & (along > _LIT_SHARE * along.max()) & (levels.max() >= min(_CLEAR_LEVEL, m / 8))


def _from_the_middle(sync: SyncEstimate) -> np.ndarray:
    """How far each part is from the channel's middle, in bandwidths."""
    return np.abs(_ALONG + sync.cfo_bins / (1 << sync.sf))


def is_a_neighbour(excerpt: Excerpt, sync: SyncEstimate) -> bool:
    """Tell whether the sweeps show only at the channel's edge. Any frame of its own crosses the middle."""
    lit = _lit_parts(excerpt, sync)
    return bool(lit.any() and _from_the_middle(sync)[lit].min() > _MIDDLE_BANDWIDTHS)


def misfit(excerpt: Excerpt, sync: SyncEstimate, ratio: float) -> str | None:
    """Return the reason for a failure, if the preamble's sweeps do not begin and end where the estimate has them.

    A chirp of the same slope synchronises on a neighbouring channel, and at twice or half the bandwidth. `ratio` is the
    channel's samples for each of the input's.
    """
    visible = _from_the_middle(sync) < _VISIBLE_BANDWIDTHS
    if ratio > _WRAPPING_RATIO:
        visible &= np.abs(_ALONG) < 0.5
    if not (lit := _lit_parts(excerpt, sync)[visible]).any():
        return None
    inside = np.abs(_ALONG[visible]) < 0.5
    if not lit[~inside].any():
        return "bandwidth" if lit.sum() <= _NARROWER_PARTS and np.ptp(np.flatnonzero(lit)) < lit.sum() else None
    return "bandwidth" if lit[0] == lit[-1] else "off frequency"


def looks_like_a_frame(excerpt: Excerpt, sync: SyncEstimate, workspace: Workspace) -> bool:
    """Tell whether the preamble and both downchirps stand out of all that is in their windows.

    Fine sync measures them against the noise alone, so the pieces of a strong signal can pass there.
    """
    grid = SymbolGrid(
        sync.anchor - excerpt.origin, sync.cfo_bins, sync.clock_offset_samples, sync.drift_bins, sync.inverted
    )
    tones = np.empty((SHORTEST_PREAMBLE + 2, workspace.m), np.complex64)
    cut_tones_on(excerpt.samples, grid, -2.0 - SHORTEST_PREAMBLE, UP, workspace, tones[:-2])
    cut_tones_on(excerpt.samples, grid, 0.0, DOWN, workspace, tones[-2:])
    spectra = np.abs(np.fft.fft(tones)) ** 2
    levels = spectra[:, [-1, 0, 1]].max(axis=1) / (spectra.mean(axis=1) + 1e-30)
    preamble = np.median(levels[:-2])
    return bool(
        preamble > _PRESENT_LEVEL and levels[-2:].min() > max(_PRESENT_LEVEL - 1, _LEAST_DOWNCHIRP_SHARE * preamble)
    )


def lies_under_chirps(excerpt: Excerpt, sync: SyncEstimate, workspace: Workspace) -> bool:
    """Tell whether upchirps of its spreading factor hold most of the power where its downchirps should be."""
    place = {"anchor": sync.anchor, "cfo_bins": sync.cfo_bins, "first_symbol": 0.0}
    tones = cut_tones(excerpt, workspace, **place, count=2, direction=UP, inverted=sync.inverted)
    spectra = np.abs(np.fft.fft(tones)) ** 2
    return bool((spectra.mean(axis=1) > _PEAKED * np.median(spectra, axis=1)).any())


def is_of_another_channel(excerpt: Excerpt, sync: SyncEstimate, ratio: float, workspace: Workspace) -> bool:
    """Tell whether a preamble is so surely another channel's that it need not be read.

    Fading and colliders can make a frame of this channel look narrow.
    """
    reason = misfit(excerpt, sync, ratio)
    return reason == "off frequency" or (reason is not None and not looks_like_a_frame(excerpt, sync, workspace))


def has_lost_samples(tracker: Tracker, decoded: DecodedFrame) -> bool:
    """Tell whether the frame is right up to some block and wrong from there on, though it is as strong as before."""
    right = [not suspect for suspect in decoded.suspect]
    first_wrong = right.index(False) if False in right else len(right)
    later = right[first_wrong:]
    if first_wrong == 0 or later.count(False) < max(len(later) / 3, 2):  # mending slips makes some look right
        return False
    symbols, jump = tracker.symbols, tracker.known + blocks(decoded.layout)[first_wrong].symbols.stop
    energies = np.square(symbols.tones[tracker.known : tracker.count]).sum(axis=(1, 2))
    before, after = np.median(energies[: jump - tracker.known]), np.median(energies[jump - tracker.known :])
    strong = np.quantile(symbols.log_ratios[jump : tracker.count], 0.25) > _STRONG_LOG_RATIO
    return bool(strong and 1 / _MOST_RISE < after / (before + 1e-30) < _MOST_RISE)
