"""A wideband stream in, each channel at 2 samples a chip out.

The rate is halved for as long as all channels fit, and the filter bank cuts them out of what is left.
Where one more halving gives the only channel, it takes the bank's place.
"""

from collections.abc import Sequence

from lzn.pipeline.records import OVERSAMPLING, Channel, Samples, each_branch, side_by_side

from .filter_bank import FilterBank
from .halfband import GENTLE, SHARP, Halver

# Nothing beyond this many bandwidths from a channel's middle gets into its stream.
_REACH_BANDWIDTHS = 1.1


class Channeliser:
    """Feed it input in any chunks; the output does not depend on how they are cut.

    `start_sample` is the position of the first input. Outputs count from the stream's sample 0,
    and `positions` says where each channel's next output belongs.
    """

    def __init__(self, rate_hz: float, channels: Sequence[Channel], start_sample: int = 0) -> None:
        clocks = [1 + (channel.sdr_ppm or 0.0) * 1e-6 for channel in channels]
        #: For each channel, its samples for each of the input's. Sample 0 of both is the same instant.
        self.ratios = [
            OVERSAMPLING * c.bandwidth_hz / (rate_hz * clock) for c, clock in zip(channels, clocks, strict=True)
        ]
        tunings_hz = [0.0 if c.frequency_hz is None else c.frequency_hz - c.offset_hz for c in channels]
        offsets_hz = [
            (c.offset_hz - tuned_hz * (clock - 1)) / clock
            for c, tuned_hz, clock in zip(channels, tunings_hz, clocks, strict=True)
        ]
        reach_hz = max(abs(hz) + _REACH_BANDWIDTHS * c.bandwidth_hz for c, hz in zip(channels, offsets_hz, strict=True))
        halvings = max(int(GENTLE.flat * rate_hz / reach_hz).bit_length() - 1, 0)
        bands = (GENTLE,) * halvings
        ratios = [ratio * 2**halvings for ratio in self.ratios]

        def stages() -> list[Halver | FilterBank]:
            if ratios == [0.5] and offsets_hz == [0]:
                return [Halver(rate_hz, (*bands, SHARP), start_sample)]
            halvers = [Halver(rate_hz, bands, start_sample)] if bands else []
            first = halvers[0].positions[0] if bands else start_sample
            return [*halvers, FilterBank(rate_hz / 2**halvings, ratios, offsets_hz, first)]

        self._by_antenna = [stages() for _ in range(channels[0].antennas)]

    @property
    def positions(self) -> list[int]:
        return self._by_antenna[0][-1].positions

    def push(self, *chunks: Samples) -> list[Samples]:
        """Return the next samples of each channel, from consecutive chunks of input.

        NaN and infinite input counts as zero.
        """
        return self._run(chunks, last=False)

    def flush(self, *chunks: Samples) -> list[Samples]:
        """Return what these last chunks yield and what is still inside, as if silence followed."""
        return self._run(chunks, last=True)

    def _run(self, chunks: Sequence[Samples], last: bool) -> list[Samples]:
        inputs = list(map(each_branch, chunks))
        outputs = []
        for antenna, stages in enumerate(self._by_antenna):
            streams = [branches[antenna] for branches in inputs]
            for stage in stages:
                streams = stage.flush(*streams) if last else stage.push(*streams)
            outputs.append(streams)
        return list(map(side_by_side, zip(*outputs, strict=True)))
