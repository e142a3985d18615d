"""Say only what was on the air. A strong signal that cannot be cancelled synchronises many times over."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from lzn.pipeline.decode.diagnose import looks_like_a_frame, misfit
from lzn.pipeline.records import DAMAGED, PREAMBLE_USED, Batch, Beam, Excerpt, FailedFrame

from .attempt import Context
from .duplicates import is_outshone, is_side_effect
from .outcomes import Decoded, Failed

_MAX_EXCERPT_SAMPLES = 1 << 21  # 16 MB
_REMEMBERED = 64  # failures, against which later ones are judged


class FailureReports:
    """This reports the failures of one channel.

    A failure that something else explains is dropped. `context` takes a spreading factor.
    """

    def __init__(self, context: Callable[[int], Context], keep_excerpts: bool) -> None:
        self._context = context
        self._keep_excerpts = keep_excerpts
        self._earlier: deque[Failed] = deque(maxlen=_REMEMBERED)

    def report(
        self, failures: Iterable[Failed], residual: Excerpt, decoded: Sequence[Decoded], pending: Sequence[Failed]
    ) -> Batch:
        """Report the failures that neither the `decoded` frames nor the `pending` failures explain."""
        batch = Batch()
        for failure in sorted(failures, key=lambda one: -one.sync.amplitude):
            if any(is_side_effect(failure, frame) for frame in decoded):
                continue
            context = self._context(failure.sync.sf)
            reason = self._reason(failure, residual, pending)
            channel = context.channel
            heard = failure.reception
            if reason == "doubtful":
                continue
            if reason in DAMAGED and channel.keep_bad and heard.crc == "bad" and channel.accepts(heard.sync_word):
                batch.receptions.append(heard)
            first = int(failure.sync.position(-PREAMBLE_USED - 3))
            excerpt = None
            if self._keep_excerpts and reason == failure.reason and failure.end - first <= _MAX_EXCERPT_SAMPLES:
                excerpt = Excerpt(residual.between(first, failure.end).copy(), first)
            batch.failures.append(
                FailedFrame(heard, reason, channel, context.ratio, failure.sync, excerpt, failure.next_door)
            )
        return batch

    def _reason(self, failure: Failed, residual: Excerpt, pending: Sequence[Failed]) -> str:
        if failure.reason == "doubtful":
            return failure.reason
        if failure.weights is not None:
            first, stop = (int(failure.sync.position(symbols)) for symbols in (-PREAMBLE_USED - 4, 3))
            residual = Beam(residual.samples, first, residual, failure.weights).cover(first, stop)
        context = self._context(failure.sync.sf)
        reason = misfit(residual, failure.sync, context.ratio) or failure.reason
        unproven = reason in ("header", "long interleaving") and not looks_like_a_frame(
            residual, failure.sync, context.workspace
        )
        if unproven or (
            reason == failure.reason and any(is_outshone(failure, other) for other in (*self._earlier, *pending))
        ):
            return "doubtful"
        self._earlier.append(replace(failure, reason=reason))
        return reason
