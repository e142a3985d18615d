"""Cut a gateway's channels out of its stream, so that only those are sent."""

from collections.abc import Iterator
from dataclasses import replace

from lzn.pipeline.records import OVERSAMPLING, Channel, ChannelPlan, Chunk, Run

#: Samples a chip that keep a frame whole but for its last few per cent, even a quarter of a bandwidth off.
THIN_OVERSAMPLING = 1.75


def distinct_channels(plan: ChannelPlan, run: Run) -> list[Channel]:
    return list({(one.offset_hz, one.bandwidth_hz): one for one in plan.place(run)}.values())


class _RunCutter:
    """This cuts the channels out of one unbroken run, which starts with the given chunk."""

    def __init__(self, first: Chunk, plan: ChannelPlan, oversampling: float) -> None:
        from lzn.pipeline.channelise.channeliser import Channeliser  # a plain gateway needs no Numba

        run = first.run
        self.last = first
        channels = distinct_channels(plan, run)
        narrowed = [replace(one, bandwidth_hz=one.bandwidth_hz * oversampling / OVERSAMPLING) for one in channels]
        self._channeliser = Channeliser(run.rate_hz, narrowed, first.position)
        self._runs = [
            replace(
                run, rate_hz=oversampling * channel.bandwidth_hz, shift_hz=channel.offset_hz,
                bandwidth_hz=channel.bandwidth_hz, sdr_rate_hz=run.rate_hz, real=False,
            )
            for channel in channels
        ]  # fmt: skip

    def cut(self, chunk: Chunk | None) -> Iterator[Chunk]:
        """Yield each channel's next samples. None ends the run."""
        channeliser = self._channeliser
        positions = self._channeliser.positions
        streams = channeliser.push(chunk.samples) if chunk else channeliser.flush()
        last = self.last = chunk or self.last
        for run, ratio, position, samples in zip(self._runs, channeliser.ratios, positions, streams, strict=True):
            ahead_ns = round((position / ratio - last.position) / last.run.rate_hz * 1e9)
            if len(samples):
                yield Chunk(run, position, samples, max((last.time_ns or 0) + ahead_ns, 0), last.clipped)


class Cutter:
    """It gives each channel as a stream of its own. A chunk without samples brings out the rest, and is passed on."""

    def __init__(self, plan: ChannelPlan, oversampling: float = OVERSAMPLING) -> None:
        self._plan = plan
        self._oversampling = oversampling
        self._run: _RunCutter | None = None

    def __call__(self, chunk: Chunk) -> list[Chunk]:
        rest = list[Chunk]()
        run = self._run
        if run and ((run.last.run, run.last.stop) != (chunk.run, chunk.position) or not len(chunk.samples)):
            rest = list(run.cut(None))
            self._run = None
        if not len(chunk.samples):
            return [*rest, chunk]
        self._run = self._run or _RunCutter(chunk, self._plan, self._oversampling)
        return [*rest, *self._run.cut(chunk)]
