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
from .fetching import SHOWN, Fetcher
from .residuals import Residuals, context_of
from .tape import Tape

# In noise powers, by which the other gateways' preambles must stand out. Hints that agree by chance reach some of it.
_SHOWN, _SHOWN_IF_SURE = 10.0, 2.0
_HEAD_SYMBOLS = 10.25  # that `refine` reads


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
    case: Case, links: Mapping[Tape, Link], residuals: Residuals, fetcher: Fetcher, reserve: float
) -> tuple[Decoded, dict[Tape, Link]] | None:
    """The frame in the case's own positions, and where it lies at the others.

    Its preamble is looked at first, for which a gateway must keep the `reserve` of its uplink.
    """
    tape, hypothesis, context = case.tape, case.hypothesis, context_of(case.tape, case.hypothesis.sf)

    def there(other: Tape, first: float, stop: float) -> tuple[float, float]:
        link = links[other]
        return link.position(first) - link.reach_samples, link.position(stop + case.size)

    def theirs(other: Tape, stop: float) -> Excerpt:
        return residuals.between(other, *there(other, case.first, stop), hypothesis.sf)

    def in_hand(first: float, stop: float, reserve: float) -> set[Tape]:
        ranges = {tape: (first, stop)} | {other: there(other, first, stop - case.size / 2) for other in links}
        return fetcher.require(case, ranges, reserve)

    head = hypothesis.boundary + case.size
    present = in_hand(head - _HEAD_SYMBOLS * case.size, head, reserve)
    if not (links := {other: link for other, link in links.items() if other in present}):
        return None
    ours, others = (
        residuals.between(tape, case.first, head, hypothesis.sf),
        [(theirs(o, head), links[o]) for o in links],
    )
    fitted, shown = refine(ours, others, hypothesis, tape.rate_hz, context.workspace)
    if shown < (_SHOWN_IF_SURE if case.is_sure else _SHOWN):
        return None
    present = in_hand(case.first, case.stop, SHOWN)
    if not (refined := {other: link for other, link in zip(links, fitted, strict=True) if other in present}):
        return None
    parts = [residuals.between(tape, case.first, case.stop, hypothesis.sf)]
    parts += [
        retime(theirs(other, case.stop), link, case.first, case.stop, tape.rate_hz) for other, link in refined.items()
    ]
    branches = Excerpt(np.column_stack([part.samples for part in parts]), case.first)
    (beam,) = (one for one in steer(branches, hypothesis, context.workspace) if one.whitening is not None)
    decoded = _run(on_beam(still_steps(beam, hypothesis, context, lambda _: True), beam, hypothesis), case)
    return (decoded, refined) if decoded else None
