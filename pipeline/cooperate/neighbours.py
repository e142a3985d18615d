"""Which gateways hear the same frames."""

from collections import Counter, OrderedDict, defaultdict

_MOST_NEIGHBOURS, _SHARED_FRAMES = 24, 512  # of one gateway. The counts are halved at the second, so old ones fade
_PAYLOADS_KEPT = 4000  # which is over a minute's at 50 frames a second


class Neighbours:
    """Two gateways are *neighbours* if they have lately shared a frame."""

    def __init__(self) -> None:
        self._hearers: OrderedDict[bytes | None, dict[str, None]] = OrderedDict()  # the latest of each payload
        #: For each gateway, how many frames it has lately shared with each of its neighbours.
        self.shared: dict[str, Counter[str]] = defaultdict(Counter)

    def note_hearer(self, gateway: str, payload: bytes | None) -> list[str]:
        """Return the other gateways that have lately heard the same payload."""
        hearers = self._hearers.setdefault(payload, {})
        self._hearers.move_to_end(payload)
        hearers.pop(gateway, None)
        others = list(hearers)
        hearers[gateway] = None
        if len(hearers) > _MOST_NEIGHBOURS:
            del hearers[next(iter(hearers))]
        if len(self._hearers) > _PAYLOADS_KEPT:
            self._hearers.popitem(last=False)
        return others

    def note_shared(self, first: str, second: str) -> None:
        for ours, theirs in ((first, second), (second, first)):
            counts = self.shared[ours]
            counts[theirs] += 1
            if counts[theirs] > _SHARED_FRAMES or len(counts) > 2 * _MOST_NEIGHBOURS:
                halved = {name: count // 2 for name, count in counts.most_common(_MOST_NEIGHBOURS)}
                self.shared[ours] = +Counter(halved)

    def drop(self, gateway: str) -> None:
        self.shared.pop(gateway, None)
