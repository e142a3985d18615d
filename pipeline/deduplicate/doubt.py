"""Find, without merging them, the payloads whose frames may depend on the receptions of other payloads.

Payloads bear on each other only through their votes. If all the votes of two gateways agree, and no payload repeats at
them, `ClockOffset.choose` joins their copies whichever of those votes it is shown. Most of a store is like that, and
need not be merged again when more receptions come.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lzn.pipeline.records import Doubles, Ints

from .clock_offsets import AGREE_S

_ROUNDING_S = 1e-4


class Doubts(NamedTuple):
    """Each array has an entry for each reception."""

    in_doubt: NDArray[np.bool_]  # alike for all of one payload
    clusters: Ints  # numbers those of one payload that follow each other closely. No frame lies in two clusters


def _pairs(groups: Ints) -> tuple[Ints, Ints]:
    """Return the indices of every two that are in one group. The groups are in order."""
    firsts, seconds = [np.zeros(0, int)], [np.zeros(0, int)]
    for lag in itertools.count(1):
        firsts.append(np.flatnonzero(groups[lag:] == groups[:-lag]))
        seconds.append(firsts[-1] + lag)
        if not len(firsts[-1]):
            break
    return np.concatenate(firsts), np.concatenate(seconds)


def find_doubts(payloads: Ints, gateways: Ints, sync_s: Doubles, uncertainty_s: float) -> Doubts:
    """The payloads and the gateways of the receptions are given as numbers from 0.

    `merge` gives a payload the same frames if any others that are not in doubt are left out.
    """
    reach_s = uncertainty_s + AGREE_S
    n_gateways = gateways.max(initial=0) + 1
    order = np.lexsort((sync_s, payloads))
    is_apart = np.diff(sync_s[order], prepend=0) > 2 * reach_s + _ROUNDING_S
    clusters = np.empty_like(order)
    clusters[order] = np.cumsum(is_apart | (np.diff(payloads[order], prepend=-1) != 0))
    _, copies, counts = np.unique(clusters * n_gateways + gateways, return_index=True, return_counts=True)
    repeats = np.isin(payloads, payloads[copies[counts > 1]])

    ours, theirs = (copies[indices] for indices in _pairs(clusters[copies]))
    offsets_s = sync_s[theirs] - sync_s[ours]
    distinct, clocks = np.unique(gateways[ours] * n_gateways + gateways[theirs], return_inverse=True)
    lowest_s, highest_s = np.full(len(distinct), np.inf), np.full(len(distinct), -np.inf)
    np.minimum.at(lowest_s, clocks, offsets_s)
    np.maximum.at(highest_s, clocks, offsets_s)
    is_unsteady = highest_s - lowest_s > AGREE_S - _ROUNDING_S
    is_unsteady[clocks[repeats[ours] | (np.abs(offsets_s) > reach_s - _ROUNDING_S)]] = True
    return Doubts(repeats | np.isin(payloads, payloads[ours[is_unsteady[clocks]]]), clusters)
