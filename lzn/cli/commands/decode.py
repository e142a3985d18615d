"""`lzn decode`."""

import contextlib
import functools
import itertools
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
from lzn.pipeline.locate.locator import Locator
from lzn.pipeline.receiver.compile_ahead import compile_ahead, usable_cores
from lzn.pipeline.receiver.engine import MakeEngine
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.receiver.lockstep import in_lockstep
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import Batch, ChannelPlan, Chunk, InputError, Site
from lzn.settings import values
from lzn.settings.common import IDLE_EXIT, JSON, LIVE_OUTPUTS, SOCKET, WORKERS
from lzn.settings.radio import RADIO, make_plan, make_site, make_source
from lzn.settings.setting import Setting, Settings
from lzn.sinks.live.fan_out import Destinations, Outputs

ARGUMENTS = Arguments(
    [
        Positional(
            "files", "a recording, - for stdin, rtl_tcp://HOST:PORT, tcp://HOST:PORT, kraken://HOST or soapy:ARGS", "+"
        )
    ],
    radio=RADIO,
    own={
        "json": JSON,
        "annotate": Setting(values.flag, "write SigMF annotations beside each recording"),
        "address": Setting(values.text, "shard recordings over Ray: local, or a cluster's address"),
        "workers": WORKERS,
        "apart": Setting(values.flag, "decode each recording by itself, with no help from the others"),
        "socket": SOCKET,
        "idle_exit": IDLE_EXIT,
        "out": Setting(values.text, "also store frames as Parquet in this folder or s3:// prefix"),
        **LIVE_OUTPUTS,
        "save_failed": Setting(values.text, "keep the samples around failed frames in this folder, as SigMF"),
    },
)


_LIVE_WAIT_S = 0.05
_MOST_TOGETHER = 32  # recordings, each of which holds some tens of megabytes
_MOST_THREADS = 4  # by default: more would only wait for Python's lock
#: A chunk and whether to skip retries; None while a live source pauses.
_Chunks = Iterator[tuple[Chunk | None, bool]]
#: A gateway, its latest chunk if there is one, and what has come out at any gateway.
_Batches = Iterator[tuple[str, Chunk | None, Batch]]


def _live_chunks(name: str, source: Source, idle_exit_s: float | None, stop: threading.Event) -> _Chunks:
    """A pipe may be replaying a file, so it is not timed by arrival."""
    from lzn.ingest.live.feed import Feed  # a recording needs no ZeroMQ

    untimed = source.kind == "file" and source.start_ns is None
    with contextlib.closing(Feed(name, source)) as feed:
        while not feed.ended:
            if stop.is_set() or (idle_exit_s is not None and feed.health().samples and feed.silent_s > idle_exit_s):
                feed.close()
            backlog = feed.plenty
            for chunk in feed.take(_LIVE_WAIT_S):
                yield replace(chunk, time_ns=None, lost_s=0.0) if untimed else chunk, feed.behind
            if not backlog:
                yield None, False


def _file_chunks(recording: Recording, stop: threading.Event) -> Iterator[Chunk]:
    return itertools.takewhile(lambda _: not stop.is_set(), recording.chunks())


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


def _alone(one: _Input, stream: GatewayStream, idle_exit_s: float | None, stop: threading.Event) -> _Batches:
    if one.recording and one.duration_s is not None:
        chunks: _Chunks = ((chunk, False) for chunk in _file_chunks(one.recording, stop))
    else:
        chunks = _live_chunks(one.name, one.source, idle_exit_s, stop)
    for chunk, skip_retries in chunks:
        yield one.name, chunk, stream.push(chunk, skip_retries) if chunk else stream.poll()
    yield one.name, None, stream.finish()


def _together(inputs: list[_Input], plan: ChannelPlan, engine: MakeEngine, stop: threading.Event) -> _Batches:
    """They are read side by side, and reported one after another."""
    held: dict[str, Batch] = {one.name: Batch() for one in inputs[1:]}
    recordings = {one.name: _file_chunks(one.recording, stop) for one in inputs if one.recording}
    for name, chunk, batch in in_lockstep(recordings, plan, engine):
        for heard in (heard for heard in batch.receptions if heard.gateway in held):
            held[heard.gateway].receptions.append(heard)
        yield name, chunk, replace(batch, receptions=[heard for heard in batch.receptions if heard.gateway not in held])
    yield from ((name, None, batch) for name, batch in held.items())


