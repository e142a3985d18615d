import numpy as np
import pytest

from lzn.pipeline.locate.earth import from_metres, to_metres
from lzn.pipeline.locate.multilaterate import multilaterate
from lzn.pipeline.records import Site

SQUARE = [(-1500, -1500), (1500, -1500), (1500, 1500), (-1500, 1500)]


def fixes(sites, place, count=150):
    """Errors and radii, for ranges that are good to 15 m."""
    sites, random = np.c_[sites, np.zeros(len(sites))], np.random.default_rng(0)
    ranges_m = np.linalg.norm(sites[:, :2] - place, axis=1) + 15 * random.standard_normal((count, len(sites))) + 12_345
    found = np.array([multilaterate(sites, one, np.full(len(sites), 15.0)) for one in ranges_m])
    return np.linalg.norm(found[:, :2] - place, axis=1), found[:, 2]


@pytest.mark.parametrize(("place", "most_m"), [((300, -800), 35), ((4000, 2500), 1500)])
def test_the_radius_holds_nine_in_ten(place, most_m):
    errors_m, radii_m = fixes(SQUARE, place)
    assert 0.83 < np.mean(errors_m <= radii_m) < 0.97 and np.median(radii_m) < most_m


@pytest.mark.parametrize(
    "sites", [[(-3000, 0), (-1000, 0), (1000, 0), (3000, 0)], [(0, 0), (20, 0), (0, 20)]], ids=["a line", "one roof"]
)
def test_a_poor_geometry_gives_a_large_radius(sites):
    errors_m, radii_m = fixes(sites, (500, 2000), 40)
    assert radii_m.min() > 3000 and np.mean(errors_m <= radii_m) > 0.85


def test_metres_on_wgs_84():
    origin = Site(45.0, 179.99)
    assert to_metres(Site(45.01, 179.99), origin)[1] == pytest.approx(1111.32, abs=0.02)  # from the usual table
    assert to_metres(Site(45.0, -179.99), origin)[0] == pytest.approx(2 * 788.47, abs=0.02)
    assert to_metres(from_metres(3000, -4000, origin), origin)[:2] == pytest.approx([3000, -4000], abs=0.1)
