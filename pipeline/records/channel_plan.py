"""Place the channels that were asked for in a stream, once its rate and centre are known."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from .channel import MAX_CHANNELS, Channel, Column
from .errors import InputError
from .stream import Run


def show_hz(value_hz: float) -> str:
    """Write a frequency as the command line takes it."""
    scale, unit = (1e6, "M") if abs(value_hz) >= 1e6 else (1e3, "k") if abs(value_hz) >= 1e3 else (1, "")
    return f"{value_hz / scale:.10g}{unit}"


def _lies_in(channel: Channel, run: Run) -> bool:
    return 2 * abs(channel.offset_hz) + channel.bandwidth_hz <= run.rate_hz * (1 + 1e-9)


def _check(channel: Channel) -> None:
    if channel.bandwidth_hz / 4 * 1.001 < channel.max_cfo_hz < math.inf:
        raise InputError(
            f"--max-cfo {show_hz(channel.max_cfo_hz)} is over {show_hz(channel.bandwidth_hz / 4)}, a quarter of the "
            "bandwidth, which is the most: leave it out, and give --ppm auto if the SDR is that far off"
        )
    if channel.antennas > 1 and channel.receiver == "paper":
        raise InputError("the paper's receiver has one antenna: leave out --receiver, or give it one antenna's samples")
    if channel.receiver == "paper" and (channel.any_implicit or (channel.implicit and channel.implicit.is_long)):
        raise InputError("the paper's receiver takes only --implicit LEN:CR[:nocrc]: leave out --receiver")
    if channel.sdr_ppm is None and channel.frequency_hz is None:
        raise InputError("--ppm auto needs the frequency that the SDR is tuned to: give --center")


def _joined(channels: Iterable[Channel]) -> tuple[Channel, ...]:
    """Make one channel of those in one place, which listens for all that they do."""
    by_place: dict[tuple[float | None, float, float], Channel] = {}
    for one in channels:
        other = by_place.get(place := (one.frequency_hz, one.offset_hz, one.bandwidth_hz), one)
        by_place[place] = replace(
            other,
            sfs=tuple(sorted({*one.sfs, *other.sfs})),
            sync_words=tuple(sorted({*one.sync_words, *other.sync_words}))
            if one.sync_words and other.sync_words
            else (),
            polarities=tuple(sorted({*one.polarities, *other.polarities})),
            beacon_sf=other.beacon_sf or one.beacon_sf,
        )
    return tuple(by_place.values())


@dataclass(frozen=True, slots=True)
class ChannelPlan:
    """Each channel has either a `frequency_hz` or an `offset_hz` from the SDR's centre."""

    channels: tuple[Channel, ...]
    at_centre: bool = False  # none was named, so there is one of each bandwidth wherever the stream is
    lenient: bool = False  # a region's list: those outside the stream are left out
    usual: tuple[Channel, ...] = ()  # beside the centre, where the stream is known to hold them
    #: A gateway has chosen the channels that it sends singly, and has corrected them for its SDR's clock.
    cut_at_gateway: bool = False

    def place(self, run: Run) -> list[Channel]:
        """Return the channels that lie in this stream, with offsets from its middle."""
        if run.columns_hz:
            columns = [Column(number, shift_hz - run.shift_hz) for number, shift_hz in enumerate(run.columns_hz)]
            return [
                replace(channel, offset_hz=channel.offset_hz + column.offset_hz, column=column)
                for column, shift_hz in zip(columns, run.columns_hz, strict=True)
                for channel in self.place(replace(run, shift_hz=shift_hz, columns_hz=()))
            ]
        if run.bandwidth_hz and self.cut_at_gateway:
            plain = replace(self, cut_at_gateway=False)
            placed = plain.place(run) or replace(plain, at_centre=True).place(run)  # it was spooled under another plan
            return [replace(channel, sdr_ppm=0.0) for channel in placed]
        wanted = self._at_centre(run) if self.at_centre else self.channels
        placed = [replace(self._in_stream(channel, run), antennas=run.antennas) for channel in wanted]
        for channel in placed:
            _check(channel)
        if run.bandwidth_hz:
            return [c for c in placed if c.bandwidth_hz == run.bandwidth_hz and abs(c.offset_hz) < c.bandwidth_hz / 8]
        inside = [channel for channel in placed if _lies_in(channel, run)]
        if len(inside) > MAX_CHANNELS:
            raise InputError(f"{len(inside)} channels are over the limit of {MAX_CHANNELS}: name fewer of them")
        if len(inside) < len(placed) and not (self.lenient and inside):
            outside = min((c for c in placed if c not in inside), key=lambda c: abs(c.offset_hz))
            if outside.bandwidth_hz > run.rate_hz:
                raise InputError(
                    f"a rate of {show_hz(run.rate_hz)} is below the bandwidth of "
                    f"{show_hz(outside.bandwidth_hz)}: check --rate and --bw"
                )
            raise InputError(
                f"the channel {show_hz(outside.offset_hz)}Hz from the centre lies outside a stream of "
                f"{show_hz(run.rate_hz)}S/s: check --center, --rate and the channel or preset"
            )
        return inside

    def joined(self, other: "ChannelPlan") -> "ChannelPlan":
        """Return a plan that listens wherever either does."""
        if not (self.at_centre or other.at_centre):
            return replace(self, channels=_joined([*self.channels, *other.channels]))
        middle = _joined(channel for plan in (self, other) if plan.at_centre for channel in plan.channels)
        usual = _joined(c for plan in (self, other) for c in (plan.usual if plan.at_centre else plan.channels))
        return ChannelPlan(middle, at_centre=True, lenient=True, usual=usual)

    def cooperating(self) -> "ChannelPlan":
        """The paper's receiver stays as it was published, and detections have nothing to share."""
        return self._changed(lambda c: replace(c, cooperates=c.receiver == "best" and not c.detect_only))

    def with_detail(self) -> "ChannelPlan":
        return self._changed(lambda channel: replace(channel, detail=True))

    def _changed(self, change: Callable[[Channel], Channel]) -> "ChannelPlan":
        return replace(self, channels=tuple(map(change, self.channels)), usual=tuple(map(change, self.usual)))

    def _at_centre(self, run: Run) -> tuple[Channel, ...]:
        """Return the channels at the stream's centre, and the preset's usual ones that lie in it."""
        middle = [replace(c, offset_hz=run.shift_hz + run.real * run.rate_hz / 4) for c in self.channels]
        usual = [c for c in self.usual if run.center_hz and _lies_in(self._in_stream(c, run), run)]
        at_hz = (run.center_hz or 0) + middle[0].offset_hz
        here = [c for c in usual if abs((c.frequency_hz or 0) - at_hz) < 1]
        both = _joined([*middle, *(replace(c, frequency_hz=None, offset_hz=middle[0].offset_hz) for c in here)])
        if run.bandwidth_hz:
            own = next((c for c in both if c.bandwidth_hz == run.bandwidth_hz), middle[0])
            return (replace(own, bandwidth_hz=run.bandwidth_hz),)
        return (*both, *(c for c in usual if c not in here))

    @staticmethod
    def _in_stream(channel: Channel, run: Run) -> Channel:
        if channel.frequency_hz is None:
            frequency_hz = None if run.center_hz is None else run.center_hz + channel.offset_hz
            return replace(channel, frequency_hz=frequency_hz, offset_hz=channel.offset_hz - run.shift_hz)
        if run.center_hz is None:
            raise InputError("the stream's centre frequency is unknown: give --center, or use --offset")
        return replace(channel, offset_hz=channel.frequency_hz - run.center_hz - run.shift_hz)