def _can_cooperate(inputs: list[_Input], plan: ChannelPlan, own: Settings) -> bool:
    able = any(channel.cooperates for channel in plan.cooperating().channels) and not own.get("apart")
    stored = all(one.duration_s is not None for one in inputs) and len({one.name for one in inputs}) == len(inputs)
    if able and stored and len(inputs) > _MOST_TOGETHER:
        log.info(f"more than {_MOST_TOGETHER} recordings are decoded apart")
    return able and stored and 1 < len(inputs) <= _MOST_TOGETHER


def _with_progress(batches: _Batches, total_s: float) -> _Batches:
    progress, began_s, done_s = Progress(), time.monotonic(), 0.0
    for name, chunk, batch in batches:
        if batch:
            progress.clear()
        yield name, chunk, batch
        done_s += chunk.duration_s if chunk else 0.0
        speed, share = done_s / (time.monotonic() - began_s), f" ({done_s / total_s:.0%})" if total_s else ""
        progress.show(f"{name}: {done_s:.0f} s{share}, {speed:.1f}× real time")
    progress.clear()


def run(given: Given) -> None:
    radio, own = given.radio, given.own
    plan, tally = make_plan(radio, detect_only=given.typed.command == "detect"), Tally()
    sources = [make_source(address, radio, socket=own["socket"]) for address in given.typed.files]
    inputs = _inputs(sources, plan, "annotate" in own)
    live = inputs[0].recording is None
    if live and "address" in own:
        raise InputError("--address needs a recording: for live sources on Ray, use `lzn serve`")
    if "position" in radio and len(inputs) > 1:
        raise InputError(
            "--position is for one gateway: put each recording's place in its SigMF metadata, or use `lzn serve`"
        )
    sites = {
        one.name: site for one in inputs if (site := make_site(radio, one.recording.site if one.recording else None))
    }
    compile_ahead()
    with contextlib.ExitStack() as stack:
        deliver = _open_outputs(stack, own, plan, sites, inputs[0].name if live else None)
        engine = _open_engine(stack, own, live)
        stop = stack.enter_context(gentle_stop())
        if live:
            log_times()
        if _can_cooperate(inputs, plan, own):
            batches = _together(inputs, plan, engine, stop)
        else:
            each = (_alone(one, GatewayStream(one.name, plan, engine), own.get("idle_exit"), stop) for one in inputs)
            batches = itertools.chain.from_iterable(each)
        annotators = {one.name: one.annotator for one in inputs if one.annotator}
        for _, _, batch in _with_progress(batches, sum(one.duration_s or 0 for one in inputs)):
            tally.add(batch)
            deliver(batch)
            for heard in batch.receptions if annotators else ():
                annotators[heard.gateway].receptions.append(heard)
        if stop.is_set() and any(one.duration_s is not None for one in inputs):
            raise KeyboardInterrupt
        for annotator in annotators.values():
            annotator.write()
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
    stack: contextlib.ExitStack, own: Settings, plan: ChannelPlan, sites: dict[str, Site], live_name: str | None
) -> Callable[[Batch], None]:
    store, failed, live = None, None, live_name is not None
    if "out" in own:
        from lzn.sinks.parquet.store import Store

        store = stack.enter_context(contextlib.closing(Store(own["out"])))
        store.write(sites=sites)
    if "save_failed" in own:
        from lzn.sinks.sigmf import FailedFrames

        failed = FailedFrames(own["save_failed"])
    destinations = replace(
        Destinations("json" in own, plans={"": plan}), **{key: own[key] for key in LIVE_OUTPUTS if key in own}
    )
    outputs, merger, locator = stack.enter_context(contextlib.closing(Outputs(destinations, live))), Merger(), Locator()
    if live_name:
        outputs.tend([live_name])

    def deliver(batch: Batch) -> None:
        if store:
            # Recordings are reported one after another, however long that takes, so their frames never grow old.
            changes = merger.add(batch.receptions, time.monotonic() if live else 0.0)
            changes.positions = locator.locate(changes.frames, sites)
            store.write(changes, batch.gaps)
        outputs.write(batch.receptions)
        for gap in batch.gaps:
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        if failed:
            for failure in batch.failures:
                failed.write(failure)

    return deliver
