"""Run every method on one trace, and count what each got right."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from lzn.pipeline.records import OVERSAMPLING, SyncEstimate
from lzn.pipeline.simulate.transmitter import Transmission

from ..peer import gnuradio_python, run_peer
from ..rivals import DEMODULATORS, SYNCHRONISERS, pyramid
from ..rivals.trace import Trace
from ..scenarios import RATE_HZ, receive

PEER = "gr-lora_sdr"


@dataclass(frozen=True, slots=True)
class Tally:
    method: str
    metric: str  # "detected", "decoded", or "decoded by" a demodulator
    hits: float
    n: int


def found(frames: Sequence[Transmission], estimates: Sequence[SyncEstimate]) -> list[bool]:
    """An estimate must be within half a chip and half a bin."""
    return [
        any(
            abs(estimate.anchor - f.sync_s * RATE_HZ) < OVERSAMPLING / 2
            and abs(estimate.cfo_bins - f.cfo_hz * f.symbol_s) < 0.5
            for estimate in estimates
        )
        for f in frames
    ]


def _right(sent: Sequence[bytes], payloads: Iterable[bytes | None]) -> int:
    return (Counter(sent) & Counter(payloads)).total()


def _peer(trace: Trace) -> list[bytes]:
    """It gets the channel filter that its users put before it."""
    with tempfile.NamedTemporaryFile() as file:
        trace.filtered(16).tofile(file.name)
        job = {"path": file.name, "rate_hz": RATE_HZ, "sfs": [trace.sf], "sync_word": trace.channel.sync_words[0]}
        return [bytes.fromhex(payload) for payload in run_peer([job])[0]["payloads"]]


def contest(
    trace: Trace, sent: Sequence[bytes], frames: Sequence[Transmission] = (), demodulators: Iterable[str] = DEMODULATORS
) -> Iterator[Tally]:
    """Detection is scored only if the `frames` are known. "decoded" is the demodulators' union, as in the paper."""
    n = len(sent)
    names = list(demodulators)
    for method, synchronise in SYNCHRONISERS.items():
        estimates = synchronise(trace)
        payloads = {name: DEMODULATORS[name](trace, estimates) for name in names}
        if frames:
            yield Tally(method, "detected", sum(found(frames, estimates)), n)
        yield Tally(
            method, "decoded", _right(sent, (p for each in zip(*payloads.values(), strict=True) for p in set(each))), n
        )
        for name in names if len(names) > 1 else ():
            yield Tally(method, f"decoded by {name}", _right(sent, payloads[name]), n)
    tracked = pyramid.receive(trace)
    yield Tally("Pyramid", "decoded", _right(sent, (payload for _, payload in tracked)), n)
    best = receive(
        [trace.samples], [replace(trace.channel, receiver="best")], OVERSAMPLING * trace.channel.bandwidth_hz
    )[0]
    yield Tally("best", "decoded", _right(sent, (heard.payload for heard in best)), n)
    if frames:
        near = (any(abs(anchor - frame.sync_s * RATE_HZ) < trace.size / 4 for anchor, _ in tracked) for frame in frames)
        yield Tally("Pyramid", "detected", sum(near), n)
    if gnuradio_python():
        yield Tally(PEER, "decoded", _right(sent, _peer(trace)), n)
