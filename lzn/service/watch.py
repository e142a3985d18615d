"""Notice a gateway that never calls, stops sending or goes deaf, and note how each one does over time."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from lzn.actors.fleet import Status
from lzn.pipeline.records import HealthRecord

SILENT_S = 10.0
_HEALTH_RECORD_S = 60.0
_FRAMES_MISSED = 20  # that a deaf gateway would have heard
_LEAST_FRAMES, _LEAST_WATCHED_S = 5, 60.0  # from which its share and its rate are judged
_WARNINGS = {
    "absent": "has sent nothing yet, and is absent: check that it runs, and its address, name and keys",
    "silent": "has stopped sending: check its power, its radio and the link",
    "deaf": "is running but hears nothing: check its antenna, its gain and its tuning",
}
log = logging.getLogger("lzn")


@dataclass(slots=True)
class _Seen:
    """This is what was last seen of one gateway. Times are on the monotonic clock."""

    first_s: float
    sent_s: float  # when its samples last grew
    varied_s: float  # when they were last not all alike
    heard_s: float  # when its frames last grew
    noted_s: float  # of its last health record
    samples: int = 0
    frames: int = 0
    others_then: int = 0  # the other gateways' frames at `heard_s`
    noted_signal_s: float = 0.0
    noted_frames: int = 0

    def missed_frames(self, others: int, now_s: float) -> float:
        """Estimate how many frames it should have heard since its last one.

        Its rate alone would mislead in a quiet night, and its share alone when another gateway sends a backlog.
        """
        if min(self.frames, self.others_then) < _LEAST_FRAMES:
            return 0.0
        share = min(self.frames / self.others_then, 1)
        frames_per_s = self.frames / max(self.heard_s - self.first_s, _LEAST_WATCHED_S)
        return min(share * (others - self.others_then), frames_per_s * (now_s - self.heard_s))


class Watch:
    def __init__(self, statuses: Mapping[str, Status], clock: Callable[[], float] = time.monotonic) -> None:
        self._statuses = statuses
        self._clock = clock
        self._seen: dict[str, _Seen] = {}

    def online(self) -> list[str]:
        now_s = self._clock()
        return [name for name, seen in self._seen.items() if seen.samples and now_s < seen.sent_s + SILENT_S]

    def look(self, last: bool = False) -> list[HealthRecord]:
        """Bring each gateway's `state` up to date, and return the health records that are due.

        Health records are due each minute, at each change, and at the `last`.
        """
        self._seen = {name: seen for name, seen in self._seen.items() if name in self._statuses}
        now_s = self._clock()
        health_records = []
        total = sum(status.frames for status in self._statuses.values())
        for name, status in self._statuses.items():
            seen = self._seen.setdefault(name, _Seen(now_s, now_s, now_s, now_s, now_s))
            before = status.state
            status.state = self._judge(status, seen, total - status.frames, now_s)
            if status.state != before and status.state in _WARNINGS:
                log.warning(f"{name} {_WARNINGS[status.state]}")
            elif status.state == "up" and before in _WARNINGS:
                log.info(f"{name} is back")
            due = status.state != "ended" and now_s > seen.noted_s + _HEALTH_RECORD_S
            if due or (last and before != "ended") or status.state != before:
                health_records.append(self._health_record(name, status, seen, now_s))
        return health_records

    @staticmethod
    def _judge(status: Status, seen: _Seen, others: int, now_s: float) -> str:
        if status.health.samples > seen.samples:
            seen.samples = status.health.samples
            seen.sent_s = now_s
        if not status.health.flat:
            seen.varied_s = now_s
        if status.frames > seen.frames:
            seen.frames = status.frames
            seen.others_then = others
            seen.heard_s = now_s
        if status.ended:
            return "ended"
        if now_s > seen.sent_s + SILENT_S:
            return "silent" if seen.samples else "absent"
        missing = seen.missed_frames(others, now_s) >= _FRAMES_MISSED and seen.sent_s > seen.heard_s + SILENT_S
        return "waiting" if not seen.samples else "deaf" if missing or seen.sent_s > seen.varied_s + SILENT_S else "up"

    @staticmethod
    def _health_record(name: str, status: Status, seen: _Seen, now_s: float) -> HealthRecord:
        health = status.health
        signal_s = status.health.signal_s - seen.noted_signal_s
        health_record = HealthRecord(
            gateway=name,
            time=datetime.now(UTC),
            duration_s=now_s - seen.noted_s,
            state=status.state,
            signal_s=signal_s,
            frames=status.frames - seen.noted_frames,
            noise_dbfs=round(health.noise_dbfs, 2) if signal_s and math.isfinite(health.noise_dbfs) else None,
            clipped=float(health.clipped),
            decoded_until_ns=status.decoded_until_ns,
        )
        seen.noted_s, seen.noted_signal_s, seen.noted_frames = now_s, health.signal_s, status.frames
        return health_record
