"""Choose the stored receptions that have to be merged again. The rest never leave their columns, which is cheap."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lzn.pipeline.deduplicate.doubt import find_doubts
from lzn.pipeline.records import Doubles, Ints, Reception

_NEAR_FAILURE_SYMBOLS = 3.0  # more than lie between a failure and the reception that replaces it


def _numbered(stored: pa.ChunkedArray, more: Sequence[object] = ()) -> Ints:
    """Give equal values equal numbers, from 0."""
    values = pa.concat_arrays([*stored.chunks, pa.array(more, stored.type)])
    return np.asarray(values.dictionary_encode(null_encoding="encode").indices, np.int64)


def _symbol_s(table: pa.Table) -> Doubles:
    return 2.0 ** np.asarray(table["sf"]) / np.asarray(table["bandwidth_hz"])


def _sync_s(table: pa.Table) -> Doubles:
    time_s = np.asarray(table["time"].cast(pa.int64()).fill_null(0)) / 1e6
    return time_s + (np.asarray(table["preamble_symbols"]) + 2) * _symbol_s(table)


def _is_misfiled(stored: pa.Table, clusters: Ints, listed: pa.Array) -> NDArray[np.bool_]:
    """Tell for each reception whether its cluster is anything but one frame with one row, as after two writers."""
    numbers = _numbered(stored["frame_id"], listed)
    frames = numbers[: len(stored)]
    n_rows = np.bincount(numbers[len(stored) :], minlength=len(numbers))[frames]
    _, cells, n_in_both = np.unique(clusters * len(numbers) + frames, return_inverse=True, return_counts=True)
    is_whole = (n_in_both[cells] == np.bincount(frames)[frames]) & (n_in_both[cells] == np.bincount(clusters)[clusters])
    return ~is_whole | (n_rows != 1)


def _is_near(gateways: Ints, at_s: Doubles, reach_s: Doubles, others: Ints, others_s: Doubles) -> NDArray[np.bool_]:
    """Tell for each time whether one of the others at the same gateway is within its reach."""
    # Complex numbers sort by their real parts first.
    places = np.sort(others + 1j * others_s)
    return np.searchsorted(places, gateways + 1j * (at_s - reach_s)) < np.searchsorted(
        places, gateways + 1j * (at_s + reach_s)
    )


def is_affected(
    stored: pa.Table, listed: pa.Array, new: Sequence[Reception], failures: pa.Table, locating: Collection[str],
    uncertainty_s: float,
) -> NDArray[np.bool_]:  # fmt: skip
    """Tell for each stored reception whether merging needs it. The answer is alike for all of one payload.

    `listed` has the id of each row of `frames` in the same time. A payload is needed if it is new, in doubt or
    misfiled, if it may replace one of the failures, or if one of the `locating` gateways heard it.
    """
    n_stored = len(stored)
    payloads = _numbered(stored["payload"], [heard.payload for heard in new])
    gateways = _numbered(stored["gateway"], [*(heard.gateway for heard in new), *failures["gateway"].to_pylist()])
    sync_s = np.concatenate([_sync_s(stored), [heard.sync_s for heard in new]])
    needed, clusters = find_doubts(payloads, gateways[: len(payloads)], sync_s, uncertainty_s)
    needed[n_stored:] = True
    needed[:n_stored] |= _is_misfiled(stored, clusters[:n_stored], listed)
    reach_s = _NEAR_FAILURE_SYMBOLS * _symbol_s(stored)
    failed = gateways[len(payloads) :], _sync_s(failures)
    needed[:n_stored] |= _is_near(gateways[:n_stored], sync_s[:n_stored], reach_s, *failed)
    needed[:n_stored] |= np.asarray(pc.is_in(stored["gateway"], pa.array(list(locating), pa.string())))
    return np.isin(payloads[:n_stored], payloads[needed])
