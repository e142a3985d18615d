"""`lzn decode`."""

import contextlib
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from lzn.cli.annotate import Annotator
from lzn.cli.console import Progress, gentle_stop, log, log_times
from lzn.cli.hints import Tally
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.recordings.recording import Recording
from lzn.ingest.source import Source
from lzn.pipeline.deduplicate.across_gateways import Merger
from lzn.pipeline.receiver.compile_ahead import compile_ahead, usable_cores
from lzn.pipeline.receiver.engine import MakeEngine
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch, ChannelPlan, Chunk, InputError
from lzn.settings import values
from lzn.settings.common import IDLE_EXIT, JSON, LIVE_OUTPUTS, SOCKET, WORKERS
from lzn.settings.radio import RADIO, make_plan, make_source
from lzn.settings.setting import Setting, Settings
from lzn.sinks.live.fan_out import Destinations, Outputs

ARGUMENTS = Arguments(
    [Positional("files", "a recording, - for stdin, rtl_tcp://HOST:PORT, tcp://HOST:PORT or soapy:ARGS", "+")],
    radio=RADIO,
    own={
        "json": JSON,
        "annotate": Setting(values.flag, "write SigMF annotations beside each recording"),
        "address": Setting(values.text, "shard recordings over Ray: local, or a cluster's address"),
        "workers": WORKERS,
        "socket": SOCKET,
        "idle_exit": IDLE_EXIT,
        "out": Setting(values.text, "also store frames as Parquet in this folder or s3:// prefix"),
        **LIVE_OUTPUTS,
        "save_failed": Setting(values.text, "keep the samples around failed frames in this folder, as SigMF"),
    },
)


_LIVE_WAIT_S = 0.05
_MOST_THREADS = 4  # by default: more would only wait for Python's lock
#: A chunk and whether to skip retries; None while a live source pauses.
_Chunks = Iterator[tuple[Chunk | None, bool]]


def _live_chunks(name: str, source: Source, idle_exit_s: float | None, stop: threading.Event) -> _Chunks:
    """A pipe may be replaying a file, so it is not timed by arrival."""
    from lzn.ingest.live.feed import Feed  # a recording needs no ZeroMQ

    untimed = source.kind == "file" and source.start is None
    with contextlib.closing(Feed(name, source)) as feed:
        while not feed.ended:
            if stop.is_set() or (idle_exit_s is not None and feed.health().samples and feed.silent_s > idle_exit_s):
                feed.close()
            backlog = feed.plenty
            for chunk in feed.take(_LIVE_WAIT_S):
                yield replace(chunk, time_ns=None, lost_s=0.0) if untimed else chunk, feed.behind
            if not backlog:
                yield None, False


def _file_chunks(recording: Recording, stop: threading.Event) -> _Chunks:
    for chunk in recording.chunks():
        yield chunk, False
        if stop.is_set():
            return


@dataclass(slots=True)
class _Input:
    name: str  # as a gateway
    source: Source
    recording: Recording | None = None  # None for a radio or a socket
    annotator: Annotator | None = None

    @property
    def duration_s(self) -> float | None:
        """None if it is live, or a pipe."""
        if self.recording is None or self.recording.n_samples is None:
            return None
        return self.recording.n_samples / self.recording.runs()[0].rate_hz


def _inputs(sources: list[Source], plan: ChannelPlan, annotate: bool) -> list[_Input]:
    """Everything that can be refused is, before any is read."""
    if len(sources) > 1 and any(source.kind != "file" for source in sources):
        raise InputError("decode takes one live source at a time: `lzn serve` takes many")
    inputs = [_Input(sources[0].address.partition("://")[2] or "sdr", sources[0])]
    if sources[0].kind == "file":
        inputs = [_Input(one.name, source, one) for source in sources for one in open_recordings(source)]
    names = Counter(one.name for one in inputs)
    for one in inputs:
        one.name = one.name if names[one.name] == 1 else one.source.address
        placed = [plan.place(run) for run in (one.recording.runs() if one.recording else one.source.known_runs())]
        if placed and plan.lenient and not plan.at_centre:
            log.info(f"{len(placed[0])} of the preset's {len(plan.channels)} channels lie in {one.source.address}")
        if annotate and (one.recording is None or one.duration_s is None):
            raise InputError("--annotate needs a recording in a file: save one first")
        one.annotator = Annotator(one.source, one.recording) if annotate and one.recording else None
    return inputs


