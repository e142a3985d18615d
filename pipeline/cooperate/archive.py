"""All that is kept of every gateway: tapes, sightings, who hears with whom, and the links between their clocks."""

import heapq
import itertools
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Account, Answer, Channel, Held, Hints, Run, Stretch, Timebase

from .clocks import Link, fit_link
from .remote_tape import RemoteTape
from .sightings import Sighting, Sightings
from .tape import Tape

#: In a fleet of up to so many gateways, any may help any other. In a larger one, only *neighbours* do, which are
#: gateways that have shared a frame. That keeps the cost in proportion to the fleet.
SMALL_FLEET = 16
_MOST_NEIGHBOURS, _SHARED_FRAMES = 24, 512  # of one gateway. The counts are halved at the second, so old ones fade
_PAYLOADS_KEPT = 20_000
_KEPT_S, _KEPT_SYMBOLS = 3.0, 64  # of samples that every gateway is done with: the longer of these
_AWAITED_S = 60.0  # for which samples are kept for a gateway that has sent nothing, or nothing new
_UNRELATED_S = 600.0  # a gateway that is further behind is of another time, and nothing is kept for it
_LINKS_KEPT = 128  # for each tape
_SEARCHED = 64  # sightings on each side, among which shared ones are looked for
_SIGHTINGS_KEPT = 1024 * SMALL_FLEET  # over all gateways, beyond those whose samples are kept


