"""Drop second reports of a frame at one gateway: leakage, overlapping channels, or samples read twice."""

from collections.abc import Iterable

from lzn.pipeline.records import Reception

_LEAK_DB = 15.0  # a copy this much weaker on another channel is leakage
_SAME_SYMBOLS = 1.5  # no transmitter starts two frames so close together
_PAYLOADS_KEPT, _COPIES_KEPT = 8192, 256  # more than a span of a recording, or a replay after a fault, can hold


def _is_duplicate(heard: Reception, other: Reception, rate_hz: float) -> bool:
    apart_symbols = abs(heard.sync_sample - other.sync_sample) / rate_hz / heard.symbol_s
    if heard.offset_hz == other.offset_hz:  # two detections can be two frames, however close
        return apart_symbols < (_SAME_SYMBOLS if heard.payload is not None else 0.5 / (1 << heard.sf))
    same_air = abs(heard.offset_hz + heard.cfo_hz - other.offset_hz - other.cfo_hz) < heard.bandwidth_hz / 2
    return apart_symbols < _SAME_SYMBOLS and (same_air or heard.power_dbfs < other.power_dbfs - _LEAK_DB)


class DuplicateFilter:
    def __init__(self) -> None:
        self._recent: dict[tuple[bytes | None, int, float], list[Reception]] = {}

    def __call__(self, receptions: Iterable[Reception], rate_hz: float) -> list[Reception]:
        """The new ones, in the order of their downchirps."""
        fresh = []
        for heard in sorted(receptions, key=lambda reception: -reception.power_dbfs):
            key = heard.payload, heard.sf, heard.bandwidth_hz
            alike = self._recent[key] = self._recent.pop(key, [])[-_COPIES_KEPT:]
            if len(self._recent) > _PAYLOADS_KEPT:
                del self._recent[next(iter(self._recent))]
            if not any(_is_duplicate(heard, other, rate_hz) for other in alike):
                alike.append(heard)
                fresh.append(heard)
        return sorted(fresh, key=lambda reception: reception.sync_sample)
