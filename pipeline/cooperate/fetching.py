"""Ask gateways for the samples that a case needs, as far as it is worth their uplinks."""

from collections.abc import Mapping

from .archive import Archive
from .case import Case
from .remote_tape import RemoteTape
from .tape import Tape

#: The share of a gateway's uplink that each kind of request must leave to spare. Noise raises preambles all the time,
#: so they get little until a frame has shown itself, or while faint frames are about.
SHOWN, SURE_IF_BUSY, DOUBTFUL_IF_BUSY, SURE, KNOWN, DOUBTFUL = 0.15, 0.2, 0.4, 0.8, 0.85, 0.9
_NEIGHBOUR_SYMBOLS = 2  # around a known frame that has to be cancelled

#: For each tape, from and until which position.
Ranges = Mapping[Tape, tuple[float, float]]


class AwaitingSamples(Exception):
    """The case goes on when they have come."""


class Fetcher:
    def __init__(self, archive: Archive) -> None:
        self._archive, self.now_s = archive, 0.0

    def require(self, case: Case, ranges: Ranges, reserve: float) -> set[Tape]:
        """Return the tapes that have these samples, or raise AwaitingSamples. Without the case's own, none do."""
        wanted = {tape: self._with_frames_on_top(tape, *span, case) for tape, span in ranges.items()}
        lacking = {tape: span for tape, span in wanted.items() if isinstance(tape, RemoteTape) and not tape.has(*span)}
        coming = {tape: span for tape, span in lacking.items() if tape.can_get(*span, reserve, self.now_s)}
        if case.tape in lacking.keys() - coming.keys():
            return set()
        for tape, span in coming.items():
            cost_bytes = tape.ask(*span, self.now_s)
            for sibling in self._archive.tapes_of(tape.gateway):
                if isinstance(sibling, RemoteTape):
                    sibling.spare_bytes -= cost_bytes
        if coming:
            case.awaited.update(coming.items())
            raise AwaitingSamples
        return wanted.keys() - lacking.keys()

    def is_waiting(self, case: Case) -> bool:
        awaited = case.awaited.items()
        if not any(
            isinstance(t, RemoteTape) and not t.has(*span) and t.can_get(*span, 0, self.now_s) for t, span in awaited
        ):
            case.awaited = {}
        return bool(case.awaited)

    def _with_frames_on_top(self, tape: Tape, first: float, stop: float, case: Case) -> tuple[float, float]:
        """A known frame of the same spreading factor can be cancelled only if all of it is in hand."""
        for one in self._archive.sightings.overlapping(tape, first, stop) if isinstance(tape, RemoteTape) else ():
            if one.heard.sf == case.hypothesis.sf:
                margin = _NEIGHBOUR_SYMBOLS * case.size
                first, stop = min(first, one.first - margin), max(stop, one.stop + margin)
        return first, stop
