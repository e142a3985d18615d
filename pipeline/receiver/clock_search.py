"""`--ppm auto`: listen at every clock error that an SDR may have, until some frames have told which it is."""

import logging
import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lzn.pipeline.records import MAX_CHANNELS, Batch, Channel, InputError, Reception, Samples

from .engine import Engine, MakeEngine

log = logging.getLogger("lzn")
_LARGEST_PPM = 100.0
# A frame is found a quarter of a bandwidth off, and 20 ppm costs little.
_STEP_BANDWIDTHS, _LONGEST_STEP_PPM = 0.4, 40.0
_FRAMES = 9  # their median is taken, so that one transmitter's own error does not decide
_LEAST_STEPS, _LEAST_MOVE_PPM = 4, 0.2  # of a Doppler shift. Still transmitters fall in such an order once in 120
_LONGEST_FRAME_SYMBOLS = 450


def _errors_ppm(channel: Channel) -> list[float]:
    assert channel.frequency_hz is not None
    step_ppm = min(_STEP_BANDWIDTHS * channel.bandwidth_hz / channel.frequency_hz * 1e6, _LONGEST_STEP_PPM)
    reach = math.ceil(_LARGEST_PPM / step_ppm - 0.5)
    return [k * step_ppm for k in range(-reach, reach + 1)]


