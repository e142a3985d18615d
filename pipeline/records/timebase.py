"""From positions in a stream to time."""

import bisect
from dataclasses import dataclass, field, replace

from .results import Reception
from .stream import Run, to_time

_STEP_NS = 4  # a chunk whose time is off by more than rounding gets a timestamp of its own
_TIMESTAMPS_KEPT = 8192  # minutes of a stream, which is longer than any frame waits
# Timestamps that are close together, and differ by no more than a crystal can, show the sample clock's own rate.
_NEAR_S, _WORST_CLOCK = 2.5, 1e-4


@dataclass(slots=True)
class Timebase:
    run: Run
    timestamps: list[tuple[int, int]] = field(default_factory=list)  # position and time

    def time_ns(self, position: float) -> int | None:
        if not self.timestamps:
            return None
        index = max(bisect.bisect(self.timestamps, position, key=lambda timestamp: timestamp[0]) - 1, 0)
        at, time_ns = self.timestamps[index]
        sample_ns = 1e9 / self.run.rate_hz
        for later, later_ns in self.timestamps[index + 1 : index + 2]:
            measured_ns = (later_ns - time_ns) / max(later - at, 1)
            if later_ns - time_ns < _NEAR_S * 1e9 and abs(measured_ns / sample_ns - 1) < _WORST_CLOCK:
                sample_ns = measured_ns
        return time_ns + round((position - at) * sample_ns)

    def add(self, position: int, time_ns: int) -> bool:
        """Add a timestamp, and tell whether it differs from what was expected."""
        expected_ns = self.time_ns(position)
        if expected_ns is not None and abs(time_ns - expected_ns) <= _STEP_NS:
            return False
        while self.timestamps and self.timestamps[-1][0] >= position:  # a recording is taken up again
            self.timestamps.pop()
        self.timestamps.append((position, time_ns))
        del self.timestamps[:-_TIMESTAMPS_KEPT]
        return True

    def stamp(self, heard: Reception, gateway: str) -> Reception:
        """Give an engine's reception its gateway, its times, and the SDR's own positions."""
        time_ns = self.time_ns(heard.sample)
        scale = (self.run.sdr_rate_hz or self.run.rate_hz) / self.run.rate_hz
        return replace(
            heard,
            gateway=gateway,
            time=None if time_ns is None else to_time(time_ns),
            sync_time_ns=self.time_ns(heard.sync_sample),
            offset_hz=round(heard.offset_hz + self.run.shift_hz, 3),
            sample=round(heard.sample * scale, 3),
            sync_sample=round(heard.sync_sample * scale, 3),
        )
