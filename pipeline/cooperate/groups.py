"""Divide a fleet that is too large for one Cooperator into groups, so that neighbours end up in the same one."""

from collections import Counter, defaultdict

from lzn.pipeline.records import Held, SampleRef, StreamUpdate

from .neighbours import Neighbours

#: The load that one group is filled to. A gateway that sends frames counts for 1.
FULL_LOAD = 1024
_SAMPLES_LOAD = 16  # of a gateway that sends samples
_MOST_LOAD = 1.5  # times the full load, up to which gateways may join their neighbours
_LEAST_GAIN = 1.2  # times as many frames must be shared with another group, since a move forgets what was learned


class Groups:
    """This gives each gateway the number of a group. New ones fill the groups in turn."""

    def __init__(self) -> None:
        self._group_of: dict[str, int] = {}
        self._load_of: dict[str, int] = {}
        self._loads = Counter[int]()
        self._neighbours = Neighbours()
        #: For each group, the gateways that have left it. Whoever tells the group of them takes them out.
        self.left: dict[int, list[str]] = defaultdict(list)

    def group_for(self, update: StreamUpdate) -> int:
        """Learn from an update, and return the group that is to have it."""
        gateway = update.gateway
        if gateway not in self._group_of:
            kinds = set(map(type, update.clues))
            if not kinds & {SampleRef, Held}:  # nothing shows yet what it costs
                return 0
            load = self._load_of[gateway] = _SAMPLES_LOAD if SampleRef in kinds else 1
            roomy = (group for group in range(len(self._loads)) if self._loads[group] + load <= FULL_LOAD)
            self._move(gateway, next(roomy, len(self._loads)))
        if len(self._loads) > 1 and update.decoded:
            for heard in update.decoded:
                for other in self._neighbours.note_hearer(gateway, heard.payload):
                    self._neighbours.note_shared(gateway, other)
            self._follow_neighbours(gateway)
        return self._group_of[gateway]

    def drop(self, gateway: str) -> None:
        """Forget one that has left the fleet."""
        group = self._group_of.pop(gateway, 0)
        self._loads[group] -= self._load_of.pop(gateway, 0)
        self.left[group].append(gateway)
        self._neighbours.drop(gateway)

    def _follow_neighbours(self, gateway: str) -> None:
        """Move it to the group with which it shares most. If that is full, its neighbours there may come to it."""
        own = self._group_of[gateway]
        for best, _ in self._shared_by_group({gateway}).most_common(1):
            if best != own and not self._move_if_better({gateway}, own, best):
                there = {other for other in self._neighbours.shared[gateway] if self._group_of.get(other) == best}
                self._move_if_better(there, best, own)

    def _shared_by_group(self, gateways: set[str]) -> Counter[int]:
        """Count the frames that these gateways share with others, by the others' groups."""
        shared = Counter[int]()
        for gateway in gateways:
            for other, count in self._neighbours.shared[gateway].items():
                if other in self._group_of and other not in gateways:
                    shared[self._group_of[other]] += count
        return shared

    def _move_if_better(self, gateways: set[str], before: int, after: int) -> bool:
        """Each move raises the count of frames that are shared within groups, so the moves come to an end."""
        shared = self._shared_by_group(gateways)
        has_room = self._loads[after] + sum(self._load_of[name] for name in gateways) <= _MOST_LOAD * FULL_LOAD
        if is_better := has_room and shared[after] > _LEAST_GAIN * shared[before] + 1:
            for gateway in gateways:
                self._move(gateway, after)
        return is_better

    def _move(self, gateway: str, group: int) -> None:
        before = self._group_of.get(gateway, 0)
        if gateway in self._group_of:
            self._loads[before] -= self._load_of[gateway]
        if before != group:
            self.left[before].append(gateway)
        self.left[group] = [name for name in self.left[group] if name != gateway]
        self._group_of[gateway] = group
        self._loads[group] += self._load_of[gateway]
