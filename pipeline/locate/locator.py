"""Give a position to each frame that three or more gateways with exact clocks have heard."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from lzn.pipeline.records import Frame, Position, Reception, Site

from .earth import LIGHT_M_PER_S, from_metres, to_metres
from .multilaterate import multilaterate

_CLOCK_ERROR_S = 10e-9  # that a good GPS clock leaves
_TIMING_SHARE = 0.45  # of a frame's symbols that count towards the time of its downchirps, as its chip rate is unknown
_MOST_TIMING_SYMBOLS = 200  # later ones say nothing of it, since a clock wanders
_LARGEST_RADIUS_M = 10e3
_SUSPECT_MISFIT = 7.0  # over its degrees of freedom, which noise passes once in 200 times
_FRAMES_JUDGED = 40  # by whose misfits it is told how much echoes and clocks add to the noise


def timing_error_s(heard: Reception) -> float:
    """Of the downchirps, in white noise."""
    symbols = min(_TIMING_SHARE * (heard.airtime_s or 0) / heard.symbol_s, _MOST_TIMING_SYMBOLS)
    energy = (1 << heard.sf) * 10 ** (min(heard.snr_db, 25) / 10) * symbols
    return math.hypot(math.sqrt(12 / (8 * math.pi**2 * energy)) / heard.bandwidth_hz, _CLOCK_ERROR_S)


class Locator:
    """A transmitter is taken to stand as high as the lowest gateway that hears it."""

    def __init__(self) -> None:
        self._excess: dict[str, tuple[float, float]] = {}  # by frame: its misfit, and its ranges' variance

    def locate(self, frames: Iterable[Frame], sites: Mapping[str, Site]) -> list[Position]:
        return [position for frame in frames if (position := self._locate(frame, sites))]

    def _locate(self, frame: Frame, sites: Mapping[str, Site]) -> Position | None:
        timed = [one for one in frame.receptions if one.sync_time_ns and one.crc != "bad" and one.gateway in sites]
        timed = [one for one in timed if sites[one.gateway].timed]
        if len(timed) < 3:
            return None
        origin = min((sites[one.gateway] for one in timed), key=lambda site: site.height_m)
        sites_m = np.array([to_metres(sites[one.gateway], origin) for one in timed])
        ranges_m = (
            np.array([(one.sync_time_ns or 0) - (timed[0].sync_time_ns or 0) for one in timed]) * 1e-9 * LIGHT_M_PER_S
        )
        errors_m, spare = np.array(list(map(timing_error_s, timed))) * LIGHT_M_PER_S, len(timed) - 3
        fix, variance = multilaterate(sites_m, ranges_m, errors_m), 1 / np.mean(errors_m**-2.0)
        if spare:
            self._excess[frame.frame_id] = fix.misfit / spare, variance
            self._excess = dict(list(self._excess.items())[-_FRAMES_JUDGED:])
        own = variance * fix.misfit / max(spare, 1) * (fix.misfit > spare + _SUSPECT_MISFIT * math.sqrt(max(spare, 1)))
        if (more := max(own, self._usual_excess())) > 0:
            fix = multilaterate(sites_m, ranges_m, np.sqrt(errors_m**2 + more))
        if fix.radius_m > _LARGEST_RADIUS_M:
            return None
        place, time = from_metres(fix.east_m, fix.north_m, origin), frame.best.time
        return Position(
            frame.frame_id,
            time,
            round(place.latitude, 7),
            round(place.longitude, 7),
            round(fix.radius_m, 1),
            len(timed),
        )

    def _usual_excess(self) -> float:
        """In square metres, if recent frames fit plainly worse than noise explains. A wild one counts for little."""
        misfits, variances = np.array([*self._excess.values(), (1.0, 0.0)]).T
        capped = np.minimum(misfits, 10 * max(np.median(misfits), 1))
        return float(np.mean((capped - 1) * variances)) * (capped.mean() > 1 + 4 / math.sqrt(len(misfits)))
