"""The whole receiver for one unbroken run of samples, in one process."""

from collections.abc import Iterable, Sequence

import numpy as np

from .channelise import Channeliser
from .grid import Hypothesis, Scanner
from .methods import make_scanner
from .records import OVERSAMPLING, Channel, Reception, Samples
from .untangle import Batch, Untangler

_FLUSH_WINDOWS = 6  # silence that brings out the search's last hypotheses
_LEAK_DB = 15.0  # a copy this much weaker on another channel is leakage


def drain(scanner: Scanner, channel: Channel) -> list[Hypothesis]:
    return scanner.push(np.zeros(_FLUSH_WINDOWS * OVERSAMPLING << max(channel.sfs), np.complex64))


class GhostFilter:
    """Drops the copy of a frame that shows on a second channel, by leakage or because channels overlap."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._recent: dict[tuple[bytes | None, int, float], list[Reception]] = {}

    def __call__(self, batches: Iterable[Batch]) -> Batch:
        merged = Batch()
        for batch in batches:
            merged.receptions += batch.receptions
            merged.misses += batch.misses
        loudest_first = sorted(merged.receptions, key=lambda reception: -reception.power_dbfs)
        merged.receptions = sorted(filter(self._is_new, loudest_first), key=lambda reception: reception.sync_sample)
        return merged

    def _is_new(self, heard: Reception) -> bool:
        symbol_samples = (1 << heard.sf) / heard.bandwidth_hz * self._rate_hz
        key = heard.payload, heard.sf, heard.bandwidth_hz
        alike = self._recent.pop(key, [])[-64:]
        self._recent[key] = alike
        if len(self._recent) > 4096:
            del self._recent[next(iter(self._recent))]
        for other in alike:
            same_air = abs(heard.offset_hz + heard.cfo_hz - other.offset_hz - other.cfo_hz) < heard.bandwidth_hz / 2
            leaked = heard.power_dbfs < other.power_dbfs - _LEAK_DB
            together = abs(heard.sync_sample - other.sync_sample) < 1.5 * symbol_samples
            if heard.offset_hz != other.offset_hz and together and (same_air or leaked):
                return False
        alike.append(heard)
        return True


class Receiver:
    """Channelise, search, untangle. `start_sample` is the position of the first input."""

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0, keep_excerpts: bool = False) -> None:
        self._channels = channels
        self.channeliser = Channeliser(rate_hz, channels, start_sample)
        places = list(zip(channels, self.channeliser.taps, self.channeliser.positions, strict=True))
        self._scanners = [make_scanner(channel, position) for channel, _, position in places]
        self._untanglers = [Untangler(*place, keep_excerpts) for place in places]
        self._ghosts = GhostFilter(rate_hz)

    @property
    def settled_sample(self) -> float:
        """No frame whose downchirps start before this input sample is still to come."""
        return min(u.settled / tap.ratio for u, tap in zip(self._untanglers, self.channeliser.taps, strict=True))

    def push(self, samples: Samples) -> Batch:
        return self._ghosts(self._untangle(self.channeliser.push(samples)))

    def finish(self) -> Batch:
        batches = self._untangle(self.channeliser.flush())
        for channel, scanner, untangler in zip(self._channels, self._scanners, self._untanglers, strict=True):
            batches += [untangler.push(np.zeros(0, np.complex64), drain(scanner, channel)), untangler.finish()]
        return self._ghosts(batches)

    def _untangle(self, streams: list[Samples]) -> list[Batch]:
        lanes = zip(streams, self._scanners, self._untanglers, strict=True)
        return [untangler.push(stream, scanner.push(stream)) for stream, scanner, untangler in lanes]
