"""Drop second reports of a frame at one gateway: leakage, overlapping channels, or samples read twice."""

import math
from collections import deque
from dataclasses import replace

from lzn.pipeline.records import Batch, Reception

_LEAK_DB = 15.0  # a copy this much weaker on another channel is leakage
_SPURIOUS_DB = 25.0  # and so is anything that fails this far under a frame; a cheap SDR's images are no stronger
_HEADER_END_SYMBOLS = 10.25  # after the anchor
_SAME_SYMBOLS = 1.5  # no transmitter starts two frames so close together
_PAYLOADS_KEPT, _COPIES_KEPT = 8192, 256  # more than a span of a recording, or a replay after a fault, can hold


def _is_duplicate(heard: Reception, other: Reception, rate_hz: float, leak_db: float = _LEAK_DB) -> bool:
    apart_symbols = abs(heard.sync_sample - other.sync_sample) / rate_hz / heard.symbol_s
    if heard.offset_hz == other.offset_hz:  # two detections can be two frames, however close
        return apart_symbols < (_SAME_SYMBOLS if heard.payload is not None else 0.5 / (1 << heard.sf))
    same_air = abs(heard.offset_hz + heard.cfo_hz - other.offset_hz - other.cfo_hz) < heard.bandwidth_hz / 2
    return apart_symbols < _SAME_SYMBOLS and (same_air or heard.power_dbfs < other.power_dbfs - leak_db)


def end_sample(heard: Reception, rate_hz: float) -> float:
    """Return where a frame ends. Without a header, return where the header would end."""
    after_s = heard.airtime_s - heard.to_downchirps_s if heard.airtime_s else _HEADER_END_SYMBOLS * heard.symbol_s
    return heard.sync_sample + after_s * rate_hz


def _explains(frame: Reception, failed: Reception, rate_hz: float) -> bool:
    """Tell whether a failure on another channel is this frame again: off centre, or as an image or a harmonic."""
    if (frame.offset_hz, frame.bandwidth_hz) == (failed.offset_hz, failed.bandwidth_hz):
        return frame.sf == failed.sf and abs(frame.sync_sample - failed.sync_sample) / rate_hz < frame.symbol_s / 50
    together = frame.sample < failed.sync_sample < end_sample(frame, rate_hz)
    return together and (failed.power_dbfs < frame.power_dbfs - _SPURIOUS_DB or _is_duplicate(failed, frame, rate_hz))


class DuplicateFilter:
    """This drops one gateway's second reports of a frame.

    If it `keeps_leaks`, a weak copy on another channel stays, for a scan that will decode it to be sure.
    """

    def __init__(self, keeps_leaks: bool = False) -> None:
        self._leak_db = math.inf if keeps_leaks else _LEAK_DB
        self._recent: dict[tuple[bytes | None, int, float], list[Reception]] = {}
        self._latest: deque[Reception] = deque(maxlen=_COPIES_KEPT)

    def __call__(self, batch: Batch, rate_hz: float) -> Batch:
        """Return what is new in a batch. Receptions come in the order of their downchirps."""
        if not (batch.receptions or batch.failures):
            return batch
        fresh = []
        for heard in sorted(batch.receptions, key=lambda one: (one.crc == "bad", -one.power_dbfs)):
            key = heard.payload, heard.sf, heard.bandwidth_hz
            alike = self._recent[key] = self._recent.pop(key, [])[-_COPIES_KEPT:]
            if len(self._recent) > _PAYLOADS_KEPT:
                del self._recent[next(iter(self._recent))]
            if any(_is_duplicate(heard, other, rate_hz, self._leak_db) for other in alike):
                continue
            if heard.crc != "bad":
                self._latest.append(heard)
            elif self._is_explained(heard, rate_hz):
                continue
            alike.append(heard)
            fresh.append(heard)
        failures = [one for one in batch.failures if not self._is_explained(one.reception, rate_hz)]
        return replace(batch, receptions=sorted(fresh, key=lambda reception: reception.sync_sample), failures=failures)

    def _is_explained(self, failed: Reception, rate_hz: float) -> bool:
        return any(_explains(frame, failed, rate_hz) for frame in self._latest)
