"""One attempt at a candidate, on several gateways' samples together."""

from collections.abc import Mapping

import numpy as np

from lzn.pipeline.fine_sync.steering import steer
from lzn.pipeline.records import Excerpt
from lzn.pipeline.schedule.attempt import Steps, still_steps
from lzn.pipeline.schedule.branches import on_beam
from lzn.pipeline.schedule.outcomes import Decoded

from .align import refine, retime
from .candidate import FleetCandidate
from .clocks import ClockMap
from .fetching import SHOWN, Fetcher
from .history import History
from .residuals import Residuals, context_of

# In noise powers, by which the other gateways' preambles must stand out. Hints that agree by chance reach some of it.
_SHOWN, _SHOWN_IF_SURE = 10.0, 2.0
_HEAD_SYMBOLS = 10.25  # that `refine` reads


class NeedsMore(Exception):
    """The header has made the candidate longer."""


def _run(steps: Steps, candidate: FleetCandidate) -> Decoded | None:
    try:
        while not candidate.need(next(steps)):
            pass
    except StopIteration as finished:
        return finished.value if isinstance(finished.value, Decoded) else None
    raise NeedsMore


def read_together(
    candidate: FleetCandidate,
    clock_maps: Mapping[History, ClockMap],
    residuals: Residuals,
    fetcher: Fetcher,
    reserve: float,
) -> tuple[Decoded, dict[History, ClockMap]] | None:
    """Decode a candidate from the sum of several gateways.

    Return the frame in its own positions, and where it lies at the others.

    Its preamble is looked at first, for which a gateway must keep the `reserve` of its uplink.
    """
    history = candidate.history
    hypothesis = candidate.hypothesis
    context = context_of(candidate.history, candidate.hypothesis.sf)

    def there(other: History, first: float, stop: float) -> tuple[float, float]:
        clock_map = clock_maps[other]
        return clock_map.position(first) - clock_map.reach_samples, clock_map.position(stop + candidate.size)

    def theirs(other: History, stop: float) -> Excerpt:
        return residuals.between(other, *there(other, candidate.first, stop), hypothesis.sf)

    def in_hand(first: float, stop: float, reserve: float) -> set[History]:
        ranges = {history: (first, stop)} | {
            other: there(other, first, stop - candidate.size / 2) for other in clock_maps
        }
        return fetcher.require(candidate, ranges, reserve)

    head = hypothesis.boundary + candidate.size
    present = in_hand(head - _HEAD_SYMBOLS * candidate.size, head, reserve)
    if not (clock_maps := {other: clock_map for other, clock_map in clock_maps.items() if other in present}):
        return None
    ours, others = (
        residuals.between(history, candidate.first, head, hypothesis.sf),
        [(theirs(o, head), clock_maps[o]) for o in clock_maps],
    )
    fitted, shown = refine(ours, others, hypothesis, history.rate_hz, context.workspace)
    if shown < (_SHOWN_IF_SURE if candidate.is_sure else _SHOWN):
        return None
    present = in_hand(candidate.first, candidate.stop, SHOWN)
    if not (
        refined := {other: clock_map for other, clock_map in zip(clock_maps, fitted, strict=True) if other in present}
    ):
        return None
    parts = [residuals.between(history, candidate.first, candidate.stop, hypothesis.sf)]
    parts += [
        retime(theirs(other, candidate.stop), clock_map, candidate.first, candidate.stop, history.rate_hz)
        for other, clock_map in refined.items()
    ]
    branches = Excerpt(np.column_stack([part.samples for part in parts]), candidate.first)
    (beam,) = (one for one in steer(branches, hypothesis, context.workspace) if one.whitening is not None)
    decoded = _run(on_beam(still_steps(beam, hypothesis, context, lambda _: True), beam, hypothesis), candidate)
    return (decoded, refined) if decoded else None
