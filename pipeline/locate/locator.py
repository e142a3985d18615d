"""Give a position to each frame that three or more gateways with exact clocks have heard."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles, Frame, Position, Reception, Site

from .earth import LIGHT_M_PER_S, from_metres, to_metres
from .multilaterate import multilaterate

#: So many earlier frames, each heard by more gateways than a position needs, show how much echoes add to the noise.
FRAMES_JUDGED = 40
#: They must lie within so many seconds before it.
EVIDENCE_S = 300.0
_CLOCK_ERROR_S = 10e-9  # that a good GPS clock leaves
_TIMING_SHARE = 0.45  # of a frame's symbols that count towards the time of its downchirps, as its chip rate is unknown
_MOST_TIMING_SYMBOLS = 200  # later ones say nothing of it, since a clock wanders
_LARGEST_RADIUS_M = 10e3
_SUSPECT_MISFIT = 7.0  # over its degrees of freedom, which noise passes once in 200 times
_TOWN_M = 200.0  # what echoes of a few microseconds add to each range
_ECHO_TAILS = 1.9  # times their variance: echoes give large errors more often than noise does
_EXCESSES_M = _TOWN_M * 2 ** np.arange(-8, 2.1, 0.25)  # that are weighed against each other
_PRIOR = np.exp(-8 * np.log(_EXCESSES_M / _TOWN_M) ** 2) + 0.005 * (_EXCESSES_M < _TOWN_M)
_DEGREES = 12  # of Student's t, so that one wild frame counts for little
_SAME_PLACE_M = 200.0  # frames from one place have the same echoes, and so count once


class _Ranges(NamedTuple):
    """This is what the gateways measured of one frame, about the lowest of them."""

    origin: Site
    sites_m: Doubles
    ranges_m: Doubles
    errors_m: Doubles


class _Residual(NamedTuple):
    """This is how well a frame's ranges agree with each other."""

    place: tuple[Site, int, int]
    misfit: float
    spare: int  # gateways over three
    variance_m2: float  # of a range, from noise alone


def timing_error_s(heard: Reception) -> float:
    """Return the standard error of the downchirps' time, in white noise."""
    symbols = min(_TIMING_SHARE * (heard.airtime_s or 0) / heard.symbol_s, _MOST_TIMING_SYMBOLS)
    energy = (1 << heard.sf) * 10 ** (min(heard.snr_db, 25) / 10) * symbols
    return math.hypot(math.sqrt(12 / (8 * math.pi**2 * energy)) / heard.bandwidth_hz, _CLOCK_ERROR_S)


#: The receptions of a frame that have exact times, each with its gateway's site.
Timed = tuple[tuple[Reception, Site], ...]


def timed_receptions(frame: Frame, sites: Mapping[str, Site]) -> Timed:
    placed = ((one, sites[one.gateway]) for one in frame.receptions if one.gateway in sites)
    return tuple((one, site) for one, site in placed if site.timed and one.sync_time_ns and one.crc != "bad")


def _ranges(timed: Timed) -> _Ranges:
    """A transmitter is taken to stand as high as the lowest gateway that hears it."""
    origin = min((site for _, site in timed), key=lambda site: site.height_m)
    delays_ns = np.array([(one.sync_time_ns or 0) - (timed[0][0].sync_time_ns or 0) for one, _ in timed])
    errors_s = np.array([timing_error_s(one) for one, _ in timed])
    sites_m = np.array([to_metres(site, origin) for _, site in timed])
    return _Ranges(origin, sites_m, delays_ns * 1e-9 * LIGHT_M_PER_S, errors_s * LIGHT_M_PER_S)


@functools.lru_cache(maxsize=8 * FRAMES_JUDGED)
def _residual(timed: Timed) -> _Residual:
    ranges = _ranges(timed)
    fix = multilaterate(*ranges[1:])
    place = ranges.origin, round(fix.east_m / _SAME_PLACE_M), round(fix.north_m / _SAME_PLACE_M)
    return _Residual(place, fix.misfit, len(timed) - 3, float(1 / np.mean(ranges.errors_m**-2.0)))


def _usual_excess_m2(residuals: Iterable[_Residual]) -> float:
    """Estimate what echoes and clocks add to the variance of a range. Without evidence, it is that of a town."""
    odds = np.log(_PRIOR + 1e-300)
    for one in {one.place: one for one in residuals}.values():
        scale = 1 + _EXCESSES_M**2 / one.variance_m2
        odds -= one.spare / 2 * np.log(scale) + (_DEGREES + one.spare) / 2 * np.log1p(one.misfit / (_DEGREES * scale))
    return float(np.average(_EXCESSES_M**2, weights=np.exp(odds - odds.max())))


def locate(frame: Frame, timed: Timed, earlier: Sequence[Timed]) -> Position | None:
    """`earlier` are the last frames before this one that four or more gateways timed."""
    if len(timed) < 3:
        return None
    own = [_residual(timed)] if len(timed) > 3 else []
    excess_m2 = _ECHO_TAILS * _usual_excess_m2([*map(_residual, earlier[-FRAMES_JUDGED:]), *own])
    for one in (one for one in own if one.misfit > one.spare + _SUSPECT_MISFIT * math.sqrt(one.spare)):
        excess_m2 = max(excess_m2, one.variance_m2 * one.misfit / one.spare)
    origin, sites_m, ranges_m, errors_m = _ranges(timed)
    fix = multilaterate(sites_m, ranges_m, np.sqrt(errors_m**2 + excess_m2))
    if fix.radius_m > _LARGEST_RADIUS_M and multilaterate(sites_m, ranges_m, errors_m).radius_m > _LARGEST_RADIUS_M:
        return None
    place = from_metres(fix.east_m, fix.north_m, origin)
    latitude, longitude = round(place.latitude, 7), round(place.longitude, 7)
    return Position(frame.frame_id, frame.best.time, latitude, longitude, round(fix.radius_m, 1), len(timed))