class Archive:
    """`awaited` are the gateways that are yet to be heard from."""

    def __init__(self, uncertainty_s: float, most_bytes: int, awaited: Collection[str]) -> None:
        self.uncertainty_s, self._most_bytes, self._awaited = uncertainty_s, most_bytes, set(awaited)
        self._streams: dict[str, dict[Run, tuple[Timebase, dict[Channel, Tape]]]] = {}  # by gateway
        self._tapes_of: dict[str, list[Tape]] = {}
        self._links: dict[Tape, dict[tuple[Tape, int], Link | None]] = defaultdict(dict)
        self._hearers: OrderedDict[bytes | None, dict[str, None]] = OrderedDict()  # the latest of each payload
        self._began_s: float | None = None
        self._learned: set[str] = set()  # gateways that have shared a frame which their links do not yet have
        #: For each gateway, how many frames it has lately shared with each of its neighbours.
        self.shared: dict[str, Counter[str]] = defaultdict(Counter)
        self.sightings = Sightings()
        self.n_cut = 0  # stretches that were given up for lack of room, though they might have been needed

    @property
    def tapes(self) -> list[Tape]:
        return list(itertools.chain.from_iterable(self._tapes_of.values()))

    @property
    def is_small(self) -> bool:
        return len(self._streams) + len(self._awaited) <= SMALL_FLEET

    def tapes_of(self, gateway: str) -> list[Tape]:
        return self._tapes_of.get(gateway, [])

    def enter(self, account: Account, now_s: float) -> dict[Channel, Tape]:
        """Returns its stream's tapes."""
        self._began_s, run = now_s if self._began_s is None else self._began_s, account.run
        streams = self._streams.setdefault(account.gateway, {})
        if run not in streams:
            self._awaited.discard(account.gateway)
            for old in list(streams):  # it has started again, or been retuned
                if old.session != run.session or (old.shift_hz, old.bandwidth_hz) == (run.shift_hz, run.bandwidth_hz):
                    self._drop(streams.pop(old)[1].values())
            streams[run] = Timebase(run), {}
        timebase, tapes = streams[run]
        for mark in account.marks:
            timebase.mark(*mark)
        for stretch in (clue for clue in account.clues if isinstance(clue, Stretch)):
            if stretch.channel not in tapes:
                tapes[stretch.channel] = Tape(account.gateway, stretch.channel, stretch.ratio, timebase)
            tapes[stretch.channel].append(stretch, now_s)
        for clue in account.clues:
            if isinstance(clue, Held) and clue.channel not in tapes:
                tapes[clue.channel] = RemoteTape(account.gateway, clue.channel, clue.ratio, timebase)
            if isinstance(remote := tapes.get(clue.channel), RemoteTape):
                if isinstance(clue, Held):
                    remote.hold(clue, now_s)
                elif isinstance(clue, Answer):
                    remote.take(clue)
        self._tapes_of[account.gateway] = [tape for _, own in streams.values() for tape in own.values()]
        for hints in (clue for clue in account.clues if isinstance(clue, Hints) and clue.channel in tapes):
            tapes[hints.channel].hints = np.concatenate([tapes[hints.channel].hints, hints.rows])
        for tape in tapes.values():
            tape.settled = account.settled * tape.ratio
            for heard in account.decoded:
                if (heard.offset_hz, heard.bandwidth_hz) == (tape.channel.offset_hz, tape.channel.bandwidth_hz):
                    self.add(Sighting(tape, heard))
        return tapes

    def add(self, sighting: Sighting, copy: Sighting | None = None) -> bool:
        """Whether it is new at its gateway. Without a known `copy`, it is joined to those that seem to be one."""
        tape = sighting.tape
        if any(
            map(sighting.is_like, self.sightings.around(tape.gateway, sighting.at_s, 1.5 * sighting.heard.symbol_s))
        ):
            return False
        self.sightings.add(sighting)
        hearers = self._note_hearer(sighting)
        for other in [] if copy else self._on_the_channel(tape, self._streams if self.is_small else hearers):
            if other.gateway not in sighting.copies and (found := self._copy_at(other, sighting)):
                sighting.join(found)
        if copy:
            sighting.join(copy)
        for gateway in sighting.copies.keys() - {tape.gateway}:
            self._note_shared(tape.gateway, gateway)
            self._note_shared(gateway, tape.gateway)
        return True

    def _note_hearer(self, sighting: Sighting) -> list[str]:
        """Return the gateways that have lately heard the same payload."""
        hearers = self._hearers.setdefault(sighting.heard.payload, {})
        self._hearers.move_to_end(sighting.heard.payload)
        hearers.pop(sighting.tape.gateway, None)
        hearers[sighting.tape.gateway] = None
        if len(hearers) > _MOST_NEIGHBOURS:
            del hearers[next(iter(hearers))]
        if len(self._hearers) > _PAYLOADS_KEPT:
            self._hearers.popitem(last=False)
        return list(hearers)

    def _note_shared(self, ours: str, theirs: str) -> None:
        counts = self.shared[ours]
        counts[theirs] += 1
        if counts[theirs] > _SHARED_FRAMES or len(counts) > 2 * _MOST_NEIGHBOURS:
            self.shared[ours] = +Counter({name: count // 2 for name, count in counts.most_common(_MOST_NEIGHBOURS)})
        self._learned.add(ours)
        for tape in (tape for tape in self.tapes_of(ours) if self._links.get(tape)):
            self._links[tape] = {key: link for key, link in self._links[tape].items() if link}

    def _copy_at(self, other: Tape, sighting: Sighting) -> Sighting | None:
        """Of a payload that repeats, the one that the clocks point to."""
        alike = [one for one in self.within_reach(sighting.tape, sighting.anchor, other) if one.is_like(sighting)]
        if len(alike) < 2:
            return next(iter(alike), None)
        link = self.link(sighting.tape, other, sighting.anchor)
        there = link.position(sighting.anchor) if link else other.position(sighting.tape.time_s(sighting.anchor))
        return min(alike, key=lambda one: abs(one.anchor - there))

    def within_reach(self, ours: Tape, position: float, other: Tape) -> list[Sighting]:
        """The other's sightings that could be of this moment, going by the gateways' own times."""
        at_s = other.position(ours.time_s(position)) / other.rate_hz
        return [one for one in self.sightings.around(other.gateway, at_s, self.uncertainty_s) if one.tape is other]

    def others(self, ours: Tape) -> list[Tape]:
        """Return the tapes that may help this one."""
        return self._on_the_channel(ours, self._streams if self.is_small else self.shared.get(ours.gateway, ()))

    def _on_the_channel(self, ours: Tape, gateways: Iterable[str]) -> list[Tape]:
        """Return those of other gateways' tapes that may be of the same channel. An unknown frequency matches any."""
        width_hz, known = ours.channel.bandwidth_hz, ours.channel.frequency_hz is not None
        return [
            tape
            for gateway in gateways
            if gateway != ours.gateway
            for tape in self._tapes_of.get(gateway, ())
            if tape.channel.bandwidth_hz == width_hz
            if not (known and tape.channel.frequency_hz) or abs(tape.middle_hz - ours.middle_hz) < width_hz / 2
        ]

    def link(self, ours: Tape, theirs: Tape, position: float) -> Link | None:
        links, key = self._links[ours], (theirs, int(4 * position / ours.rate_hz))
        if key not in links:
            near = self.sightings.nearest(ours.gateway, position / ours.rate_hz, _SEARCHED)
            links[key] = fit_link(ours, theirs, position, near)
        return links[key]

    def forget(self, tapes: Iterable[Tape], needed_s: Mapping[Tape, float], now_s: float) -> None:
        """Drop the samples of these tapes that no gateway can ask for any more. Some are needed from these times on."""
        for gateway in self._learned:
            for tape in self.tapes_of(gateway):
                self._links.pop(tape, None)
        self._learned, asked_s = set(), dict[Tape, float]()
        all_are_kept = self._awaited and self.is_small and now_s < (self._began_s or 0) + _AWAITED_S
        n_sightings = max(_SIGHTINGS_KEPT // max(len(self._streams), SMALL_FLEET), _SEARCHED // 2)
        for tape in () if all_are_kept else tapes:
            if len(self._links.get(tape, ())) > _LINKS_KEPT:
                del self._links[tape]
            circle, end_s = [tape, *self.others(tape)], tape.time_s(tape.end)
            for one in (one for one in circle if one not in asked_s):
                is_reading = one.settled < math.inf and now_s < one.grown_s + _AWAITED_S
                asked_s[one] = min(one.time_s(one.settled) if is_reading else math.inf, needed_s.get(one, math.inf))
            related_s = (asked_s[one] for one in circle if asked_s[one] >= end_s - _UNRELATED_S)
            oldest_s = min(end_s + _UNRELATED_S, *related_s, math.inf)
            may_be_asked = self.is_small or len(circle) > 1
            tape.forget(tape.position(oldest_s) - may_be_asked * self._kept_samples(tape))
            self.sightings.forget(tape.gateway, tape.first / tape.rate_hz, n_sightings)
        self._keep_within_the_limit()

    def _kept_samples(self, tape: Tape) -> float:
        margin = max(_KEPT_S * tape.rate_hz, _KEPT_SYMBOLS * OVERSAMPLING << max(tape.channel.sfs))
        return self.uncertainty_s * tape.rate_hz + margin

    def _keep_within_the_limit(self) -> None:
        tapes = self.tapes
        if (excess_bytes := sum(tape.size_bytes for tape in tapes) - self._most_bytes) <= 0:
            return
        heapq.heapify(largest := [(-tape.size_bytes, index) for index, tape in enumerate(tapes)])
        while excess_bytes > 0:
            tape = tapes[largest[0][1]]
            tape.shorten()
            excess_bytes += largest[0][0] + tape.size_bytes
            heapq.heapreplace(largest, (-tape.size_bytes, largest[0][1]))
            self.n_cut += tape.end - tape.first < self._kept_samples(tape)

    def drop_gateway(self, gateway: str) -> None:
        self._drop(self._tapes_of.pop(gateway, ()))
        self._streams.pop(gateway, None)
        self.shared.pop(gateway, None)

    def _drop(self, tapes: Iterable[Tape]) -> None:
        for tape in tapes:
            tape.forget(math.inf)
            self._links.pop(tape, None)
            self.sightings.drop(tape)
