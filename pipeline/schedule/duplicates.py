"""Whether two hypotheses, sync estimates or outcomes on one channel stem from one frame."""

from collections import defaultdict
from collections.abc import Iterable

from lzn.pipeline.records import OVERSAMPLING, PREAMBLE_USED, Hypothesis, SyncEstimate

from .outcomes import Decoded, Failed

_SAME_ANCHOR_SAMPLES, _SAME_CFO_BINS = 1.2, 0.25  # two frames that are closer cannot be told apart
_SAME_PLACE = 3.0  # chips and bins, within which the remains of a frame synchronise
_COPY_SYMBOLS = 2.5  # a frame can synchronise again up to two symbols off
_SIDE_EFFECT_SYMBOLS = 4  # and with a failed header, anywhere in its sync word and downchirps
_COPY_POWER, _SIDE_EFFECT_POWER = 30, 10  # times weaker; cancelling removes at least 15 dB
_SAME_TONE_POWER = 2  # times weaker, for a detection whose preamble or downchirps peak where another's do
_RESIDUE_POWER = 100  # times weaker, where even a failure with a header cannot be told from what is left
_KEPT_A_WINDOW = 2


def in_step(first: Hypothesis, second: Hypothesis, tolerance_samples: float) -> bool:
    """Tell whether they put their peaks in the same bin."""
    size = OVERSAMPLING << first.sf
    apart = first.boundary - second.boundary - OVERSAMPLING * (first.cfo_bins - second.cfo_bins)
    return first.sf == second.sf and abs((apart + size / 2) % size - size / 2) <= tolerance_samples


def same_hypothesis(first: Hypothesis, second: Hypothesis) -> bool:
    together = abs(first.boundary - second.boundary) <= OVERSAMPLING and first.inverted == second.inverted
    return together and in_step(first, second, 1)


def strongest_of_each_window(hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    """Keep the strongest few hypotheses of each window.

    A loud chirp of another slope raises a ridge of hundreds there.
    """
    windows = defaultdict(list)
    for one in hypotheses:
        windows[one.sf, one.inverted, one.ready].append(one)
    return [one for ridge in windows.values() for one in sorted(ridge, key=lambda one: -one.level)[:_KEPT_A_WINDOW]]


def same_sync(first: SyncEstimate, second: SyncEstimate) -> bool:
    alike = first.sf == second.sf and first.inverted == second.inverted
    near = abs(first.anchor - second.anchor) < _SAME_ANCHOR_SAMPLES
    return alike and near and abs(first.cfo_bins - second.cfo_bins) < _SAME_CFO_BINS


def is_near(first: SyncEstimate, second: SyncEstimate) -> bool:
    """Tell whether their preambles or downchirps overlap."""
    return abs(first.anchor - second.anchor) < (PREAMBLE_USED + 4) * (OVERSAMPLING << max(first.sf, second.sf))


def is_copy(ours: Decoded, theirs: Decoded) -> bool:
    """Tell whether ours is only what is left of theirs: an echo, an IQ image or the remains of cancelling."""
    apart_symbols = abs(ours.sync.anchor - theirs.sync.anchor) / (OVERSAMPLING << ours.sync.sf)
    if ours.sync.sf != theirs.sync.sf or apart_symbols >= _COPY_SYMBOLS:
        return False
    if ours.reception.payload is None:
        m = 1 << ours.sync.sf
        late_chips = (ours.sync.anchor - theirs.sync.anchor) / OVERSAMPLING
        tones_apart = (ours.sync.cfo_bins - theirs.sync.cfo_bins + sign * late_chips for sign in (1, -1))
        has_its_tone = any(abs((apart + m / 2) % m - m / 2) < _SAME_CFO_BINS for apart in tones_apart)
        return ours.rebuilt.power < theirs.rebuilt.power / (_SAME_TONE_POWER if has_its_tone else _COPY_POWER)
    coincide = (
        apart_symbols * (1 << ours.sync.sf) < _SAME_PLACE
        and abs(ours.sync.cfo_bins - theirs.sync.cfo_bins) < _SAME_PLACE
    )
    remains = coincide and ours.rebuilt.power < theirs.rebuilt.power / _COPY_POWER  # which may decode wrongly
    return remains or ours.reception.payload == theirs.reception.payload


def is_side_effect(failure: Failed, decoded: Decoded) -> bool:
    """Tell whether a failure is better explained by this decoded frame, or by what cancelling it has left."""
    sync = failure.sync
    rebuilt = decoded.rebuilt
    near = abs(decoded.sync.anchor - sync.anchor) < _SIDE_EFFECT_SYMBOLS * (OVERSAMPLING << sync.sf)
    inside = rebuilt.first < sync.position(2) and sync.position(-2) < rebuilt.end
    weaker = inside and rebuilt.power > _SIDE_EFFECT_POWER * sync.amplitude**2
    if not failure.has_header:
        return near or weaker
    return weaker and (near or rebuilt.power > _RESIDUE_POWER * sync.amplitude**2)


def is_outshone(failure: Failed, other: Failed) -> bool:
    """Tell whether a failure is better explained by another: a stronger estimate of one frame, or chirps that do not
    fit.
    """
    ours, theirs = failure.sync, other.sync
    near = abs(ours.anchor - theirs.anchor) < _SIDE_EFFECT_SYMBOLS * (OVERSAMPLING << max(ours.sf, theirs.sf))
    inside = theirs.position(-PREAMBLE_USED - 2) < ours.anchor < other.end
    ratio = (theirs.amplitude / (ours.amplitude + 1e-30)) ** 2
    if other.reason in ("off frequency", "bandwidth"):
        return inside and ratio * _SIDE_EFFECT_POWER > 1
    better = (other.has_header, ratio) >= (failure.has_header, 1)
    return other.reason != "doubtful" and (
        (near and better and ours.sf == theirs.sf) or (inside and ratio > _RESIDUE_POWER)
    )
