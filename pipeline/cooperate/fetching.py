"""Ask gateways for the samples that a candidate needs, as far as it is worth their uplinks."""

from collections.abc import Mapping

from .archive import Archive
from .candidate import FleetCandidate
from .history import History
from .remote_history import RemoteHistory

#: The share of a gateway's uplink that each kind of request must leave to spare. Noise raises preambles all the time,
#: so they get little until a frame has shown itself, or while faint frames are about.
SHOWN, SURE_IF_BUSY, DOUBTFUL_IF_BUSY, SURE, KNOWN, DOUBTFUL = 0.15, 0.2, 0.4, 0.8, 0.85, 0.9
_NEIGHBOUR_SYMBOLS = 2  # around a known frame that has to be cancelled

#: For each history, from and until which position.
Ranges = Mapping[History, tuple[float, float]]


class AwaitingSamples(Exception):
    """The candidate goes on when they have come."""


class Fetcher:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.now_s = 0.0

    def require(self, candidate: FleetCandidate, ranges: Ranges, reserve: float) -> set[History]:
        """Return the histories that have these samples, or raise AwaitingSamples.

        Without the candidate's own, none do.
        """
        wanted = {history: self._with_frames_on_top(history, *span, candidate) for history, span in ranges.items()}
        lacking = {
            history: span
            for history, span in wanted.items()
            if isinstance(history, RemoteHistory) and not history.has(*span)
        }
        coming = {history: span for history, span in lacking.items() if history.can_get(*span, reserve, self.now_s)}
        if candidate.history in lacking.keys() - coming.keys():
            return set()
        for history, span in coming.items():
            self._ask(history, *span)
        if coming:
            candidate.awaited.update(coming.items())
            raise AwaitingSamples
        return wanted.keys() - lacking.keys()

    def is_coming(self, history: History, first: float, stop: float, reserve: float) -> bool:
        """Ask for whatever is missing of these samples, and tell whether it is worth waiting for."""
        if not isinstance(history, RemoteHistory) or history.has(first, stop):
            return False
        if can_get := history.can_get(first, stop, reserve, self.now_s):
            self._ask(history, first, stop)
        return can_get

    def _ask(self, history: RemoteHistory, first: float, stop: float) -> None:
        cost_bytes = history.ask(first, stop, self.now_s)
        for sibling in self._archive.histories_of(history.gateway):
            if isinstance(sibling, RemoteHistory):
                sibling.spare_bytes -= cost_bytes

    def is_waiting(self, candidate: FleetCandidate) -> bool:
        awaited = candidate.awaited.items()
        if not any(
            isinstance(t, RemoteHistory) and not t.has(*span) and t.can_get(*span, 0, self.now_s) for t, span in awaited
        ):
            candidate.awaited = {}
        return bool(candidate.awaited)

    def _with_frames_on_top(
        self, history: History, first: float, stop: float, candidate: FleetCandidate
    ) -> tuple[float, float]:
        """A known frame of the same spreading factor can be cancelled only if all of it is in hand."""
        for one in (
            self._archive.known_frames.overlapping(history, first, stop) if isinstance(history, RemoteHistory) else ()
        ):
            if one.heard.sf == candidate.hypothesis.sf:
                margin = _NEIGHBOUR_SYMBOLS * candidate.size
                first, stop = min(first, one.first - margin), max(stop, one.stop + margin)
        return first, stop
