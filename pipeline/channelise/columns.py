"""Channels that a gateway has cut out already, side by side in one stream. They need at most a change of rate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lzn.pipeline.records import OVERSAMPLING, Channel, Samples

from .channeliser import Channeliser


class _Unchanged:
    """This stands in for a channeliser where the input is the channel's stream already."""

    def __init__(self, start_sample: int) -> None:
        self.ratios = [1.0]
        self.positions = [start_sample]
        self._nothing = np.zeros(0, np.complex64)

    def push(self, samples: Samples) -> list[Samples]:
        self._nothing = samples[:0]
        return [np.nan_to_num(samples, posinf=0.0, neginf=0.0) if not np.isfinite(samples.sum()) else samples]

    def flush(self) -> list[Samples]:
        return [self._nothing]


class ColumnChanneliser:
    """This is used as a Channeliser is. The input's second axis has the channels' columns."""

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self._stages: list[tuple[int, Channeliser | _Unchanged]] = []
        for channel in channels:
            assert channel.column is not None
            own = replace(channel, offset_hz=round(channel.offset_hz - channel.column.offset_hz, 6))
            is_ready = rate_hz == OVERSAMPLING * own.bandwidth_hz and not (own.offset_hz or own.sdr_ppm)
            stage = _Unchanged(start_sample) if is_ready else Channeliser(rate_hz, [own], start_sample)
            self._stages.append((channel.column.number, stage))
        self.ratios = [stage.ratios[0] for _, stage in self._stages]
        self.positions = [stage.positions[0] for _, stage in self._stages]

    def push(self, samples: Samples) -> list[Samples]:
        return [stage.push(np.ascontiguousarray(samples[:, number]))[0] for number, stage in self._stages]

    def flush(self) -> list[Samples]:
        return [stage.flush()[0] for _, stage in self._stages]
