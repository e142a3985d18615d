"""An attempt on several branches is the usual attempt, made on one beam after another."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.fine_sync.window_spectra import positions_read
from lzn.pipeline.records import OVERSAMPLING, Beam, Excerpt, Hypothesis
from lzn.pipeline.symbols.workspace import Workspace

from .attempt import Steps
from .outcomes import Decoded, Failed, Outcome

PRE_ROLL_SYMBOLS = 14  # before a hypothesis, that an attempt and its diagnosis read


def on_beam(steps: Steps, beam: Beam, hypothesis: Hypothesis) -> Steps:
    """Run steps that read this beam, and form the beam as far as they ask."""
    first, stop = int(hypothesis.boundary) - PRE_ROLL_SYMBOLS * (OVERSAMPLING << hypothesis.sf), 0
    try:
        while True:
            yield (stop := max(stop, next(steps)))
            beam.cover(first, stop)
    except StopIteration as finished:
        return finished.value


def _furthest(outcomes: Iterable[Outcome]) -> Outcome:
    return max(outcomes, key=lambda one: (one is not None, isinstance(one, Failed) and 1 + one.has_header))


def on_branches(
    attempt: Callable[[Excerpt], Steps], excerpt: Excerpt, hypothesis: Hypothesis, workspace: Workspace
) -> Steps:
    if excerpt.samples.ndim == 1:
        return (yield from attempt(excerpt))
    yield positions_read(hypothesis)[1]
    outcomes = []
    for beam in steer(excerpt, hypothesis, workspace):
        outcome = yield from on_beam(attempt(beam), beam, hypothesis)
        if isinstance(outcome, Decoded):
            return outcome
        fresh = isinstance(outcome, Failed) and outcome.weights is None
        outcomes.append(replace(outcome, weights=beam.weights) if isinstance(outcome, Failed) and fresh else outcome)
    return _furthest(outcomes)
