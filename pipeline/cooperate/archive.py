"""Keep each gateway's recent samples and frames, who hears with whom, and how their clocks relate."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Answer, Channel, Held, Hints, Run, SampleRef, StreamUpdate, Timebase

from .clocks import ClockMap, fit_clock_map
from .history import History
from .known_frames import KnownFrame, KnownFrames
from .neighbours import Neighbours
from .remote_history import RemoteHistory

#: In a fleet of up to so many gateways, any may help any other. In a larger one, only neighbours do.
#: That keeps the cost in proportion to the fleet.
SMALL_FLEET = 16
_KEPT_S, _KEPT_SYMBOLS = 3.0, 64  # of samples that every gateway is done with: the longer of these
_AWAITED_S = 60.0  # for which samples are kept for a gateway that has sent nothing, or nothing new
_UNRELATED_S = 600.0  # a gateway that is further behind is of another time, and nothing is kept for it
_CLOCK_MAPS_KEPT = 128  # for each history
_SEARCHED = 64  # known frames on each side, among which shared ones are looked for
_KNOWN_FRAMES_KEPT = 1024 * SMALL_FLEET  # over all gateways, beyond those whose samples are kept


class Archive:
    """This holds what cooperation knows. `awaited` are the gateways that are yet to be heard from."""

    def __init__(self, uncertainty_s: float, most_bytes: int, awaited: Collection[str]) -> None:
        self.uncertainty_s = uncertainty_s
        self.most_bytes = most_bytes
        self._awaited = set(awaited)
        self._streams: dict[str, dict[Run, tuple[Timebase, dict[Channel, History]]]] = {}  # by gateway
        self._histories_of: dict[str, list[History]] = {}
        self._clock_maps: dict[History, dict[tuple[History, int], ClockMap | None]] = defaultdict(dict)
        self._began_s: float | None = None
        self._learned: set[str] = set()  # gateways that have shared a frame which their clock maps do not yet have
        self.neighbours = Neighbours()
        self.known_frames = KnownFrames()
        self.n_cut = 0  # pieces of history that were given up for lack of room, though they might have been needed

    @property
    def histories(self) -> list[History]:
        return list(itertools.chain.from_iterable(self._histories_of.values()))

    @property
    def is_small(self) -> bool:
        return len(self._streams) + len(self._awaited) <= SMALL_FLEET

    def histories_of(self, gateway: str) -> list[History]:
        return self._histories_of.get(gateway, [])

    def enter(self, update: StreamUpdate, now_s: float) -> dict[Channel, History]:
        """File a stream's update, and return that stream's histories."""
        self._began_s = now_s if self._began_s is None else self._began_s
        run = update.run
        streams = self._streams.setdefault(update.gateway, {})
        if run not in streams:
            self._awaited.discard(update.gateway)
            for old in list(streams):  # it has started again, or been retuned
                if old.session != run.session or old.stream == run.stream:
                    self._drop(streams.pop(old)[1].values())
            streams[run] = Timebase(run), {}
        timebase, histories = streams[run]
        for timestamp in update.timestamps:
            timebase.add(*timestamp)
        for ref in (clue for clue in update.clues if isinstance(clue, SampleRef)):
            if ref.channel not in histories:
                histories[ref.channel] = History(update.gateway, ref.channel, ref.ratio, timebase)
            histories[ref.channel].append(ref, now_s)
        for clue in update.clues:
            if isinstance(clue, Held) and clue.channel not in histories:
                histories[clue.channel] = RemoteHistory(update.gateway, clue.channel, clue.ratio, timebase)
            if isinstance(remote := histories.get(clue.channel), RemoteHistory):
                if isinstance(clue, Held):
                    remote.hold(clue, now_s)
                elif isinstance(clue, Answer):
                    remote.take(clue)
        self._histories_of[update.gateway] = [history for _, own in streams.values() for history in own.values()]
        for hints in (clue for clue in update.clues if isinstance(clue, Hints) and clue.channel in histories):
            histories[hints.channel].hints = np.concatenate([histories[hints.channel].hints, hints.rows])
        for history in histories.values():
            history.settled = update.settled * history.ratio
            for heard in update.decoded:
                if (heard.offset_hz, heard.bandwidth_hz) == (history.channel.offset_hz, history.channel.bandwidth_hz):
                    self.add(KnownFrame(history, heard))
        return histories

    def add(self, known_frame: KnownFrame, copy: KnownFrame | None = None) -> bool:
        """Add a frame, and tell whether it is new at its gateway.

        Without a known `copy`, it is joined to those that seem to be one.
        """
        history = known_frame.history
        if any(
            map(
                known_frame.is_like,
                self.known_frames.around(history.gateway, known_frame.at_s, 1.5 * known_frame.heard.symbol_s),
            )
        ):
            return False
        self.known_frames.add(known_frame)
        hearers = self.neighbours.note_hearer(history.gateway, known_frame.heard.payload)
        for other in [] if copy else self._on_the_channel(history, self._streams if self.is_small else hearers):
            if other.gateway not in known_frame.copies and (found := self._copy_at(other, known_frame)):
                known_frame.join(found)
        if copy:
            known_frame.join(copy)
        for gateway in known_frame.copies.keys() - {history.gateway}:
            self.neighbours.note_shared(history.gateway, gateway)
            self._note_learned(history.gateway)
            self._note_learned(gateway)
        return True

    def _note_learned(self, ours: str) -> None:
        """A frame that it has shared may give a clock map where there was none."""
        self._learned.add(ours)
        for history in (history for history in self.histories_of(ours) if self._clock_maps.get(history)):
            self._clock_maps[history] = {
                key: clock_map for key, clock_map in self._clock_maps[history].items() if clock_map
            }

    def _copy_at(self, other: History, known_frame: KnownFrame) -> KnownFrame | None:
        """Find this frame's copy at another gateway. If its payload repeats, take the one that the clocks point to."""
        alike = [
            one for one in self.within_reach(known_frame.history, known_frame.anchor, other) if one.is_like(known_frame)
        ]
        if len(alike) < 2:
            return next(iter(alike), None)
        clock_map = self.clock_map(known_frame.history, other, known_frame.anchor)
        there = (
            clock_map.position(known_frame.anchor)
            if clock_map
            else other.position(known_frame.history.time_s(known_frame.anchor))
        )
        return min(alike, key=lambda one: abs(one.anchor - there))

    def within_reach(self, ours: History, position: float, other: History) -> list[KnownFrame]:
        """Return the other's known frames that could be of this moment, going by the gateways' own times."""
        at_s = other.position(ours.time_s(position)) / other.rate_hz
        return [
            one for one in self.known_frames.around(other.gateway, at_s, self.uncertainty_s) if one.history is other
        ]

    def others(self, ours: History) -> list[History]:
        """Return the histories that may help this one."""
        return self._on_the_channel(
            ours, self._streams if self.is_small else self.neighbours.shared.get(ours.gateway, ())
        )

    def _on_the_channel(self, ours: History, gateways: Iterable[str]) -> list[History]:
        """Return those of other gateways' histories that may be of the same channel.

        An unknown frequency matches any.
        """
        width_hz = ours.channel.bandwidth_hz
        known = ours.channel.frequency_hz is not None
        return [
            history
            for gateway in gateways
            if gateway != ours.gateway
            for history in self._histories_of.get(gateway, ())
            if history.channel.bandwidth_hz == width_hz
            if not (known and history.channel.frequency_hz) or abs(history.middle_hz - ours.middle_hz) < width_hz / 2
        ]

    def clock_map(self, ours: History, theirs: History, position: float) -> ClockMap | None:
        clock_maps = self._clock_maps[ours]
        key = (theirs, int(4 * position / ours.rate_hz))
        if key not in clock_maps:
            near = self.known_frames.nearest(ours.gateway, position / ours.rate_hz, _SEARCHED)
            clock_maps[key] = fit_clock_map(ours, theirs, position, near)
        return clock_maps[key]

    def forget(self, histories: Iterable[History], needed_s: Mapping[History, float], now_s: float) -> None:
        """Drop the samples of these histories that no gateway can ask for any more.

        Some are needed from these times on.
        """
        for gateway in self._learned:
            for history in self.histories_of(gateway):
                self._clock_maps.pop(history, None)
        self._learned = set()
        asked_s = dict[History, float]()
        all_are_kept = self._awaited and self.is_small and now_s < (self._began_s or 0) + _AWAITED_S
        n_known_frames = max(_KNOWN_FRAMES_KEPT // max(len(self._streams), SMALL_FLEET), _SEARCHED // 2)
        for history in () if all_are_kept else histories:
            if len(self._clock_maps.get(history, ())) > _CLOCK_MAPS_KEPT:
                del self._clock_maps[history]
            circle = [history, *self.others(history)]
            end_s = history.time_s(history.end)
            for one in (one for one in circle if one not in asked_s):
                is_reading = one.settled < math.inf and now_s < one.grown_s + _AWAITED_S
                asked_s[one] = min(one.time_s(one.settled) if is_reading else math.inf, needed_s.get(one, math.inf))
            related_s = (asked_s[one] for one in circle if asked_s[one] >= end_s - _UNRELATED_S)
            oldest_s = min(end_s + _UNRELATED_S, *related_s, math.inf)
            may_be_asked = self.is_small or len(circle) > 1
            history.forget(history.position(oldest_s) - may_be_asked * self._kept_samples(history))
            self.known_frames.forget(history.gateway, history.first / history.rate_hz, n_known_frames)
        self._keep_within_the_limit()

    def _kept_samples(self, history: History) -> float:
        margin = max(_KEPT_S * history.rate_hz, _KEPT_SYMBOLS * OVERSAMPLING << max(history.channel.sfs))
        return self.uncertainty_s * history.rate_hz + margin

    def _keep_within_the_limit(self) -> None:
        histories = self.histories
        if (excess_bytes := sum(history.size_bytes for history in histories) - self.most_bytes) <= 0:
            return
        heapq.heapify(largest := [(-history.size_bytes, index) for index, history in enumerate(histories)])
        while excess_bytes > 0:
            history = histories[largest[0][1]]
            history.shorten()
            excess_bytes += largest[0][0] + history.size_bytes
            heapq.heapreplace(largest, (-history.size_bytes, largest[0][1]))
            self.n_cut += history.end - history.first < self._kept_samples(history)

    def drop_gateway(self, gateway: str) -> None:
        self._drop(self._histories_of.pop(gateway, ()))
        self._streams.pop(gateway, None)
        self._awaited.discard(gateway)
        self.neighbours.drop(gateway)

    def _drop(self, histories: Iterable[History]) -> None:
        for history in histories:
            history.forget(math.inf)
            self._clock_maps.pop(history, None)
            self.known_frames.drop(history)
