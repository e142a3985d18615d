"""One attempt at a case, on its own gateway's samples or on several gateways' together."""

from collections.abc import Mapping

import numpy as np

from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.records import Excerpt
from lzn.pipeline.schedule.attempt import Steps, steps_in_turn, still_steps
from lzn.pipeline.schedule.branches import on_beam, on_branches
from lzn.pipeline.schedule.outcomes import Decoded

from .align import refine, retime
from .case import Case
from .clocks import Link
from .residuals import Residuals, context_of
from .tape import Tape

# In noise powers, by which the other gateways' preambles must stand out. Hints that agree by chance reach some of it.
_SHOWN, _SHOWN_IF_SURE = 10.0, 2.0


class NeedsMore(Exception):
    """The header has made the case longer."""


def _run(steps: Steps, case: Case) -> Decoded | None:
    try:
        while not case.need(next(steps)):
            pass
    except StopIteration as finished:
        return finished.value if isinstance(finished.value, Decoded) else None
    raise NeedsMore


def read_alone(case: Case, residuals: Residuals) -> Decoded | None:
    hypothesis, context = case.hypothesis, context_of(case.tape, case.hypothesis.sf)
    excerpt = residuals.between(case.tape, case.first, case.stop, hypothesis.sf)
    return _run(
        on_branches(lambda own: steps_in_turn(own, hypothesis, context), excerpt, hypothesis, context.workspace), case
    )


def read_together(
    case: Case, links: Mapping[Tape, Link], residuals: Residuals
) -> tuple[Decoded, dict[Tape, Link]] | None:
    """The frame in the case's own positions, and where it lies at the others."""
    tape, hypothesis, context = case.tape, case.hypothesis, context_of(case.tape, case.hypothesis.sf)

    def theirs(other: Tape, stop: float) -> Excerpt:
        link = links[other]
        first, stop = link.position(case.first) - link.reach_samples, link.position(stop + case.size)
        return residuals.between(other, first, stop, hypothesis.sf)

    head = hypothesis.boundary + case.size
    ours, others = (
        residuals.between(tape, case.first, head, hypothesis.sf),
        [(theirs(o, head), links[o]) for o in links],
    )
    fitted, shown = refine(ours, others, hypothesis, tape.rate_hz, context.workspace)
    if shown < (_SHOWN_IF_SURE if case.is_sure else _SHOWN):
        return None
    refined = dict(zip(links, fitted, strict=True))
    parts = [residuals.between(tape, case.first, case.stop, hypothesis.sf)]
    parts += [
        retime(theirs(other, case.stop), link, case.first, case.stop, tape.rate_hz) for other, link in refined.items()
    ]
    branches = Excerpt(np.column_stack([part.samples for part in parts]), case.first)
    (beam,) = (one for one in steer(branches, hypothesis, context.workspace) if one.whitening is not None)
    decoded = _run(on_beam(still_steps(beam, hypothesis, context, lambda _: True), beam, hypothesis), case)
    return (decoded, refined) if decoded else None
