"""What to try when decoding finds nothing, or finds frames that it cannot read."""

import shlex
from collections import Counter, deque

from lzn.pipeline.records import Batch, Reception

_REMEMBERED = 32  # receptions
_ADVICE = {
    "header": "had no readable header: try --implicit auto, or they are too weak or too crowded",
    "payload": "had a header but a damaged payload: --keep-bad shows them, and --save-failed DIR keeps their samples",
    "lost samples": "jump in the middle, as if samples were lost: lower the rate, or check the USB link and the disk",
    "cut": "are cut short by the end of the recording or by a gap",
    "long interleaving": "announce long interleaving, and are damaged, lack a CRC, or have a layout unknown to lzn",
}
#: One frame gives any number of these, so they are not counted.
_MISFITS = {
    "off frequency": "there are chirps too far off the channel: try --ppm auto, or check --center and --max-cfo",
    "bandwidth": "there are chirps of another bandwidth: try another --bw, and check --rate",
}


class Tally:
    def __init__(self) -> None:
        self.frames = 0
        self._strays: list[Reception] = []  # they cross a channel's middle too far off, and no channel decoded them
        self._latest: deque[Reception] = deque(maxlen=_REMEMBERED)
        self._failures: Counter[str] = Counter()
        self._other_words: Counter[int] = Counter()

    def add(self, batch: Batch) -> None:
        self.frames += len(batch.receptions)
        self._failures.update(failure.reason for failure in batch.failures)
        self._latest += batch.receptions
        self._strays += [one.reception for one in batch.failures if one.reason == "off frequency" and not one.next_door]
        if batch:
            self._strays = [one for one in self._strays[:_REMEMBERED] if not self._was_decoded(one)]
        self._other_words.update(
            failure.reception.sync_word for failure in batch.failures if failure.reason == "sync word"
        )

    def _was_decoded(self, stray: Reception) -> bool:
        return any(
            0 < stray.stream_s + stray.to_downchirps_s - one.stream_s < (one.airtime_s or 1) for one in self._latest
        )

    def advice(self, scan_arguments: list[str]) -> list[str]:
        """`scan_arguments` are those that `lzn scan` would need."""
        found = [f"{self._failures[why]} frame(s) {advice}" for why, advice in _ADVICE.items() if self._failures[why]]
        found += [
            f"{count} frame(s) have another sync word: try --sync-word 0x{word:02x}"
            for word, count in self._other_words.most_common(3)
        ]
        if not self.frames and max(self._failures[why] for why in _MISFITS) > sum(
            self._failures[why] for why in _ADVICE
        ):
            found.append(_MISFITS[max(_MISFITS, key=self._failures.__getitem__)])
        elif self._strays:
            found.append(_MISFITS["off frequency"])
        if not found and not self.frames:
            found.append(
                "no frames: check --rate and --format, then try --ppm auto, --iq both, --sf 5-12, "
                "or another --bw or --channel"
            )
        if not self.frames:
            found.append(f"`lzn scan {shlex.join(scan_arguments)}` finds the channels and their settings")
        return found
