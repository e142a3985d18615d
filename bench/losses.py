"""What perfect synchronisation would decode, and at which stage `best` loses each frame."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from lzn.pipeline.channelise.channeliser import Channeliser
from lzn.pipeline.decode.frame_reader import read_frame, to_the_end
from lzn.pipeline.fine_sync.coherent import synchronise
from lzn.pipeline.lora.priors import drift_priors
from lzn.pipeline.receiver.local import schedule, search
from lzn.pipeline.records import Channel, Excerpt, Hypothesis, Samples
from lzn.pipeline.schedule.methods import make_scanner
from lzn.pipeline.schedule.scheduler import Scheduler
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.pipeline.symbols.workspace import make_workspace

from .scenarios import RATE_HZ, narrowed, record, score

STAGES = ("decoded", "not detected", "badly synchronised", "header", "payload")
_QUIETER_DB = 40


def channelised(samples: Samples) -> Samples:
    return Channeliser(RATE_HZ, [Channel()]).flush(samples)[0]


def _hypotheses(stream: Samples, channel: Channel) -> list[Hypothesis]:
    return search(make_scanner(channel, 0), stream, True)


def _at_preamble(frame: Transmission, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    return [one for one in hypotheses if -5 < (frame.sync_s - one.boundary / RATE_HZ) / frame.symbol_s - 2 < 5]


def with_perfect_sync(frames: Sequence[Transmission], stream: Samples) -> int:
    """Frames decoded from estimates taken with the noise turned down. Tracking is still the receiver's own."""
    channel = narrowed(frames[0].sf)
    workspace = make_workspace(frames[0].sf)
    louder = [replace(frame, snr_db=frame.snr_db + _QUIETER_DB) for frame in frames]
    quiet = channelised(record(louder) * 10 ** (-_QUIETER_DB / 20))
    hypotheses = _hypotheses(quiet, channel)
    noisy = Excerpt(stream, 0)
    decoded = 0
    steady = int(len(drift_priors(frames[0].sf, channel.bandwidth_hz)) > 1)  # these frames are known not to drift
    for frame in frames:
        strongest = max(_at_preamble(frame, hypotheses), key=lambda one: one.level)
        sync = next(iter(synchronise(Excerpt(quiet, 0), strongest, channel, workspace)))
        result = to_the_end(read_frame(noisy, replace(sync, drift_prior=steady), channel, workspace))
        decoded += result.good and result.decoded.payload == frame.payload
    return decoded


def stages_reached(frames: Sequence[Transmission], stream: Samples) -> Counter[str]:
    """How many frames ended at each of `STAGES`."""
    channel = narrowed(frames[0].sf)
    hypotheses = _hypotheses(stream, channel)
    batch = schedule(Scheduler(channel, 1.0, 0, keep_excerpts=True), stream, hypotheses, last=True, skip_retries=False)

    def failed(*reasons: str) -> list[bool]:
        failures = (replace(failure.reception, payload=None) for failure in batch.failures if failure.reason in reasons)
        return score(frames, failures).found

    reached = {
        "decoded": score(frames, batch.receptions).found,
        "payload": failed("payload"),
        "header": failed("header", "doubtful", "long interleaving"),
        "badly synchronised": [bool(_at_preamble(frame, hypotheses)) for frame in frames],
        "not detected": [True] * len(frames),
    }
    return Counter(next(stage for stage, flags in reached.items() if flags[index]) for index in range(len(frames)))
