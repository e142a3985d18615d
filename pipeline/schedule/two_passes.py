"""Search a second time wherever a loud signal is left that could not be decoded, with that signal limited.

The first pass is a plain Scheduler. Once it has finished with an interval that is still loud, what is left there is
limited and given to a second Scheduler. The first pass never sees limited samples, so it loses nothing by this.
"""

import functools
import math
from collections import deque
from dataclasses import replace

import numpy as np

from lzn.pipeline.cancel.measure import decibels
from lzn.pipeline.clean.limiter import BLOCK_SAMPLES, TILE_SAMPLES, limit_tile, loud_probes
from lzn.pipeline.decode.frame_reader import to_the_end
from lzn.pipeline.lora.waveform import DOWNCHIRPS
from lzn.pipeline.records import OVERSAMPLING, Batch, Channel, Excerpt, Hypothesis, Reception, Samples

from .attempt import moving_steps, still_steps
from .branches import on_branches
from .candidate import Candidate
from .duplicates import is_copy
from .loud_intervals import LoudIntervals
from .methods import METHODS, make_scanner
from .outcomes import Decoded
from .scheduler import Scheduler

_PRE_ROLL_SYMBOLS = 10  # of the slowest SF, before a loud signal, in which a frame under it may begin
_SAME_FRAME_SYMBOLS = 4
_LEAST_GAIN = 0.95  # limiting makes no frame stronger
_LOUDEST_DB = 6.0  # a frame this close to all the power around it is no victim of a louder signal
_REMEMBERED = 256  # frames of the first pass, whose remains the second could decode again


def _is_same_frame(one: Reception, other: Reception, ratio: float) -> bool:
    reach_samples = _SAME_FRAME_SYMBOLS * (OVERSAMPLING << one.sf) / ratio
    return one.sf == other.sf and abs(one.sync_sample - other.sync_sample) < reach_samples


class _SecondPass(Scheduler):
    """This reports the frames that the first pass does not have, at the power that they had before limiting."""

    _hypothesis: Hypothesis  # of the latest turn

    def __init__(
        self, channel: Channel, ratio: float, position: int, unlimited: Excerpt, known: deque[Decoded], failed: Batch
    ) -> None:
        super().__init__(replace(channel, cooperates=False, keep_bad=False), ratio, position)
        self._scanner = make_scanner(self._channel, position)
        self._unlimited = unlimited
        self._known = known
        self._failed = failed  # in the first pass
        self.end = position

    @property
    def is_reading(self) -> bool:
        return any(not one.has_failed for one in self._candidates) or self._rescanner.earliest() < math.inf

    def read_tile(self) -> list[Reception]:
        tile = limit_tile(self._unlimited, self.end)
        self.end += len(tile)
        return self.push(tile, self._scanner.push(tile)).receptions

    def read_last(self) -> list[Reception]:
        return (
            self.push(self._residual.visible.samples[:0], self._scanner.finish()).receptions + self.finish().receptions
        )

    def _is_rationed(self, candidate: Candidate) -> bool:
        return self._budgets[candidate.hypothesis.sf].is_spent

    def _take_turn(self, candidate: Candidate, now: float) -> Decoded | None:
        self._hypothesis = candidate.hypothesis
        return super()._take_turn(candidate, now)

    def _accept(self, decoded: Decoded, batch: Batch) -> list[Decoded]:
        """Limiting can hide a break. So a frame that nothing louder lies on must also decode without it."""
        fresh = super()._accept(decoded, batch)
        if not fresh or any(is_copy(decoded, other) for other in self._known):
            return []
        gain, doubt = self._gain(decoded)
        if gain + 3 * doubt < _LEAST_GAIN:  # limiting has made an image of a frame which is too far off
            return []
        heard = decoded.reception
        failed = (one.reception for one in self._failed.failures)
        refused = [one for one in failed if _is_same_frame(one, heard, self._ratio) and one.length is not None]
        power_dbfs = max([heard.power_dbfs + decibels(gain**2), *(one.power_dbfs for one in refused)])
        if self._lies_under_a_louder_signal(decoded, power_dbfs):
            return [] if refused and heard.crc == "none" else fresh
        return fresh if not refused and self._payload_without_limiting() == heard.payload else []

    def _lies_under_a_louder_signal(self, decoded: Decoded, power_dbfs: float) -> bool:
        received = self._unlimited.between(decoded.rebuilt.first, decoded.rebuilt.end)
        total_dbfs = decibels(float(np.vdot(received, received).real) / max(received.size, 1))
        loud_positions, _ = loud_probes(Excerpt(received, decoded.rebuilt.first))
        return len(loud_positions) > 0 and power_dbfs < total_dbfs - _LOUDEST_DB

    def _payload_without_limiting(self) -> bytes | None:
        """Attempt the latest hypothesis as the first pass would have, had its budget allowed."""
        hypothesis = self._hypothesis
        context = self._context(hypothesis.sf)
        still = functools.partial(still_steps, hypothesis=hypothesis, context=context, claim=lambda _: True)
        moving = functools.partial(moving_steps, **still.keywords, earlier=None)
        for attempt in (still, moving):
            outcome = to_the_end(on_branches(attempt, self._unlimited, hypothesis, context.workspace))
            if isinstance(outcome, Decoded):
                return outcome.reception.payload
        return None

    def _gain(self, decoded: Decoded) -> tuple[float, float]:
        """Return by how much its data was stronger before limiting, as an amplitude, and that figure's error."""
        first = min(int(decoded.sync.position(DOWNCHIRPS)), decoded.rebuilt.end - 1)
        model = decoded.rebuilt.samples[first - decoded.rebuilt.first :]
        received = self._unlimited.between(first, decoded.rebuilt.end)
        energy = float(np.vdot(model, model).real) + 1e-30
        doubt = math.sqrt(OVERSAMPLING * float(np.vdot(received, received).real) / received.size / energy)
        return float(abs(np.vdot(model, received))) / energy, doubt

    def _measured(self, decoded: Decoded) -> Reception:
        heard = super()._measured(decoded)
        gain, doubt = self._gain(decoded)
        if gain < 1 + 3 * doubt:  # the loud signal would add more error than limiting has
            return heard
        levels = {name: getattr(heard, name) for name in ("snr_db", "power_dbfs", "rssi_dbm")}
        raised = {name: round(level + decibels(gain**2), 2) for name, level in levels.items() if level is not None}
        return replace(heard, **raised)


