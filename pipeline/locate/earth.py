"""Between WGS 84 and metres east, north and up of a site."""

import math

import numpy as np

from lzn.pipeline.records import Doubles, Site

LIGHT_M_PER_S = 299_792_458.0
_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def _from_the_centre(site: Site) -> Doubles:
    latitude, longitude = math.radians(site.latitude), math.radians(site.longitude)
    normal_m = _RADIUS_M / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
    around_m = (normal_m + site.height_m) * math.cos(latitude)
    along_m = (normal_m * (1 - _ECCENTRICITY_SQUARED) + site.height_m) * math.sin(latitude)
    return np.array([around_m * math.cos(longitude), around_m * math.sin(longitude), along_m])


def _axes(origin: Site) -> Doubles:
    latitude, longitude = math.radians(origin.latitude), math.radians(origin.longitude)
    east = np.array([-math.sin(longitude), math.cos(longitude), 0])
    up = np.array(
        [math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude), math.sin(latitude)]
    )
    return np.array([east, np.cross(up, east), up])


def to_metres(site: Site, origin: Site) -> Doubles:
    return _axes(origin) @ (_from_the_centre(site) - _from_the_centre(origin))


def from_metres(east_m: float, north_m: float, origin: Site) -> Site:
    """Return the site that lies so far east and north of the origin, at the origin's height."""
    x, y, z = _from_the_centre(origin) + np.array([east_m, north_m, 0]) @ _axes(origin)
    flattened = 1 - _ECCENTRICITY_SQUARED * _RADIUS_M / (_RADIUS_M + origin.height_m)
    latitude = math.atan2(z, math.hypot(x, y) * flattened)
    return Site(math.degrees(latitude), math.degrees(math.atan2(y, x)), origin.height_m)
