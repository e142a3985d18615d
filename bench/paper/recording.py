"""Run every method on a user's own recording, against its truth."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lzn.ingest.recordings.open import open_recordings
from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.records import InputError
from lzn.settings.radio import make_plan, make_source
from lzn.settings.setting import Settings

from ..rivals.trace import Trace
from .contest import Tally, contest

_MAX_SAMPLES = 1 << 27  # of the channel, which is held in memory: 9 minutes at 125 kHz


def _truth(path: Path) -> dict[tuple[int, int], list[bytes]]:
    """Payloads by spreading factor and sync word."""
    sent = defaultdict(list)
    for number, line in enumerate(path.read_text(encoding="utf-8-sig", errors="replace").splitlines(), 1):
        try:
            if line.strip():
                frame = json.loads(line)
                if frame["sf"] not in range(7, 13) or frame["sync_word"] not in range(256):
                    raise ValueError
                sent[frame["sf"], frame["sync_word"]].append(bytes.fromhex(frame["payload"]))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f'{path}, line {number}: write {{"payload": "HEX", "sf": 8, "sync_word": 18}}, with SF 7 to 12'
            ) from None
    if not sent:
        raise InputError(f"{path} lists no frame: write one JSON object a line")
    return sent


def judge_recording(path: str, truth: Path, radio: Settings) -> Iterator[tuple[int, Tally]]:
    sent = _truth(truth)
    recording, *_ = open_recordings(make_source(path, radio))
    run = recording.runs()[0]
    channel = make_plan({"preamble": 8} | radio).place(run)[0]
    channeliser = Channeliser(run.rate_hz, [channel])
    if (recording.n_samples or 0) * channeliser.ratios[0] > _MAX_SAMPLES:
        raise InputError(f"{path} is over {_MAX_SAMPLES} channel samples long: cut it, and its truth, into parts")
    samples = np.concatenate([channeliser.push(chunk.samples)[0] for chunk in recording.chunks()] + channeliser.flush())
    for (sf, sync_word), payloads in sent.items():
        trace = Trace(samples, replace(channel, offset_hz=0.0, sfs=(sf,), sync_words=(sync_word,)))
        yield from ((sf, tally) for tally in contest(trace, payloads))
