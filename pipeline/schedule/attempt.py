"""One attempt at one hypothesis: synchronise, demodulate, decode, validate and rebuild.

It keeps no state and changes no samples, so any process can make it.
"""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.cancel.look_inside import look_inside
from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.cancel.rebuild import rebuild
from lzn.pipeline.decode.diagnose import (
    has_lost_samples,
    is_a_neighbour,
    is_of_another_channel,
    lies_under_chirps,
    looks_like_a_frame,
    misfit,
)
from lzn.pipeline.decode.frame_reader import FrameAttempt, end_position
from lzn.pipeline.demodulate.phase_tracker import PhaseTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.fine_sync import noncoherent
from lzn.pipeline.fine_sync.window_spectra import positions_read
from lzn.pipeline.records import SURE_SCORE, Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .duplicates import same_sync
from .methods import METHODS, ReadFrame
from .outcomes import Decoded, Failed, Outcome, Unsynchronised

_HEADERLESS_SYMBOLS = 128  # that are kept of a frame whose header fails
_MOVING_LEVEL = 6.5  # a fainter preamble is nearly always noise, or too faint to decode without its phase
_GUESSED_LEVEL = 20.0  # in its place, in a scan, where strong signals of other slopes raise many fainter ones


@dataclass(frozen=True, slots=True)
class Context:
    """This is what all attempts on one channel at one spreading factor share."""

    channel: Channel
    ratio: float  # the channel's samples for each of the input's
    workspace: Workspace


#: Asked before a sync estimate is followed. It refuses one that another attempt has.
Claim = Callable[[SyncEstimate], bool]
#: For a stream, an attempt yields each position that its excerpt must reach before it can go on.
Steps = Generator[int, None, Outcome]


def may_move(hypothesis: Hypothesis, channel: Channel, failure: Failed | None = None) -> bool:
    """Tell whether `moving_steps` is worth its cost, once `still_steps` has failed."""
    if failure and failure.next_door:
        return False
    return METHODS[channel.receiver].moving is not None and hypothesis.level > (
        _GUESSED_LEVEL if channel.guessed else _MOVING_LEVEL
    )


def still_steps(excerpt: Excerpt, hypothesis: Hypothesis, context: Context, claim: Claim) -> Steps:
    stages = METHODS[context.channel.receiver].still
    yield positions_read(hypothesis)[1]
    estimates = stages.synchronise(excerpt, hypothesis, context.channel, context.workspace)
    if estimates is None and not may_move(hypothesis, context.channel):
        return None
    return (yield from _follow(excerpt, estimates or (), stages.read_frame, context, claim))


def moving_steps(
    excerpt: Excerpt, hypothesis: Hypothesis, context: Context, claim: Claim, earlier: Failed | None
) -> Steps:
    """Attempt a hypothesis as on a path that moves.

    `earlier` is how `still_steps` failed. Among colliders, its estimate is better than any from powers.
    """
    stages = METHODS[context.channel.receiver].moving
    assert stages is not None
    yield noncoherent.moving_positions_read(hypothesis)
    estimates = list(stages.synchronise(excerpt, hypothesis, context.channel, context.workspace) or ())
    if context.channel.detect_only:  # there is no header to vouch for them
        estimates = [sync for sync in estimates[:1] if looks_like_a_frame(excerpt, sync, context.workspace)]
    if earlier and earlier.reason != "doubtful" and not any(same_sync(earlier.sync, other) for other in estimates):
        estimates.append(earlier.sync)
    estimates = [
        sync for sync in estimates if not is_of_another_channel(excerpt, sync, context.ratio, context.workspace)
    ]
    outcome = yield from _follow(excerpt, estimates, stages.read_frame, context, claim)
    has_header = any(isinstance(one, Failed) and one.has_header for one in (outcome, earlier))
    is_unread = isinstance(outcome, Unsynchronised | Failed) and not has_header
    if is_unread and (beyond := _beyond_the_offset_limit(excerpt, hypothesis, context)):
        return beyond
    if isinstance(outcome, Failed) and earlier and earlier.has_header >= outcome.has_header:
        return replace(earlier, reason=outcome.reason) if outcome.reason == "lost samples" else earlier
    return outcome if isinstance(outcome, Decoded | Failed) else earlier