def _batches(one: _Input, stream: GatewayStream, chunks: _Chunks) -> Iterator[Batch]:
    progress, began_s, done_s, total_s = Progress(), time.monotonic(), 0.0, one.duration_s
    for chunk, skip_retries in chunks:
        batch = stream.push(chunk, skip_retries) if chunk else stream.poll()
        if batch:
            progress.clear()
        yield batch
        done_s += chunk.duration_s if chunk else 0.0
        speed, share = done_s / (time.monotonic() - began_s), f" ({done_s / total_s:.0%})" if total_s else ""
        progress.show(f"{one.name}: {done_s:.0f} s{share}, {speed:.1f}× real time")
    progress.clear()
    yield stream.finish()


def run(given: Given) -> None:
    radio, own = given.radio, given.own
    plan, tally = make_plan(radio, detect_only=given.typed.command == "detect"), Tally()
    sources = [make_source(address, radio, socket=own["socket"]) for address in given.typed.files]
    inputs = _inputs(sources, plan, "annotate" in own)
    live = inputs[0].recording is None
    if live and "address" in own:
        raise InputError("--address needs a recording: for live sources on Ray, use `lzn serve`")
    compile_ahead()
    with contextlib.ExitStack() as stack:
        deliver = _open_outputs(stack, own, plan, inputs[0].name if live else None)
        engine = _open_engine(stack, own, live)
        stop = stack.enter_context(gentle_stop())
        if live:
            log_times()
        for one in inputs:
            stored = one.recording if one.duration_s is not None else None
            chunks = (
                _file_chunks(stored, stop) if stored else _live_chunks(one.name, one.source, own.get("idle_exit"), stop)
            )
            for batch in _batches(one, GatewayStream(one.name, plan, engine), chunks):
                tally.add(batch)
                deliver(batch)
                if one.annotator:
                    one.annotator.receptions += batch.receptions
            if stored and stop.is_set():
                raise KeyboardInterrupt
            if one.annotator:
                one.annotator.write()
    for hint in tally.hints(None if inputs[0].duration_s is None else given.recording_arguments(given.typed.files[0])):
        log.info(hint)


def _open_engine(stack: contextlib.ExitStack, own: Settings, live: bool) -> MakeEngine:
    if "address" in own:
        from lzn.actors.engine.recordings import cluster_engine

        return stack.enter_context(cluster_engine(own["address"], own.get("workers"), "save_failed" in own))
    if live:
        warm_up()
    count = own.get("workers", min(usable_cores(), _MOST_THREADS))
    threads = stack.enter_context(ThreadPoolExecutor(count)) if count > 1 else None
    return functools.partial(Receiver, keep_excerpts="save_failed" in own, threads=threads)


def _open_outputs(
    stack: contextlib.ExitStack, own: Settings, plan: ChannelPlan, live_name: str | None
) -> Callable[[Batch], None]:
    store, failed, live = None, None, live_name is not None
    if "out" in own:
        from lzn.sinks.parquet.store import Store

        store = stack.enter_context(contextlib.closing(Store(own["out"])))
    if "save_failed" in own:
        from lzn.sinks.sigmf import FailedFrames

        failed = FailedFrames(own["save_failed"])
    destinations = replace(
        Destinations("json" in own, plans={"": plan}), **{key: own[key] for key in LIVE_OUTPUTS if key in own}
    )
    outputs, merger = stack.enter_context(contextlib.closing(Outputs(destinations, live))), Merger()
    if live_name:
        outputs.tend([live_name])

    def deliver(batch: Batch) -> None:
        if store:
            # Recordings are read one after another, however long that takes, so their frames never grow old.
            changes = merger.add(batch.receptions, time.monotonic() if live else 0.0)
            store.write(changes.frames, changes.withdrawn, batch.gaps)
        outputs.write(batch.receptions)
        for gap in batch.gaps:
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        if failed:
            for failure in batch.failures:
                failed.write(failure)

    return deliver
