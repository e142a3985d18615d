"""One attempt at one hypothesis: synchronise, demodulate, decode, validate and rebuild.

It keeps no state and changes no samples, so any process can make it.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.cancel.rebuild import rebuild
from lzn.pipeline.decode import moving_reader
from lzn.pipeline.decode.diagnose import has_lost_samples
from lzn.pipeline.decode.frame_reader import FrameAttempt, end_position, to_the_end
from lzn.pipeline.demodulate.symbol_tracker import SymbolTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.fine_sync import noncoherent
from lzn.pipeline.fine_sync.window_spectra import positions_read
from lzn.pipeline.records import SURE_SCORE, Channel, Excerpt, Hypothesis, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .duplicates import same_sync
from .methods import METHODS, ReadFrame
from .outcomes import Decoded, Failed, Outcome, Unsynchronised

#: When a header fails, this many symbols are kept for combining with another gateway's.
COMBINE_SYMBOLS = 128
_MOVING_LEVEL = 6.5  # a fainter preamble is nearly always noise, or too faint to decode without its phase


@dataclass(frozen=True, slots=True)
class Context:
    """What all attempts on one channel at one spreading factor share."""

    channel: Channel
    ratio: float  # the channel's samples for each of the input's
    workspace: Workspace


def attempt(excerpt: Excerpt, hypothesis: Hypothesis, context: Context) -> Outcome:
    """For samples that are all in hand."""
    return to_the_end(attempt_steps(excerpt, hypothesis, context, lambda _: True))


def attempt_steps(
    excerpt: Excerpt, hypothesis: Hypothesis, context: Context, claim: Callable[[SyncEstimate], bool]
) -> Generator[int, None, Outcome]:
    """For a stream: yields each position that `excerpt` must reach before it can go on.

    `claim` is asked before a sync estimate is followed, and refuses one that another attempt has.
    """
    channel, workspace, method = context.channel, context.workspace, METHODS[context.channel.receiver]
    results: list[FrameAttempt] = []

    def follow(estimates: Iterable[SyncEstimate], read_frame: ReadFrame) -> Generator[int, None, bool]:
        """Whether that ends the attempt: the last of the results is good, or the frame is another attempt's."""
        for sync in estimates:
            if not claim(sync):
                if not results:
                    return True
            elif not channel.detect_only:
                results.append((yield from read_frame(excerpt, sync, channel, workspace)))
                if results[-1].good:
                    return True
            elif sync.score > SURE_SCORE:
                results.append(FrameAttempt(SymbolTracker(excerpt, sync, channel, workspace, PhaseModel.HARDWARE)))
                return True
            else:
                break
        return False

    yield positions_read(hypothesis)[1]
    still = method.synchronise(excerpt, hypothesis, channel, workspace)
    ended = yield from follow(still or (), method.read_frame)
    if not ended and method.moves and hypothesis.level > _MOVING_LEVEL:
        yield noncoherent.moving_positions_read(hypothesis)
        ended = yield from follow(_moving_estimates(excerpt, hypothesis, context, results), moving_reader.read_frame)
    if ended:
        return _decoded(results[-1], context) if results else None
    if results:
        return _failed(results, context)
    return None if still is None or (still and channel.detect_only) else Unsynchronised()


def _moving_estimates(
    excerpt: Excerpt, hypothesis: Hypothesis, context: Context, results: list[FrameAttempt]
) -> list[SyncEstimate]:
    """Among colliders, a coherent estimate that gave a header is better than any from powers."""
    estimates = noncoherent.synchronise(excerpt, hypothesis, context.channel, context.workspace)
    earlier = [r.tracker.sync for r in results if r.header] or [
        r.tracker.sync for r in results if r.tracker.sync.score > SURE_SCORE
    ]
    return estimates + [sync for sync in earlier[:1] if not any(same_sync(sync, other) for other in estimates)]


def _decoded(result: FrameAttempt, context: Context) -> Decoded:
    tracker, bins = result.tracker, result.decoded.bins if result.decoded else np.zeros(0, np.int64)
    tracker.settle(bins)
    rebuilt = rebuild(tracker, bins, context.workspace)
    reception = describe(result, rebuilt, context.channel, context.ratio)
    return Decoded(tracker.sync, reception, rebuilt, tracker.symbols.times[: tracker.count].copy())


def _failed(results: list[FrameAttempt], context: Context) -> Failed:
    result = max(results, key=lambda one: one.header is not None)
    sync, n_symbols = result.tracker.sync, COMBINE_SYMBOLS
    if result.decoded:
        by_power = [one for one in results if one.tracker.phase_model is PhaseModel.UNKNOWN_GAIN]
        lost = any(one.decoded and has_lost_samples(one.tracker, one.decoded) for one in by_power)
        reason, n_symbols = "lost samples" if lost else "payload", result.decoded.layout.n_symbols
    elif result.header:
        reason = "long interleaving"
    else:
        reason = "header" if sync.score > SURE_SCORE else "doubtful"
    return Failed(sync, describe(result, None, context.channel, context.ratio), reason, end_position(sync, n_symbols))
