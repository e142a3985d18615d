"""Decode a frame that failed at several gateways, by multiplying their symbols' likelihoods."""

import functools
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.decode.frame_reader import FrameAttempt, framings, read_header, read_payload, to_the_end
from lzn.pipeline.demodulate.symbol_tracker import SymbolTracker
from lzn.pipeline.demodulate.symbols import PhaseModel
from lzn.pipeline.records import DAMAGED, Excerpt, FailedFrame, Floats, Reception
from lzn.pipeline.symbols.workspace import make_workspace

from .across_gateways import same_channel

_COMPARED = slice(8, 36)  # data symbols; unrelated frames often share a header, so it is left out
_MIN_AGREEMENT = 3.0  # log odds that two failures are of one frame
_WELL_READ = 0.7  # the chance that a symbol of the same frame was read with the right phase and timing
_MAX_GATEWAYS = 8  # more add little, and each costs a reading of the frame
_SLACK_S = 0.05  # between gateways whose clocks agree
_LEAST_COMPARED = 4  # symbols
_KEPT_S, _KEPT_BYTES = 60.0, 1 << 28

_workspaces = functools.cache(make_workspace)


@dataclass(slots=True, eq=False)
class _Held:
    failure: FailedFrame
    arrived_s: float
    reported: bool = False
    _beliefs: Floats | None = None

    def tracker(self, phase_model: PhaseModel) -> SymbolTracker:
        failure = self.failure
        assert failure.excerpt is not None
        return SymbolTracker(failure.excerpt, failure.sync, failure.channel, _workspaces(failure.sync.sf), phase_model)

    def beliefs(self) -> Floats:
        """The probability of each bin, for the symbols that are compared."""
        if self._beliefs is None:
            trackers = [self.tracker(phase_model) for phase_model in (PhaseModel.HARDWARE, PhaseModel.TEXTBOOK)]
            for tracker in trackers:
                tracker.extend(_COMPARED.stop)
            best = max(trackers, key=lambda tracker: tracker.symbols.log_ratios[tracker.data].clip(0).sum())
            rows = best.symbols.rows[best.data][_COMPARED]
            self._beliefs = rows / rows.sum(axis=1, keepdims=True)
        return self._beliefs

    @property
    def size_bytes(self) -> int:
        return self.failure.excerpt.samples.nbytes if self.failure.excerpt else 0


def _agreement(first: _Held, second: _Held) -> float:
    """The best running total, since a short frame ends before the compared symbols do."""
    ours, theirs = first.beliefs(), second.beliefs()
    odds = ours.shape[1] * np.einsum("ij,ij->i", ours, theirs)
    return float(np.log(_WELL_READ * odds + 1 - _WELL_READ).cumsum()[_LEAST_COMPARED - 1 :].max())


def _decode(group: list[_Held], phase_model: PhaseModel) -> list[FrameAttempt]:
    """One result for each of the group, or none."""
    channel, sf = group[0].failure.channel, group[0].failure.sync.sf
    for short in framings(sf, channel):
        trackers = [held.tracker(phase_model) for held in group]
        result = to_the_end(read_payload(read_header(trackers, channel, short), channel))
        if result.good and result.decoded:
            for tracker in trackers:
                tracker.settle(result.decoded.bins)
            return [replace(result, tracker=tracker) for tracker in trackers]
    return []


def _reception(failure: FailedFrame, result: FrameAttempt) -> Reception:
    decoded, seen = describe(result, None, failure.channel, failure.ratio), failure.reception
    return replace(
        decoded, gateway=seen.gateway, time=seen.time, sample=seen.sample, sync_sample=seen.sync_sample,
        offset_hz=seen.offset_hz, combined=True,
    )  # fmt: skip


class Combiner:
    """Give it every gateway's failures as they come. It pairs them by their symbols, so clocks may be off."""

    def __init__(self, uncertainty_s: float) -> None:
        self._reach_s = uncertainty_s + _SLACK_S
        self._held: deque[_Held] = deque()

    def add(self, failure: FailedFrame, now_s: float) -> list[Reception]:
        """A reception for each gateway that has newly helped to decode a frame."""
        if (
            failure.excerpt is None
            or failure.reception.time is None
            or failure.reason not in (*DAMAGED, "cut", "doubtful")
        ):
            return []
        size_bytes = sum(held.size_bytes for held in self._held)
        while self._held and (self._held[0].arrived_s < now_s - _KEPT_S or size_bytes > _KEPT_BYTES):
            size_bytes -= self._held.popleft().size_bytes
        # Samples from Ray's object store cannot be written, and kernels would be compiled again for such arrays.
        own = Excerpt(np.require(failure.excerpt.samples, requirements="W"), failure.excerpt.origin)
        newest = _Held(replace(failure, excerpt=own), now_s)
        group = [newest, *self._partners(newest)]
        self._held.append(newest)
        if len(group) < 2:
            return []
        results = _decode(group, PhaseModel.HARDWARE) or _decode(group, PhaseModel.TEXTBOOK)
        found = []
        for held, result in zip(group, results, strict=False):
            heard = _reception(held.failure, result)
            if not held.reported and held.failure.channel.accepts(heard.sync_word):
                held.reported = True
                found.append(heard)
        return found

    def _partners(self, newest: _Held) -> list[_Held]:
        """From each other gateway, the failure whose symbols agree best."""
        ours = newest.failure.reception
        best: dict[str, tuple[float, _Held]] = {}
        for held in self._held:
            theirs = held.failure.reception
            alike = (ours.sf, ours.bandwidth_hz, ours.inverted) == (
                theirs.sf,
                theirs.bandwidth_hz,
                theirs.inverted,
            )
            near = abs(ours.sync_s - theirs.sync_s) <= self._reach_s and same_channel(ours, theirs)
            if alike and near and theirs.gateway != ours.gateway:
                rival = _agreement(newest, held), held
                best[theirs.gateway] = max(best.get(theirs.gateway, rival), rival, key=lambda pair: pair[0])
        ranked = sorted(best.values(), key=lambda pair: -pair[0])[: _MAX_GATEWAYS - 1]
        return [held for agreement, held in ranked if agreement > _MIN_AGREEMENT]
