"""What to try when decoding finds nothing, or finds frames that it cannot read."""

import shlex
from collections import Counter

from lzn.pipeline.records import Batch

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
        self._has_strays = False  # frames that cross the channel's middle, but are too far off to be read
        self._failures: Counter[str] = Counter()
        self._other_words: Counter[int] = Counter()

    def add(self, batch: Batch) -> None:
        self.frames += len(batch.receptions)
        self._failures.update(failure.reason for failure in batch.failures)
        self._has_strays |= any(one.reason == "off frequency" and not one.next_door for one in batch.failures)
        self._other_words.update(
            failure.reception.sync_word for failure in batch.failures if failure.reason == "sync word"
        )

    def hints(self, scan_arguments: list[str]) -> list[str]:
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
        elif self._has_strays:
            found.append(_MISFITS["off frequency"])
        if not found and not self.frames:
            found.append(
                "no frames: check --rate and --format, then try --ppm auto, --iq both, --sf 5-12, "
                "or another --bw or --channel"
            )
        if not self.frames:
            found.append(f"`lzn scan {shlex.join(scan_arguments)}` finds the channels and their settings")
        return found