class TwoPassScheduler(Scheduler):
    """A failure under a loud signal is reported only once the second pass has failed on it too."""

    def __init__(self, channel: Channel, ratio: float, position: int, keep_excerpts: bool = False) -> None:
        super().__init__(channel, ratio, position, keep_excerpts)
        self._loud = LoudIntervals(position, _PRE_ROLL_SYMBOLS * OVERSAMPLING << max(channel.sfs))
        self._second: _SecondPass | None = None
        self._known: deque[Decoded] = deque(maxlen=_REMEMBERED)
        self._doubted = Batch()  # the failures that wait for the second pass

    def push(self, samples: Samples, hypotheses: list[Hypothesis]) -> Batch:
        self._loud.watch(samples)
        return super().push(samples, hypotheses)

    def _finish_others(self, batch: Batch) -> None:
        if self._others_need() < math.inf:
            self._residual.show(self._residual.end)
        self._search_again(batch, self._residual.end + TILE_SAMPLES + BLOCK_SAMPLES)
        if self._second:
            self._take(self._second.read_last(), batch)
        batch += self._doubted

    def _others_need(self) -> float:
        return min(self._second.settled if self._second else math.inf, self._loud.needed_from)

    def _is_left_to_others(self, candidate: Candidate) -> bool:
        return self._loud.covers(candidate.first, candidate.wake)

    def _advance(self, batch: Batch, ended: bool) -> None:
        super()._advance(batch, ended)
        if self._others_need() < math.inf:
            self._residual.show(self._now)
            self._search_again(batch, min([self._settled_here(self._candidates), *self._preambles.firsts]))
        if self._doubted:
            self._release(batch, self._others_need() / self._ratio)

    def _search_again(self, batch: Batch, stop: float) -> None:
        """Give the second pass the tiles that it needs before this position."""
        while self._second or self._loud.first < stop:
            if self._second is None:
                first = max(self._loud.needed_from, self._residual.first) // TILE_SAMPLES * TILE_SAMPLES
                self._second = _SecondPass(
                    self._channel, self._ratio, int(first), self._residual.visible, self._known, self._doubted
                )
            second = self._second
            if second.end + TILE_SAMPLES + BLOCK_SAMPLES > stop:
                return
            second.skip_retries = self.skip_retries
            self._take(second.read_tile(), batch)
            self._loud.forget(second.end)
            has_seen_all = second.end > self._loud.latest_forgotten + self._notice_samples + self._tick
            if has_seen_all and self._loud.needed_from > second.end and not second.is_reading:
                self._take(second.read_last(), batch)
                self._second = None

    def _accept(self, decoded: Decoded, batch: Batch) -> list[Decoded]:
        fresh = super()._accept(decoded, batch)
        rebuilt = decoded.rebuilt
        self._loud.explain(self._residual.visible, rebuilt.first, rebuilt.end, rebuilt.power)
        self._known.append(replace(decoded, rebuilt=replace(rebuilt, samples=rebuilt.samples[:0].copy())))
        return fresh

    def _give_up(self, candidates: list[Candidate]) -> Batch:
        batch = super()._give_up(candidates)
        for one in (one for one in candidates if one.sync):
            self._loud.extend_back(one.first, max(one.read, one.wake))
        if self._others_need() == math.inf:
            return batch
        self._doubted += Batch(batch.receptions, batch.failures)
        return Batch(clues=batch.clues)

    def _take(self, receptions: list[Reception], batch: Batch) -> None:
        """Report frames of the second pass, and withdraw their failures."""
        for heard in receptions:
            same = [
                one.reception for one in self._doubted.failures if _is_same_frame(one.reception, heard, self._ratio)
            ]
            self._doubted.failures = [one for one in self._doubted.failures if one.reception not in same]
            self._doubted.receptions = [one for one in self._doubted.receptions if one not in same]
        batch.receptions += receptions

    def _release(self, batch: Batch, stop_sample: float) -> None:
        doubted = self._doubted
        batch.failures += [one for one in doubted.failures if one.reception.sync_sample < stop_sample]
        batch.receptions += [one for one in doubted.receptions if one.sync_sample < stop_sample]
        doubted.failures = [one for one in doubted.failures if one.reception.sync_sample >= stop_sample]
        doubted.receptions = [one for one in doubted.receptions if one.sync_sample >= stop_sample]


def make_scheduler(channel: Channel, ratio: float, position: int, keep_excerpts: bool = False) -> Scheduler:
    """Make the scheduler that suits a channel.

    A receiver that does not cancel would find all its loud frames left over, so it has one pass.
    """
    kind = TwoPassScheduler if METHODS[channel.receiver].cancels and not channel.detect_only else Scheduler
    return kind(channel, ratio, position, keep_excerpts)
