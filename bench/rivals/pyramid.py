"""Pyramid (INFOCOM 2021). As a window slides over a symbol, its peak rises and falls; the apex tells whose it is.

These points are guessed. The threshold is 3 times the median height, at 4 points a bin. An apex is the middle of a
track's top, and joins a frame by time, height and fraction of a bin. It gives no fine time, so its detection counts
within a quarter of a symbol.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING

from .trace import Trace, decode_plainly, fft

_STEPS, _ZOOM = 16, 4  # windows a symbol, and points a bin
_THRESHOLD = 3.0  # times the median height: the published one is set by hand for each recording
_TILE = 128
_SHORTEST_TRACK = 5
_MOST_SYMBOLS = 320
_TIME_TOLERANCE = 0.3  # symbols
_HEIGHT_WEIGHT = 0.25


@dataclass(frozen=True, slots=True)
class _Apex:
    time: float  # in symbols: where the symbol begins, or a preamble ends
    bin_: float  # as seen from position 0
    height: float


def _peaks(trace: Trace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step, point and height. The two ends of a wrapped chirp lie a bandwidth apart, and their heights are added."""
    chips = np.arange(trace.size) / OVERSAMPLING
    points = _ZOOM * trace.m
    downchirp = np.exp(-1j * np.pi * chips * (chips / trace.m - 1)).astype(np.complex64)
    stream = trace.filtered(1)
    windows = np.lib.stride_tricks.sliding_window_view(stream, trace.size)[:: trace.size // _STEPS]
    found = []
    for first in range(0, len(windows), _TILE):
        heights = np.abs(fft(windows[first : first + _TILE] * downchirp, 2 * points)).reshape(-1, 2, points).sum(axis=1)
        steps, places = np.nonzero(heights > _THRESHOLD * np.median(heights[:, ::16]))
        around = heights[steps[:, None], (places[:, None] + np.arange(-2 * _ZOOM, 2 * _ZOOM + 1)) % points]
        top = (around.argmax(axis=1) == 2 * _ZOOM).nonzero()[0]  # a side lobe is within two bins of a higher point
        steps = steps[top]
        places = places[top]
        found.append((first + steps, (places - (first + steps) * (points // _STEPS)) % points, heights[steps, places]))
    steps, places, heights = map(np.concatenate, zip(*found, strict=True))
    return steps, places, heights


def _tracks(trace: Trace) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    steps, places, heights = _peaks(trace)
    points = _ZOOM * trace.m
    if not len(steps):
        return
    keys = steps * points + places
    links = []
    order = keys.argsort()
    for ahead in (1, 2):
        for aside in range(-2, 3):
            wanted = (steps + ahead) * points + (places + aside) % points
            others = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
            links.append(np.array([np.arange(len(keys)), others])[:, keys[others] == wanted])
    pairs = np.concatenate(links, axis=1)
    labels = connected_components(scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(keys),) * 2))[1]
    by_track = np.lexsort((steps, labels))
    for members in np.split(by_track, np.flatnonzero(np.diff(labels[by_track])) + 1):
        if len(members) >= _SHORTEST_TRACK:
            yield steps[members] / _STEPS, places[members] / _ZOOM, heights[members]


def _apexes(trace: Trace) -> tuple[list[_Apex], list[_Apex]]:
    """Preambles and symbols. A flat top is several symbols of about one value."""
    preambles = []
    symbols = []
    for times, bins, heights in _tracks(trace):
        top = np.percentile(heights, 60 if times[-1] - times[0] > 4 else 100)
        high = heights > 0.7 * top
        first, last = times[high][0] + 0.3, times[high][-1] - 0.3
        bin_ = bins[high][0] + np.average(trace.signed(bins[high] - bins[high][0]), weights=heights[high])
        count = max(round(last - first), 0) + 1
        if count >= trace.n_preamble - 2:
            preambles.append(_Apex(last + 1 - trace.sync.count(0), bin_, top))
        for time in (first + last - count + 1) / 2 + np.arange(count):
            nearest = np.abs(times - time).argmin()
            symbols.append(_Apex(time, bins[nearest], heights[nearest]))
    return preambles, symbols


def receive(trace: Trace) -> list[tuple[float, bytes | None]]:
    """For each preamble, about where its downchirps start, and its payload."""
    preambles, symbols = _apexes(trace)
    times, bins, heights = np.array([(one.time, one.bin_, one.height) for one in symbols]).reshape(-1, 3).T
    frames = []
    for preamble in preambles:  # the sync word tells a preamble from a side lobe, and fixes its clock
        slot = int(trace.sync[1] != 0)
        misfits = np.abs(times - preamble.time - slot) + 9 * (
            np.abs(trace.signed(bins - preamble.bin_ - trace.sync[1])) > 0.75
        )
        if slot == 0 or misfits.min() < 0.5:
            frames.append(
                _Apex(
                    (preamble.time + times[misfits.argmin()] - 1) / 2 if slot else preamble.time,
                    preamble.bin_,
                    preamble.height,
                )
            )
    offers = []
    for index, frame in enumerate(frames):
        slots = times - frame.time - 2 - DOWNCHIRPS
        values = bins - frame.bin_ + DOWNCHIRPS * trace.m
        late = np.abs(slots - np.rint(slots))
        misfits = (
            late + _HEIGHT_WEIGHT * np.abs(np.log(heights / frame.height)) + 0.3 * np.abs(values - np.rint(values))
        )
        for apex in np.flatnonzero((late < _TIME_TOLERANCE) & (slots > -0.5) & (slots < _MOST_SYMBOLS - 1)).tolist():
            offers.append((misfits[apex], index, round(slots[apex]), apex, round(values[apex]) % trace.m))
    read = np.full((len(frames), _MOST_SYMBOLS), -1)
    taken = set()
    for _, index, slot, apex, value in sorted(offers):
        if read[index, slot] < 0 and apex not in taken:
            read[index, slot] = value
            taken.add(apex)
    return [
        ((frame.time + 2) * trace.size, decode_plainly(trace, own.clip(0)))
        for frame, own in zip(frames, read, strict=True)
    ]
