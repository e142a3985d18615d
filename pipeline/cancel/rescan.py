"""Search again where cancellation has changed the stream."""

import functools
from collections.abc import Callable

import numpy as np

from lzn.pipeline.coarse_sync.lowpass import lowpass_excerpt
from lzn.pipeline.coarse_sync.scanner import Detector
from lzn.pipeline.records import OVERSAMPLING, Channel, Excerpt, Hypothesis
from lzn.pipeline.simd.planar import F32

_WORTH_A_PASS_WINDOWS = 10  # with fewer in hand, wait for the rest of a range
# A frame hides little at another spreading factor if it is under the noise or very brief.
_HARMLESS_SNR, _HARMLESS_WINDOWS = 0.25, 1.0


class Rescanner:
    """This keeps, for each search, the ranges of windows whose sums are out of date."""

    def __init__(self, channel: Channel, make_detector: Callable[[int, bool, Channel], Detector]) -> None:
        self._stale: dict[tuple[int, bool], list[tuple[int, int]]] = {
            (sf, inverted): [] for sf in channel.sfs for inverted in channel.polarities
        }
        self._detector = functools.cache(lambda sf, inverted: make_detector(sf, inverted, channel))

    def request(self, first: int, stop: int, sf: int, snr: float) -> None:
        """A frame of this spreading factor and SNR (a ratio) was taken out from `first` to `stop`."""
        for (searched, inverted), ranges in self._stale.items():
            size = OVERSAMPLING << searched
            if searched != sf and (snr < _HARMLESS_SNR or stop - first < _HARMLESS_WINDOWS * size):
                continue
            depth = self._detector(searched, inverted).depth_windows
            low, high = first // size, stop // size + depth
            touching = [(a, b) for a, b in ranges if a <= high + depth and low <= b + depth]
            merged = min([low, *(a for a, _ in touching)]), max([high, *(b for _, b in touching)])
            ranges[:] = sorted([*(set(ranges) - set(touching)), merged])

    def covers(self, hypothesis: Hypothesis) -> bool:
        """Tell whether a pending search takes in the windows that this came from."""
        window = round(hypothesis.boundary / (OVERSAMPLING << hypothesis.sf)) - 1
        return any(low <= window < high for low, high in self._stale[hypothesis.sf, hypothesis.inverted])

    def earliest(self) -> float:
        """Return the first position still to be searched."""
        firsts = (stale[0][0] * (OVERSAMPLING << sf) for (sf, _), stale in self._stale.items() if stale)
        return min(firsts, default=float("inf"))

    def search(self, excerpt: Excerpt, ended: bool) -> list[Hypothesis]:
        due = sorted(self._take_due(excerpt.end, ended))
        found: list[Hypothesis] = []
        filtered = np.zeros(0, F32)
        origin = 0
        for index, (first, stop, sf, inverted) in enumerate(due):
            if not origin <= first < stop <= origin + filtered.shape[-1] // 2:
                reach = stop  # ranges that overlap are filtered together
                for later, later_stop, _, _ in due[index:]:
                    reach = max(reach, later_stop) if later <= reach else reach
                filtered = lowpass_excerpt(excerpt, first, reach)
                origin = first
            detector = self._detector(sf, inverted)
            found += detector.feed(
                filtered[..., 2 * (first - origin) : 2 * (stop - origin)], first // (OVERSAMPLING << sf)
            )
            found += detector.restart()
        return found

    def _take_due(self, end: int, ended: bool) -> list[tuple[int, int, int, bool]]:
        """Return the first and last position, the SF and the polarity of each search that is worth making now."""
        due = []
        for (sf, inverted), ranges in self._stale.items():
            size = OVERSAMPLING << sf
            later = []
            for low, high in ranges:
                stop = high if ended else min(high, end // size)
                if stop < high and stop - low < _WORTH_A_PASS_WINDOWS:
                    later.append((low, high))
                    continue
                if stop < high:
                    later.append((stop, high))
                due.append(((low - self._detector(sf, inverted).depth_windows + 1) * size, stop * size, sf, inverted))
            ranges[:] = later
        return due
