"""Find where chirps are in a recording of which only the sample rate is known.

Every bandwidth is searched in overlapping steps across the band, for preambles of any spreading
factor and either polarity. Frames are then decoded where preambles were found.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, Reception, Run

from .gateway_stream import GatewayStream

USUAL_BANDWIDTHS_HZ = (125e3, 250e3, 500e3, 62.5e3)
RARE_BANDWIDTHS_HZ = (
    500e3 / 12,
    31_250.0,
    500e3 / 24,
    15_625.0,
    500e3 / 48,
    7812.5,
    203_125.0,
    406_250.0,
    812_500.0,
    1_625_000.0,
)
_SFS = tuple(range(5, 13))
_STEP_BANDWIDTHS = 0.45  # a frame is found up to a quarter of a bandwidth from a channel
_CHANNELS_AT_ONCE = 48  # each holds some megabytes
_GRIDS_HZ = (100e3, 25e3, 12.5e3)  # channels are usually on one of these
_MAX_CFO_HZ = 16e3  # two crystals of 10 ppm, at 868 MHz
_SPUR_SYMBOLS = 3
_SPUR_DB = 20.0
_MOST_SUSPECTS = 8
_FRAME_SYMBOLS, _DYNAMIC_RANGE_DB = 60, 60.0  # so far under a frame that is still on the air, nothing is real
RANGE_S = 1.0  # enough for a preamble at SF12
# Power is followed in cells of time and frequency; a range starts a few cells before a rise.
_CELL_S, _BANDS, _CELLS_BEFORE = 0.02, 32, 4


@dataclass(frozen=True, slots=True)
class Finding:
    """This is one kind of frame on one channel."""

    offset_hz: float
    frequency_hz: float | None
    bandwidth_hz: float
    sf: int
    sync_word: int
    inverted: bool
    frames: int  # decoded
    unread: int  # synchronised, but not decoded
    snr_db: float
    implicit: str | None  # as `--implicit` takes it, if they have no header


def _receive(chunks: Callable[[], Iterable[Chunk]], channels: list[Channel]) -> Batch:
    found = Batch()
    for first in range(0, len(channels), _CHANNELS_AT_ONCE):
        stream = GatewayStream("", ChannelPlan(tuple(channels[first : first + _CHANNELS_AT_ONCE])))
        for chunk in chunks():
            found += stream.push(chunk)
        found += stream.finish()
    return found


def _snap(offset_hz: float, bandwidth_hz: float, run: Run) -> float:
    """Return the roundest frequency that the carrier offset allows, inside the stream."""
    center_hz = run.center_hz or 0.0
    limit_hz = (run.rate_hz - bandwidth_hz) / 2
    rounded = (round((center_hz + offset_hz) / grid_hz) * grid_hz - center_hz for grid_hz in _GRIDS_HZ)
    near = (r for r in (0.0, *rounded) if abs(r - offset_hz) < min(_MAX_CFO_HZ, bandwidth_hz / 7))
    return min(max(next(near, round(offset_hz, -2)), -limit_hz), limit_hz)


def _channels(detections: list[Reception], run: Run, known: Sequence[Channel] = ()) -> list[Channel]:
    """Return a channel for each new place among the detections.

    Each has every spreading factor, since a frame may show only once a stronger one is cancelled.
    """
    channels = list(known)
    for seen in sorted(detections, key=lambda seen: -seen.power_dbfs):
        at_hz = seen.offset_hz + seen.cfo_hz
        bandwidth_hz = seen.bandwidth_hz
        if not any(c.bandwidth_hz == bandwidth_hz and abs(c.offset_hz - at_hz) < bandwidth_hz / 5 for c in channels):
            offset_hz = _snap(at_hz, bandwidth_hz, run)
            channels.append(Channel(offset_hz, bandwidth_hz, sfs=_SFS, polarities=(False, True)))
    return channels[len(known) :]


def _overlap(first: Reception, second: Reception, rate_hz: float) -> bool:
    """Tell whether two frames overlap in time, as far as is known.

    A frame's skirts and harmonics can be anywhere in the band.
    """
    spans = [
        (one.sample, one.sample + rate_hz * (one.airtime_s or one.to_downchirps_s + 10 * one.symbol_s))
        for one in (first, second)
    ]
    return spans[0][0] < spans[1][1] and spans[1][0] < spans[0][1]


def _sort_out_spurs(detections: list[Reception], run: Run) -> tuple[list[Reception], list[Reception]]:
    """Return the detections that are surely frames, and those that only decoding can tell from another's image.

    A frame's images and harmonics start with it and are far weaker. It also fits half a bandwidth off.
    """

    def is_spur(one: Reception, other: Reception, least_db: float) -> bool:
        apart_symbols = abs(one.sync_sample - other.sync_sample) / other.symbol_s / run.rate_hz
        apart_bandwidths = abs(one.offset_hz + one.cfo_hz - other.offset_hz - other.cfo_hz) / other.bandwidth_hz
        weaker_db = other.power_dbfs - one.power_dbfs
        halfway = abs(apart_bandwidths - 0.5) < 0.01
        if apart_symbols < _SPUR_SYMBOLS:
            return weaker_db > (0 if halfway else least_db)
        return apart_symbols < _FRAME_SYMBOLS and weaker_db > _DYNAMIC_RANGE_DB

    sure, possible = (
        [one for one in detections if not any(is_spur(one, other, least_db) for other in detections)]
        for least_db in (_SPUR_DB, _DYNAMIC_RANGE_DB)
    )
    return sure, [one for one in possible if one not in sure]


def _decode_channels(chunks: Callable[[], Iterable[Chunk]], detections: list[Reception], run: Run) -> Batch:
    """Decode the channels on which preambles were found.

    On a channel that may be an image, only a payload that no stronger frame has at that time counts.
    """
    sure, suspected = _sort_out_spurs(detections, run)
    channels = _channels(sure, run)
    batch = _receive(chunks, channels)
    suspects = _channels(suspected, run, channels)[:_MOST_SUSPECTS]
    for one in sorted(_receive(chunks, suspects).receptions, key=lambda one: -one.power_dbfs):
        if not any(one.payload == other.payload and _overlap(one, other, run.rate_hz) for other in batch.receptions):
            batch.receptions.append(one)
    return batch


def _implicit(alike: list[Reception]) -> str | None:
    layouts = {(one.implicit, one.length, one.cr, one.crc) for one in alike if one.payload is not None}
    if len(layouts) != 1:
        return "auto" if any(implicit for implicit, *_ in layouts) else None
    ((implicit, length, cr, crc),) = layouts
    return f"{length}:{cr}{':nocrc' * (crc == 'none')}" if implicit else None


def onsets(chunks: Iterable[Chunk], run: Run, count: int) -> list[tuple[int, int]]:
    """Return the ranges of a long recording most worth searching: its start, and where power rises most in any band."""
    cell = _BANDS * math.ceil(_CELL_S * run.rate_hz / _BANDS)
    levels = []
    held = np.zeros(0, np.complex64)
    for chunk in chunks:
        held = np.concatenate([held, np.nan_to_num(chunk.first_antenna, posinf=0, neginf=0)])
        whole, held = np.split(held, [len(held) // cell * cell])
        heights = np.abs(np.fft.fft(whole.reshape(-1, cell // _BANDS, _BANDS), norm="forward"))
        levels.append(np.log(heights.mean(axis=1) + 1e-20))
    level = np.concatenate(levels)
    length = round(RANGE_S / _CELL_S)
    rises = np.concatenate([[np.inf, 0], (level[2:] - level[:-2]).max(axis=1)])
    ranges = []
    for _ in range(count):
        first = max(int(rises.argmax()) - _CELLS_BEFORE, 0)
        rises[max(first - length + _CELLS_BEFORE, 0) : first + length + _CELLS_BEFORE] = -np.inf
        ranges.append((first * cell, (first + length) * cell))
    return sorted(set(ranges))


def _only(ranges: list[tuple[int, int]], chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for chunk in chunks:
        for first, stop in ranges:
            if first < chunk.stop and chunk.position < stop:
                first = max(first, chunk.position)
                yield Chunk(chunk.run, first, chunk.samples[first - chunk.position : stop - chunk.position])


def survey(
    chunks: Callable[[], Iterable[Chunk]], run: Run, bandwidths_hz: Iterable[float], ranges: list[tuple[int, int]]
) -> list[Finding]:
    """`chunks` reads the recording anew at each call. Channels found in the `ranges` are decoded all through."""
    detections = []
    for bandwidth_hz in (width_hz for width_hz in bandwidths_hz if width_hz <= run.rate_hz):
        limit_hz = (run.rate_hz - bandwidth_hz) / 2
        offsets = np.linspace(-limit_hz, limit_hz, 2 * math.ceil(limit_hz / bandwidth_hz / _STEP_BANDWIDTHS) + 1)
        grid = [
            Channel(offset_hz, bandwidth_hz, sfs=_SFS, polarities=(False, True), detect_only=True, guessed=True)
            for offset_hz in offsets.tolist()
            if offset_hz > 0 or not run.real
        ]
        detections += _receive(lambda: _only(ranges, chunks()), grid).receptions
    batch = _decode_channels(chunks, detections, run)
    heard = batch.receptions
    unread = (one for one in batch.failures if one.is_frame and one.reason != "cut")
    again = (
        replace(one.channel, sfs=(one.reception.sf,), frequency_hz=None, any_implicit=True)
        for one in unread
        if one.channel
    )
    heard += (one for one in _receive(chunks, list(dict.fromkeys(again))).receptions if one.implicit)
    # A frame also synchronises, wrongly, on neighbouring channels and on others of the same slope.
    for failed in sorted(
        (failure.reception for failure in batch.failures if failure.is_frame), key=lambda failed: -failed.power_dbfs
    ):
        if not any(_overlap(failed, other, run.rate_hz) for other in heard):
            heard.append(replace(failed, payload=None))
    kinds = defaultdict(list)
    for one in heard:
        kinds[one.offset_hz, one.frequency_hz, one.bandwidth_hz, one.sf, one.sync_word, one.inverted].append(one)
    findings = []
    for kind, alike in kinds.items():
        decoded = sum(one.payload is not None for one in alike)
        snr_db = round(float(np.median([one.snr_db for one in alike])), 1)
        findings.append(Finding(*kind, decoded, len(alike) - decoded, snr_db, _implicit(alike)))
    return sorted(findings, key=lambda finding: (finding.offset_hz, finding.bandwidth_hz, finding.sf))
