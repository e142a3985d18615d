"""All that is kept of every gateway: tapes, sightings, and the links between their clocks."""

import math
from collections.abc import Collection

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Account, Answer, Channel, Held, Hints, Run, Stretch, Timebase

from .clocks import Link, fit_link
from .remote_tape import RemoteTape
from .sightings import Sighting, Sightings
from .tape import Tape

_KEPT_S, _KEPT_SYMBOLS = 3.0, 64  # of samples that every gateway is done with: the longer of these
_AWAITED_S = 60.0  # for which samples are kept for a gateway that has sent nothing, or nothing new
_UNRELATED_S = 600.0  # a gateway that is further behind is of another time, and nothing is kept for it
_LINKS_KEPT = 16  # for each pair of tapes
_SEARCHED = 64  # sightings on each side, among which shared ones are looked for


class Archive:
    """`awaited` are the gateways that are yet to be heard from."""

    def __init__(self, uncertainty_s: float, most_bytes: int, awaited: Collection[str]) -> None:
        self.uncertainty_s, self._most_bytes, self._awaited = uncertainty_s, most_bytes, set(awaited)
        self._tapes: dict[tuple[str, Run], dict[Channel, Tape]] = {}
        self._timebases: dict[tuple[str, Run], Timebase] = {}
        self._links: dict[tuple[Tape, Tape, int], Link | None] = {}
        self._began_s: float | None = None
        self._learned = False  # something that the links do not yet have
        self.sightings = Sightings()

    @property
    def tapes(self) -> list[Tape]:
        return [tape for tapes in self._tapes.values() for tape in tapes.values()]

    def enter(self, account: Account, now_s: float) -> dict[Channel, Tape]:
        """Returns its stream's tapes."""
        key, self._began_s = (account.gateway, account.run), now_s if self._began_s is None else self._began_s
        if key not in self._tapes:
            self._awaited.discard(account.gateway)
            stream = account.run.shift_hz, account.run.bandwidth_hz
            for gateway, run in list(self._tapes):  # it has started again, or been retuned
                if gateway == account.gateway and (
                    run.session != account.run.session or (run.shift_hz, run.bandwidth_hz) == stream
                ):
                    self._drop((gateway, run))
        tapes, timebase = self._tapes.setdefault(key, {}), self._timebases.setdefault(key, Timebase(account.run))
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
        for other in [] if copy else self.others(tape):
            if other.gateway not in sighting.copies and (found := self._copy_at(other, sighting)):
                sighting.join(found)
        if copy:
            sighting.join(copy)
        if len(sighting.copies) > 1:
            self._links, self._learned = {key: link for key, link in self._links.items() if link}, True
        return True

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
        """Other gateways' tapes that may be of the same channel. An unknown frequency matches any."""
        width_hz, known = ours.channel.bandwidth_hz, ours.channel.frequency_hz is not None
        return [
            tape
            for tape in self.tapes
            if tape.gateway != ours.gateway and tape.channel.bandwidth_hz == width_hz
            if not (known and tape.channel.frequency_hz) or abs(tape.middle_hz - ours.middle_hz) < width_hz / 2
        ]

    def link(self, ours: Tape, theirs: Tape, position: float) -> Link | None:
        key = ours, theirs, int(4 * position / ours.rate_hz)
        if key not in self._links:
            near = self.sightings.nearest(ours.gateway, position / ours.rate_hz, _SEARCHED)
            self._links[key] = fit_link(ours, theirs, position, near)
        return self._links[key]

    def forget(self, needed_s: float, now_s: float) -> None:
        """Samples that no gateway can ask for any more, and that lie before this time; and any over the limit."""
        tapes = self.tapes
        if self._learned or len(self._links) > _LINKS_KEPT * len(tapes) ** 2:
            self._links, self._learned = {}, False
        reading = [tape for tape in tapes if tape.settled < math.inf and now_s < tape.grown_s + _AWAITED_S]
        asked_s = np.sort([needed_s, math.inf, *(tape.time_s(tape.settled) for tape in reading)])
        for tape in [] if self._awaited and now_s < (self._began_s or 0) + _AWAITED_S else tapes:
            end_s = tape.time_s(tape.end)
            oldest_s = min(asked_s[np.searchsorted(asked_s, end_s - _UNRELATED_S)], end_s + _UNRELATED_S)
            margin = max(_KEPT_S * tape.rate_hz, _KEPT_SYMBOLS * OVERSAMPLING << max(tape.channel.sfs))
            tape.forget(tape.position(oldest_s - self.uncertainty_s) - margin)
        while sum(tape.size_bytes for tape in tapes) > self._most_bytes:
            largest = max(tapes, key=lambda tape: tape.size_bytes)
            largest.shorten()
        for tape in tapes:
            self.sightings.forget(tape.gateway, tape.first / tape.rate_hz)

    def drop_gateway(self, gateway: str) -> None:
        for key in [key for key in self._tapes if key[0] == gateway]:
            self._drop(key)

    def _drop(self, key: tuple[str, Run]) -> None:
        del self._timebases[key]
        self._links = {}
        for tape in self._tapes.pop(key).values():
            tape.forget(math.inf)
            self.sightings.drop(tape)
