"""All that the live page shows. It is bounded, and keeps nothing for any one browser, so none can hold it up."""

import base64
import itertools
import math
import secrets
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lzn.pipeline.deduplicate.identity import reception_id
from lzn.pipeline.records import Frame, Position, Reception, Site
from lzn.sinks.gains import GAINS_SQL, gains
from lzn.sinks.rows import message

from .devices import Devices
from .waterfall import BINS, Strip

_FRAMES_KEPT, _FRAMES_SENT = 5000, 500
_WATERFALL_BYTES, _WATERFALLS_SENT = 1000 * BINS, 8  # of one stream: 10 s; of as many gateways
_WATCHED_S = 10.0  # after a browser last asked
_UNTIMED_S = 1e8  # seconds under this count from a stream's start, not from 1970
_MOST_STREAMS, _MOST_CHANNELS = 64, 600  # of one gateway; with airtime


@dataclass(slots=True)
class _Entry:
    receptions: dict[str, Reception] = field(default_factory=dict)  # none, once they have all proved to be another's
    position: Position | None = None
    version: int = 0


def _row(frame_id: str, entry: _Entry) -> dict[str, Any]:
    if not (receptions := tuple(entry.receptions.values())):
        return {"id": frame_id, "withdrawn": True}
    best, found = Frame(frame_id, receptions).best, entry.position
    shown = (
        "frequency_hz",
        "offset_hz",
        "bandwidth_hz",
        "sf",
        "snr_db",
        "crc",
        "airtime_s",
        "protocol",
        "device",
        "mic_ok",
    )
    return {name: getattr(best, name) for name in shown} | {
        "id": frame_id,
        "at_s": best.stream_s,
        "timed": best.time is not None,
        "message": message(best, best.payload or b""),
        "gains": gains(receptions),
        "boxes": [[one.gateway, one.stream_s, one.offset_hz + one.cfo_hz] for one in receptions],
        "position": found and [found.latitude, found.longitude, found.error_m],
    }


class Board:
    """Any thread may use it. Each change has a version, by which a browser asks for what it lacks."""

    def __init__(self) -> None:
        self._lock, self._run, self._version = threading.Lock(), secrets.token_hex(4), 0
        self._entries: dict[str, _Entry] = {}  # the latest change last
        self._frame_ids: dict[str, str] = {}  # by reception
        self._totals: Counter[str] = Counter()
        self._airtime_s: dict[tuple[float, float], float] = defaultdict(float)  # by channel
        self._span_s: dict[bool, tuple[float, float]] = {}  # that frames and strips cover, by whether they are timed
        self._gateways: dict[str, dict[str, Any]] = defaultdict(lambda: {"receptions": 0})
        self._strips: dict[str, dict[float, deque[tuple[int, Strip]]]] = defaultdict(dict)
        self._devices, self._asked_s = Devices(), -math.inf

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._asked_s + _WATCHED_S

    def show(self, frames: list[Frame], positions: list[Position], interpret: Callable[[Reception], Reception]) -> None:
        for frame in frames:
            for heard in frame.receptions:
                self.add(frame.frame_id, interpret(heard))
        self.locate(positions)

    def add(self, frame_id: str, heard: Reception) -> None:
        """With its meaning. One that was another frame's moves."""
        key = reception_id(heard)
        with self._lock:
            if (before := self._frame_ids.get(key)) == frame_id:
                return
            if before:
                self._change(before, key, None)
            else:
                self._gateways[heard.gateway]["receptions"] += 1
                self._cover(heard.stream_s, heard.airtime_s or 0)
            if frame_id not in self._entries and not before:
                self._devices.note(heard)
            self._frame_ids[key] = frame_id
            self._change(frame_id, key, heard)
            while len(self._entries) > _FRAMES_KEPT:
                for old in self._entries.pop(next(iter(self._entries))).receptions:
                    del self._frame_ids[old]

    def locate(self, positions: Iterable[Position]) -> None:
        with self._lock:
            for position in (one for one in positions if one.frame_id in self._entries):
                self._touch(position.frame_id).position = position

    def place(self, sites: Mapping[str, Site]) -> None:
        for name, site in sites.items():
            self.note(name, place=site[:2])

    def note(self, gateway: str, **health: Any) -> None:
        """NaN stands for unknown."""
        with self._lock:
            self._gateways[gateway] |= {name: value if value == value else None for name, value in health.items()}

    def draw(self, gateway: str, strip: Strip | None) -> None:
        with self._lock:
            if strip is None:
                return
            self._version, streams = self._version + 1, self._strips[gateway]
            self._gateways[gateway]["center_hz"] = strip.center_hz
            self._cover(strip.first_s, strip.duration_s)
            kept = streams[strip.low_hz] = streams.pop(strip.low_hz, deque())
            kept.append((self._version, strip))
            while len(kept) > 1 and sum(len(one.levels) for _, one in kept) > _WATERFALL_BYTES:
                kept.popleft()
            if len(streams) > _MOST_STREAMS:
                del streams[next(iter(streams))]

    def state(self, run: str, after: int, gateway: str) -> dict[str, Any]:
        """What has changed since that version of that run, and all that is small. `gateway` picks one waterfall."""
        with self._lock:
            after, self._asked_s = after * (run == self._run), time.monotonic()
            changed = itertools.takewhile(lambda item: item[1].version > after, reversed(self._entries.items()))
            drawn = [gateway] if gateway in self._gateways else sorted(self._gateways)[:_WATERFALLS_SENT]
            strips = {
                name: [one for kept in self._strips[name].values() for v, one in kept if v > after] for name in drawn
            }
            state = {
                "run": self._run,
                "version": self._version,
                "total": self._totals["frames"],
                "gained": self._totals["gained"],
                "gains": [[name, self._totals[name]] for name in GAINS_SQL],
                "span_s": self._span_s.get(True) or self._span_s.get(False),
                "frames": [_row(*item) for item in itertools.islice(changed, _FRAMES_SENT)],
                "gateways": [{"name": name} | health for name, health in sorted(self._gateways.items())],
                "devices": self._devices.rows(),
                "airtime": [[*channel, seconds] for channel, seconds in sorted(self._airtime_s.items())],
            }
        return state | {
            "waterfalls": [
                [name, [one._asdict() | {"levels": base64.b64encode(one.levels).decode()} for one in own]]
                for name, own in strips.items()
            ]
        }

    def _touch(self, frame_id: str) -> _Entry:
        entry = self._entries[frame_id] = self._entries.pop(frame_id, _Entry())
        entry.version = self._version = self._version + 1
        return entry

    def _change(self, frame_id: str, key: str, heard: Reception | None) -> None:
        entry = self._touch(frame_id)
        self._tally(entry, -1)
        entry.receptions = {k: one for k, one in (entry.receptions | {key: heard}).items() if one}
        self._tally(entry, 1)

    def _tally(self, entry: _Entry, sign: int) -> None:
        if receptions := list(entry.receptions.values()):
            gained, first = gains(receptions), receptions[0]
            self._totals.update(dict.fromkeys(["frames", *gained, *["gained"] * bool(gained)], sign))
            channel = first.frequency_hz or first.offset_hz, first.bandwidth_hz
            if channel in self._airtime_s or len(self._airtime_s) < _MOST_CHANNELS:
                self._airtime_s[channel] += sign * (first.airtime_s or 0)

    def _cover(self, first_s: float, duration_s: float) -> None:
        timed = first_s > _UNTIMED_S
        low_s, high_s = self._span_s.get(timed, (first_s, first_s))
        self._span_s[timed] = min(low_s, first_s), max(high_s, first_s + duration_s)