def _beyond_the_offset_limit(excerpt: Excerpt, hypothesis: Hypothesis, context: Context) -> Failed | None:
    """Return the failure of a frame that only `--max-cfo` has kept out."""
    channel = context.channel
    workspace = context.workspace
    sf = hypothesis.sf
    unlimited = replace(channel, max_cfo_hz=math.inf)
    if channel.max_cfo_bins(sf) < unlimited.max_cfo_bins(sf):
        for sync in noncoherent.synchronise(excerpt, hypothesis, unlimited, workspace)[:1]:
            if abs(sync.cfo_bins) > channel.max_cfo_bins(sf) and looks_like_a_frame(excerpt, sync, workspace):
                unread = FrameAttempt(PhaseTracker(excerpt, sync, channel, workspace, PhaseModel.HARDWARE))
                return replace(_failed([unread], context), reason="off frequency")
    return None


def _follow(
    excerpt: Excerpt, estimates: Iterable[SyncEstimate], read_frame: ReadFrame, context: Context, claim: Claim
) -> Steps:
    channel = context.channel
    workspace = context.workspace
    results = list[FrameAttempt]()
    for sync in estimates:
        if results and is_of_another_channel(excerpt, sync, context.ratio, workspace):
            continue
        if not claim(sync):
            if not results:
                return None
        elif not channel.detect_only:
            results.append((yield from read_frame(excerpt, sync, channel, workspace)))
            if results[-1].good:
                return conclude(results[-1], context)
            if len(results) == 1 and is_a_neighbour(excerpt, sync):
                return replace(_failed(results, context), next_door=True)
        elif sync.score > SURE_SCORE and _is_a_detection(excerpt, sync, context):
            return conclude(FrameAttempt(PhaseTracker(excerpt, sync, channel, workspace, PhaseModel.HARDWARE)), context)
        else:
            break
    return _failed(results, context) if results else Unsynchronised()


def _is_a_detection(excerpt: Excerpt, sync: SyncEstimate, context: Context) -> bool:
    """Tell whether a preamble is sure enough to report.

    No header vouches for it. Where other upchirps are loud, its downchirps must stand out of them.
    """
    guessed = context.channel.guessed
    workspace = context.workspace
    is_doubtful = guessed or (METHODS[context.channel.receiver].cancels and lies_under_chirps(excerpt, sync, workspace))
    if is_doubtful and not looks_like_a_frame(excerpt, sync, workspace):
        return False
    return not (guessed and misfit(excerpt, sync, context.ratio))


def conclude(result: FrameAttempt, context: Context) -> Decoded:
    """Rebuild and describe a good frame."""
    tracker = result.tracker
    bins = result.decoded.bins if result.decoded else np.zeros(0, np.int64)
    tracker.settle(bins)
    rebuilt = rebuild(tracker, bins, context.workspace)
    reception = describe(result, rebuilt, context.channel, context.ratio)
    if context.channel.detail and result.decoded:
        reception = replace(reception, detail=look_inside(tracker, bins, context.channel.bandwidth_hz))
    return Decoded(tracker.sync, reception, rebuilt, tracker.symbols.times[: tracker.count].copy())


def _failed(results: list[FrameAttempt], context: Context) -> Failed:
    result = max(results, key=lambda one: one.header is not None)
    sync = result.tracker.sync
    n_symbols = _HEADERLESS_SYMBOLS
    if result.decoded:
        by_power = [one for one in results if one.tracker.phase_model is PhaseModel.UNKNOWN_GAIN]
        lost = any(one.decoded and has_lost_samples(one.tracker, one.decoded) for one in by_power)
        reason = "lost samples" if lost else "payload"
        n_symbols = result.decoded.layout.n_symbols
    elif result.header:
        reason = "long interleaving"
    else:
        reason = "header" if sync.score > SURE_SCORE else "doubtful"
    return Failed(sync, describe(result, None, context.channel, context.ratio), reason, end_position(sync, n_symbols))