def _is_doppler(measured: list[tuple[Reception, float]], was_so: bool) -> bool:
    """Tell whether the offset moves one way from frame to frame. Between two passes it jumps back once."""
    steps_ppm = np.diff([ppm for _, ppm in sorted(measured, key=lambda pair: pair[0].sync_sample)])
    rising = steps_ppm > 0  # a pass lowers the carrier, which looks like a clock that gains
    n_against = np.count_nonzero(~rising)
    is_steady = len(steps_ppm) >= _LEAST_STEPS and n_against <= (2 if was_so else len(steps_ppm) // (_FRAMES - 1))
    return bool(is_steady and steps_ppm[rising].sum() > _LEAST_MOVE_PPM)


class ClockSearch:
    """This holds what one gateway's frames have said of its SDR's clock. It outlasts gaps."""

    def __init__(self, name: str, make_engine: MakeEngine) -> None:
        self._name = name
        self.make_engine = make_engine
        self._measured: list[tuple[Reception, float]] = []
        self._said = self._moves = False

    @property
    def ppm(self) -> float:
        return 0.0 if self._moves else statistics.median([ppm for _, ppm in self._measured] or [0.0])

    @property
    def done(self) -> bool:
        return len(self._measured) >= _FRAMES and not self._moves

    @property
    def has_heard(self) -> bool:
        return bool(self._measured)

    def engine(self, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> Engine:
        if channels[0].sdr_ppm is not None:
            return self.make_engine(rate_hz, channels, start_sample)
        if not self.done:
            return _SearchingEngine(self, rate_hz, channels, start_sample)
        return self.make_engine(rate_hz, [replace(channel, sdr_ppm=self.ppm) for channel in channels], start_sample)

    def measure(self, heard: Reception, ppm: float, rate_hz: float) -> None:
        """Neighbouring guesses can both hear a frame."""
        again = any(abs(heard.sync_sample - old.sync_sample) < heard.symbol_s * rate_hz for old, _ in self._measured)
        if not (self.done or again):
            self._measured = [*self._measured, (heard, ppm)][-_FRAMES:]
            self._moves = _is_doppler(self._measured, was_so=self._moves)

    def say(self) -> None:
        if self._measured and not self._said:
            self._said = True
            found = f"the SDR's clock is {self.ppm:+.1f} ppm off, going by {len(self._measured)} frame(s)"
            if self._moves:
                found = "the frames' offsets move steadily, as a satellite's do, and so tell nothing of the SDR's clock"
            elif self.done:
                found += f"; --ppm {self.ppm:.0f} saves the search"
            else:
                found += ", which are too few to tell that from a transmitter's own error or its Doppler shift"
            log.info(f"{self._name}: {found}")


class _SearchingEngine:
    """This engine decodes each channel once for each guess. When the search is done, a plain engine takes over."""

    def __init__(self, search: ClockSearch, rate_hz: float, channels: Sequence[Channel], start_sample: int) -> None:
        self._search = search
        self._rate_hz = rate_hz
        self._channels = channels
        self._position = start_sample
        self._guesses: dict[tuple[float, float], tuple[Channel, float]] = {}
        guessed = []
        for channel in channels:
            for ppm in _errors_ppm(channel):
                offset_hz = channel.offset_hz - ((channel.frequency_hz or 0) - channel.offset_hz) * ppm * 1e-6
                guessed.append(replace(channel, frequency_hz=None, offset_hz=offset_hz, sdr_ppm=ppm, cooperates=False))
                self._guesses[offset_hz, channel.bandwidth_hz] = channel, ppm
        if len(guessed) > MAX_CHANNELS:
            raise InputError(
                f"--ppm auto would need {len(guessed)} channels here, over {MAX_CHANNELS}: name fewer of them"
            )
        self._wide: Engine | None = search.make_engine(rate_hz, guessed, start_sample)
        self._plain: Engine | None = None
        slowest_s = max((1 << max(channel.sfs)) / channel.bandwidth_hz for channel in channels)
        self._overlap_left = _LONGEST_FRAME_SYMBOLS * slowest_s * rate_hz  # for frames that began before the change

    @property
    def settled(self) -> float:
        return min((engine.settled for engine in (self._wide, self._plain) if engine), default=self._position)

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch:
        batch = self._corrected(self._wide.push(samples, skip_retries)) if self._wide else Batch()
        self._position += len(samples)
        if self._plain:
            batch += self._plain.push(samples, skip_retries)
            self._overlap_left -= len(samples)
            if self._overlap_left < 0:
                batch += self._finish_wide()
        elif self._search.done:
            self._search.say()
            self._plain = self._search.engine(self._rate_hz, self._channels, self._position)
        return batch

    def finish(self) -> Batch:
        batch = self._finish_wide()
        if self._plain:
            batch += self._plain.finish()
        return batch

    def _finish_wide(self) -> Batch:
        wide, self._wide = self._wide, None
        return self._corrected(wide.finish()) if wide else Batch()

    def _corrected(self, batch: Batch) -> Batch:
        """Restate a batch as if it came from the channels themselves, with the clock error that is known so far."""
        for heard in batch.receptions:
            channel, ppm = self._guesses[heard.offset_hz, heard.bandwidth_hz]
            if heard.crc != "bad":
                self._search.measure(heard, ppm - heard.cfo_hz / (channel.frequency_hz or 1) * 1e6, self._rate_hz)
        if self._plain:  # it reports its own failures
            return Batch(
                [self._placed(heard) for heard in batch.receptions if heard.crc != "bad"], skipped=batch.skipped
            )
        # A frame also synchronises under wrong guesses.
        failures = [
            replace(one, reception=self._placed(one.reception), excerpt=None)
            for one in batch.failures
            if one.reason != "off frequency" and not (one.reason == "header" and self._search.has_heard)
        ]
        return Batch(list(map(self._placed, batch.receptions)), failures, skipped=batch.skipped)

    def _placed(self, heard: Reception) -> Reception:
        channel, ppm = self._guesses[heard.offset_hz, heard.bandwidth_hz]
        more_ppm = self._search.ppm - ppm
        return replace(
            heard,
            frequency_hz=channel.frequency_hz,
            offset_hz=channel.offset_hz,
            cfo_hz=round(heard.cfo_hz + more_ppm * 1e-6 * (channel.frequency_hz or 0), 1),
            clock_ppm=round(heard.clock_ppm + more_ppm, 2),
        )
