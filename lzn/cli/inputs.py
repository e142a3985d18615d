"""What `lzn decode` reads, and how: each input by itself, or several recordings as one fleet."""

import itertools
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from lzn.ingest.live.chunks import live_chunks
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import Recording
from lzn.ingest.source import Source
from lzn.pipeline.receiver.engine import MakeEngine
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.lockstep import in_lockstep
from lzn.pipeline.records import Batch, Channel, ChannelPlan, Chunk, InputError, show_hz

from .annotate import Annotator
from .console import log

_MOST_TOGETHER = 32  # recordings, each of which holds some tens of megabytes
#: A gateway, its latest chunk if there is one, and what has come out at any gateway.
Batches = Iterator[tuple[str, Chunk | None, Batch]]


def _file_chunks(recording: Recording, stop: threading.Event) -> Iterator[Chunk]:
    return itertools.takewhile(lambda _: not stop.is_set(), recording.chunks())


@dataclass(slots=True)
class Input:
    name: str  # as a gateway
    source: Source
    recording: Recording | None = None  # None for a radio or a socket
    annotator: Annotator | None = None

    def note(self, batch: Batch) -> Batch:
        """Keep this gateway's receptions for the annotations."""
        if self.annotator:
            self.annotator.receptions += [heard for heard in batch.receptions if heard.gateway == self.name]
        return batch

    @property
    def duration_s(self) -> float | None:
        """Return its length in seconds, or None if it is live or a pipe."""
        if self.recording is None or self.recording.n_samples is None:
            return None
        return self.recording.n_samples / self.recording.runs()[0].rate_hz


def _say_channels(plan: ChannelPlan, placed: list[Channel], address: str) -> None:
    """Tell the user which channels a preset has chosen."""
    if plan.lenient and not plan.at_centre:
        log.info(f"{len(placed)} of the preset's {len(plan.channels)} channels lie in {address}")
    elif usual := sorted({c.frequency_hz or 0 for c in placed if c.offset_hz} & {c.frequency_hz for c in plan.usual}):
        log.info(f"listening at the centre, and on the preset's usual {', '.join(map(show_hz, usual))}")


def open_inputs(sources: list[Source], plan: ChannelPlan, annotate: bool) -> list[Input]:
    """Open every source. Everything that can be refused is, before any is read."""
    if len(sources) > 1 and any(source.kind != "file" for source in sources):
        raise InputError("decode takes one live source at a time: `lzn serve` takes many")
    inputs = [Input(sources[0].name, sources[0])]
    if sources[0].kind == "file":
        inputs = [Input(one.name, source, one) for source in sources for one in open_recordings(source)]
    names = Counter(one.name for one in inputs)
    for one in inputs:
        one.name = one.name if names[one.name] == 1 else one.source.address
        placed = [plan.place(run) for run in (one.recording.runs() if one.recording else one.source.known_runs())]
        if placed:
            _say_channels(plan, placed[0], one.source.address)
        if annotate and (one.recording is None or one.duration_s is None):
            raise InputError("--annotate needs a recording in a file: save one first")
        one.annotator = Annotator(one.source, one.recording) if annotate and one.recording else None
    return inputs


def alone(one: Input, stream: GatewayStream, idle_exit_s: float | None, stop: threading.Event) -> Batches:
    if one.recording and one.duration_s is not None:
        chunks: Iterator[tuple[Chunk | None, bool]] = ((chunk, False) for chunk in _file_chunks(one.recording, stop))
    else:
        chunks = live_chunks(one.name, one.source, idle_exit_s, stop)
    return ((one.name, chunk, one.note(batch)) for chunk, batch in stream.drive(chunks))


def together(inputs: list[Input], plan: ChannelPlan, engine: MakeEngine, stop: threading.Event) -> Batches:
    """They are read side by side, and reported one after another."""
    held: dict[str, Batch] = {one.name: Batch() for one in inputs[1:]}
    recordings = {one.name: _file_chunks(one.recording, stop) for one in inputs if one.recording}
    for name, chunk, batch in in_lockstep(recordings, plan, engine):
        for one in inputs:
            one.note(batch)
        for heard in (heard for heard in batch.receptions if heard.gateway in held):
            held[heard.gateway].receptions.append(heard)
        yield name, chunk, replace(batch, receptions=[heard for heard in batch.receptions if heard.gateway not in held])
    yield from ((name, None, batch) for name, batch in held.items())


def can_cooperate(inputs: list[Input], plan: ChannelPlan) -> bool:
    able = any(channel.cooperates for channel in plan.cooperating().channels)
    stored = all(one.duration_s is not None for one in inputs) and len({one.name for one in inputs}) == len(inputs)
    if able and stored and len(inputs) > _MOST_TOGETHER:
        log.info(f"more than {_MOST_TOGETHER} recordings are decoded apart")
    return able and stored and 1 < len(inputs) <= _MOST_TOGETHER
