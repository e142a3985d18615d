"""One attempt at one hypothesis: synchronise, demodulate, decode, validate and rebuild.

It keeps no state and changes no samples, and its outcome is plain data, so any process can make it.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.cancel.rebuild import Rebuilt, rebuild
from lzn.pipeline.decode.frame_reader import FrameAttempt, end_position, to_the_end
from lzn.pipeline.demodulate.symbol_tracker import SymbolTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.fine_sync.window_spectra import positions_read
from lzn.pipeline.records import SURE_SCORE, Channel, Doubles, Excerpt, Hypothesis, Reception, SyncEstimate
from lzn.pipeline.symbols.workspace import Workspace

from .methods import METHODS

#: When a header fails, this many symbols are kept for combining with another gateway's.
COMBINE_SYMBOLS = 128


@dataclass(frozen=True, slots=True)
class Decoded:
    """A good frame, or a sure preamble where only detection is asked for."""

    sync: SyncEstimate
    reception: Reception
    rebuilt: Rebuilt
    symbol_times: Doubles  # in symbols from the anchor


@dataclass(frozen=True, slots=True)
class Failed:
    """A frame that was synchronised and no more."""

    sync: SyncEstimate
    reception: Reception
    reason: str  # as in FailedFrame
    end: int  # the position at which it ends, as far as is known


@dataclass(frozen=True, slots=True)
class Unsynchronised:
    """A preamble with no downchirps. They may show once another frame is cancelled."""


#: None means that there is nothing here, or nothing new.
Outcome = Decoded | Failed | Unsynchronised | None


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
    yield positions_read(hypothesis)[1]
    estimates = method.synchronise(excerpt, hypothesis, channel, workspace)
    if estimates is None:
        return None
    results: list[FrameAttempt] = []
    for sync in estimates:
        if not claim(sync):
            if not results:
                return None
            continue
        if channel.detect_only:
            if sync.score <= SURE_SCORE:
                return None
            return _decoded(
                FrameAttempt(SymbolTracker(excerpt, sync, channel, workspace, PhaseModel.HARDWARE)), context
            )
        results.append((yield from method.read_frame(excerpt, sync, channel, workspace)))
        if results[-1].good:
            return _decoded(results[-1], context)
    if not results:
        return Unsynchronised()
    return _failed(max(results, key=lambda result: result.header is not None), context)


def _decoded(result: FrameAttempt, context: Context) -> Decoded:
    tracker, bins = result.tracker, result.decoded.bins if result.decoded else np.zeros(0, np.int64)
    tracker.settle(bins)
    rebuilt = rebuild(tracker, bins, context.workspace)
    reception = describe(result, rebuilt, context.channel, context.ratio)
    return Decoded(tracker.sync, reception, rebuilt, tracker.symbols.times[: tracker.count].copy())


def _failed(result: FrameAttempt, context: Context) -> Failed:
    sync, n_symbols = result.tracker.sync, COMBINE_SYMBOLS
    if result.decoded:
        reason, n_symbols = "payload", result.decoded.layout.n_symbols
    elif result.header:
        reason = "long interleaving"
    else:
        reason = "header" if sync.score > SURE_SCORE else "doubtful"
    return Failed(sync, describe(result, None, context.channel, context.ratio), reason, end_position(sync, n_symbols))
