"""Solve for a place from times of arrival. docs/algorithm.md, "Where a transmitter is", has the equations."""

from typing import NamedTuple

import numpy as np

from lzn.pipeline.records import Doubles

_RANGE_M = 15e3  # the spread of the prior on a transmitter's distance, beyond the gateways' own
_STARTS = np.array([0.2, 0.8, 2.0, 6.0])[:, None] * np.exp(
    2j * np.pi * (np.arange(8) + 0.3) / 8
)  # in gateways' spreads
_ROUNDS = 25
# Even samples of a standard normal on the plane, along a spiral.
_COUNT = 400
_SPIRAL = np.sqrt(-2 * np.log((np.arange(_COUNT) + 0.5) / _COUNT)) * np.exp(2.39996j * np.arange(_COUNT))
_NORMAL = np.c_[_SPIRAL.real, _SPIRAL.imag]
_WIDER = 2.0


class Fix(NamedTuple):
    east_m: float
    north_m: float
    radius_m: float  # that holds it 9 times in 10
    misfit: float  # chi-squared, with as many degrees of freedom as gateways over three


def multilaterate(sites_m: Doubles, ranges_m: Doubles, errors_m: Doubles) -> Fix:
    """`sites_m` is (n, 3), about an origin at the transmitter's height. The ranges share an unknown constant.

    Every place that fits has its say in the radius, so a mirror image or a long valley makes it large.
    """
    weights = errors_m**-2.0
    middle = sites_m[:, :2].mean(axis=0)
    spread_m = np.linalg.norm(sites_m[:, :2] - middle, axis=1).max() + 1
    prior = (_RANGE_M + spread_m) ** -2.0

    def fit(places: Doubles) -> tuple[Doubles, Doubles, Doubles]:
        """Return chi-squared, and the gradient and the curvature of half of it with the prior."""
        apart = places[:, None] - sites_m[:, :2]
        distances = np.sqrt((apart**2).sum(axis=2) + sites_m[:, 2] ** 2 + 1e-6)
        misses = distances - ranges_m
        slopes = apart / distances[..., None]
        misses -= (misses @ weights / weights.sum())[:, None]
        slopes -= (weights @ slopes / weights.sum())[:, None]
        weighted = slopes.transpose(0, 2, 1) * weights
        gradient = (weighted @ misses[..., None])[..., 0] + prior * (places - middle)
        return misses**2 @ weights, gradient, weighted @ slopes + prior * np.eye(2)

    def cost(places: Doubles) -> Doubles:
        return fit(places)[0] + prior * ((places - middle) ** 2).sum(axis=1)

    places = middle + spread_m * np.c_[_STARTS.real.ravel(), _STARTS.imag.ravel()]
    for _ in range(_ROUNDS):
        _, gradient, curvature = fit(places)
        steps = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        tries = places - steps * np.array([1, 0.3, 0.05, 0])[:, None, None]
        places = tries[cost(tries.reshape(-1, 2)).reshape(4, -1).argmin(axis=0), np.arange(len(places))]
        if np.abs(steps).max() < 0.1:
            break
    (misfits, _, curvatures), costs, modes = fit(places), cost(places), list[int]()
    for k in np.argsort(costs):
        if costs[k] < costs.min() + 20 and all((d := places[k] - places[j]) @ curvatures[j] @ d > 4 for j in modes):
            modes.append(k)
    # Samples around each mode, weighted by how much likelier they are than their drawing made them.
    roots = np.linalg.cholesky(curvatures[modes] / _WIDER**2)
    samples = (places[modes, None] + _NORMAL @ np.linalg.inv(roots)).reshape(-1, 2)
    drawn = np.linalg.det(roots) @ np.exp(-(((samples - places[modes, None]) @ roots) ** 2).sum(axis=2) / 2)
    costs = cost(samples)
    shares = np.exp((costs.min() - costs) / 2) / drawn + 1e-300
    best = modes[int(shares.reshape(len(modes), -1).sum(axis=1).argmax())]
    distances_m = np.linalg.norm(samples - places[best], axis=1)
    order = np.argsort(distances_m)
    radius_m = np.interp(0.9, np.cumsum(shares[order]) / shares.sum(), distances_m[order])
    return Fix(float(places[best, 0]), float(places[best, 1]), float(radius_m), float(misfits[best]))
