"""Decode a frame that failed at several gateways, by multiplying their symbols' likelihoods."""

import functools
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.cancel.measure import describe
from lzn.pipeline.decode.frame_reader import Outcome, framings, open_frame, read_payload, to_the_end
from lzn.pipeline.demodulate.symbol_tracker import PhaseModel, SymbolTracker
from lzn.pipeline.records import FailedFrame, Floats, Reception
from lzn.pipeline.symbols.dechirp import make_tools

from .across_gateways import same_channel

_COMPARED = slice(8, 36)  # data symbols; unrelated frames often share a header, so it is left out
_MIN_AGREEMENT = 3.0  # log odds that two readings are of one frame
_TRUST = 0.7  # the chance that a symbol of the same frame was read with the right phase and timing
_MAX_GATEWAYS = 8
_KEPT_S, _KEPT_BYTES = 60.0, 1 << 28

_tools = functools.cache(make_tools)


@dataclass(slots=True, eq=False)
class _Held:
    miss: FailedFrame
    arrived_s: float
    reported: bool = False
    _beliefs: Floats | None = None

    def reading(self, style: PhaseModel) -> SymbolTracker:
        miss = self.miss
        assert miss.excerpt is not None
        return SymbolTracker(miss.excerpt, miss.lock, miss.channel, _tools(miss.lock.sf), style)

    def beliefs(self) -> Floats:
        """The probability of each bin, for the symbols that are compared."""
        if self._beliefs is None:
            readings = [self.reading(style) for style in (PhaseModel.HARDWARE, PhaseModel.TEXTBOOK)]
            for reading in readings:
                reading.extend(_COMPARED.stop)
            best = max(readings, key=lambda reading: reading.symbols.log_ratios[reading.data].clip(0).sum())
            rows = best.symbols.rows[best.data][_COMPARED]
            self._beliefs = rows / rows.sum(axis=1, keepdims=True)
        return self._beliefs

    @property
    def size_bytes(self) -> int:
        return self.miss.excerpt.samples.nbytes if self.miss.excerpt else 0


def _agreement(first: _Held, second: _Held) -> float:
    """The best running total, since a short frame ends before the compared symbols do."""
    ours, theirs = first.beliefs(), second.beliefs()
    odds = ours.shape[1] * np.einsum("ij,ij->i", ours, theirs)
    return float(np.log(_TRUST * odds + 1 - _TRUST).cumsum()[3:].max())


def _decode(group: list[_Held], style: PhaseModel) -> list[Outcome]:
    """One outcome for each of the group, or none."""
    channel, sf = group[0].miss.channel, group[0].miss.lock.sf
    for short in framings(sf, channel):
        readings = [held.reading(style) for held in group]
        outcome = to_the_end(read_payload(open_frame(readings, channel, short), channel))
        if outcome.good and outcome.decoding:
            for reading in readings:
                reading.settle(outcome.decoding.bins)
            return [replace(outcome, reading=reading) for reading in readings]
    return []


def _reception(miss: FailedFrame, outcome: Outcome) -> Reception:
    decoded, seen = describe(outcome, None, None, miss.channel, miss.ratio), miss.reception
    return replace(
        decoded, gateway=seen.gateway, time=seen.time, sample=seen.sample, sync_sample=seen.sync_sample,
        offset_hz=seen.offset_hz, combined=True,
    )  # fmt: skip


class Combiner:
    """Give it every gateway's misses as they come. It pairs them by their symbols, so clocks may be off."""

    def __init__(self, uncertainty_s: float) -> None:
        self._reach_s = uncertainty_s + 0.05
        self._held: deque[_Held] = deque()

    def add(self, miss: FailedFrame, now_s: float) -> list[Reception]:
        """A reception for each gateway that has newly helped to decode a frame."""
        if miss.excerpt is None or miss.reception.time is None or miss.reason == "long interleaving":
            return []
        size_bytes = sum(held.size_bytes for held in self._held)
        while self._held and (self._held[0].arrived_s < now_s - _KEPT_S or size_bytes > _KEPT_BYTES):
            size_bytes -= self._held.popleft().size_bytes
        newest = _Held(miss, now_s)
        group = [newest, *self._partners(newest)]
        self._held.append(newest)
        if len(group) < 2:
            return []
        outcomes = _decode(group, PhaseModel.HARDWARE) or _decode(group, PhaseModel.TEXTBOOK)
        found = []
        for held, outcome in zip(group, outcomes, strict=False):
            heard, words = _reception(held.miss, outcome), held.miss.channel.sync_words
            if not held.reported and (not words or heard.sync_word in words):
                held.reported = True
                found.append(heard)
        return found

    def _partners(self, newest: _Held) -> list[_Held]:
        """From each other gateway, the miss whose symbols agree best."""
        ours = newest.miss.reception
        best: dict[str, tuple[float, _Held]] = {}
        for held in self._held:
            theirs = held.miss.reception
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
