"""`lzn decode` and `lzn detect`."""

import contextlib
import functools
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace

from .. import values
from ..console import Progress, gentle_stop, log
from ..hints import Tally
from ..ingest.files import open_recordings
from ..ingest.recording import Recording
from ..ingest.source import Source
from ..pipeline.merge import Merger
from ..pipeline.receiver import Engine, Receiver
from ..pipeline.records import Chunk, InputError, Run
from ..pipeline.station import Station
from ..pipeline.untangle import Batch
from ..settings import RADIO, make_plan, make_source
from ..sinks.outputs import Destinations, Outputs
from .annotate import Annotator
from .options import read_flags, recording_arguments

_OWN = {
    "workers": values.whole(1, 4096),
    "socket": values.choice(sub="sub", pull="pull"),
    "idle_exit": values.number(0, 1e9),
    **dict.fromkeys(("out", "pcap", "udp", "mqtt", "save_failed", "address"), values.text),
}
_LIVE_WAIT_S = 0.05


def _live_chunks(
    name: str, source: Source, idle_exit_s: float | None, stop: threading.Event
) -> Iterator[tuple[Chunk | None, bool]]:
    from ..ingest.feed import Feed  # a recording needs no ZeroMQ

    with contextlib.closing(Feed(name, source)) as feed:
        while not feed.ended:
            if stop.is_set() or (idle_exit_s is not None and (feed.silent_s or 0) > idle_exit_s):
                feed.close()
            yield from ((chunk, feed.behind) for chunk in feed.take(_LIVE_WAIT_S))
            yield None, False


def _file_chunks(recording: Recording, stop: threading.Event) -> Iterator[tuple[Chunk | None, bool]]:
    for chunk in recording.chunks():
        yield chunk, False
        if stop.is_set():
            return


def _inputs(sources: list[Source]) -> list[tuple[str, Source, Recording | None]]:
    """Each with a gateway name of its own."""
    if len(sources) > 1 and any(source.kind != "file" for source in sources):
        raise InputError("decode takes one live source at a time: `lzn serve` takes many")
    if sources[0].kind != "file":
        return [(sources[0].address.partition("://")[2] or "sdr", sources[0], None)]
    found = [(recording.name, source, recording) for source in sources for recording in open_recordings(source)]
    names = [name for name, _, _ in found]
    return [
        (name if names.count(name) == 1 else source.address, source, recording) for name, source, recording in found
    ]


def run(given: Namespace) -> None:
    radio, own = read_flags(given, RADIO), read_flags(given, _OWN)
    plan = make_plan(radio, detect_only=given.command == "detect")
    inputs = _inputs([make_source(address, radio, socket=own.get("socket", "sub")) for address in given.files])
    live = inputs[0][2] is None
    for _, source, recording in inputs:
        known = (
            recording.runs()
            if recording
            else [Run(source.rate_hz, source.center_hz)]
            if source.rate_hz and source.center_hz
            else []
        )
        placed = [plan.place(run) for run in known]
        if placed and plan.lenient and not plan.at_centre:
            log.info(f"{len(placed[0])} of the preset's {len(plan.channels)} channels lie in {source.address}")
    if live and (given.annotate or given.address):
        raise InputError("--annotate and --address need a recording: for live sources on Ray, use `lzn serve`")
    annotators = [
        Annotator(source, recording) if given.annotate and recording else None for _, source, recording in inputs
    ]
    with contextlib.ExitStack() as stack:
        deliver, tally, progress = _open_outputs(stack, own, bool(given.json), live), Tally(), Progress()
        engine: Callable[..., Engine] = functools.partial(Receiver, keep_excerpts="save_failed" in own)
        if "address" in own:
            from ..actors.spans import span_engine

            engine = stack.enter_context(span_engine(own["address"], own.get("workers"), "save_failed" in own))
        stop = stack.enter_context(gentle_stop())
        for (name, source, recording), annotator in zip(inputs, annotators, strict=True):
            station, began_s, done_s = Station(name, plan, engine), time.monotonic(), 0.0
            chunks = (
                _file_chunks(recording, stop) if recording else _live_chunks(name, source, own.get("idle_exit"), stop)
            )
            total_s = (
                recording.n_samples / recording.rate_hz
                if recording and recording.n_samples and recording.rate_hz
                else None
            )

            def take(batch: Batch, annotator: Annotator | None = annotator) -> None:
                if batch.receptions:
                    progress.clear()
                tally.add(batch)
                deliver(batch)
                if annotator:
                    annotator.receptions += batch.receptions

            for chunk, hurry in chunks:
                take(station.push(chunk, hurry) if chunk else Batch())
                done_s += chunk.duration_s if chunk else 0.0
                of_total = f" of {total_s:.0f} s ({done_s / total_s:.0%})" if total_s else " s"
                progress.show(
                    f"{name}: {done_s:.0f}{of_total}, {tally.frames} frames, "
                    f"{done_s / (time.monotonic() - began_s):.1f}× real time"
                )
            take(station.finish())
            progress.clear()
            if stop.is_set() and not live and source.address != "-":
                raise KeyboardInterrupt
            if annotator:
                annotator.write()
    for hint in tally.hints(None if live or given.files[0] == "-" else recording_arguments(given, given.files[0])):
        log.info(hint)


def _open_outputs(stack: contextlib.ExitStack, own: dict, as_json: bool, live: bool) -> Callable[[Batch], None]:
    store = failed = None
    if "out" in own:
        from ..sinks.store import Store

        store = stack.enter_context(contextlib.closing(Store(own["out"])))
    if "save_failed" in own:
        from ..sinks.sigmf_writer import FailedFrames

        failed = FailedFrames(own["save_failed"])
    destinations = replace(Destinations(as_json), **{key: own[key] for key in ("pcap", "udp", "mqtt") if key in own})
    outputs, merger = stack.enter_context(contextlib.closing(Outputs(destinations, live))), Merger()

    def deliver(batch: Batch) -> None:
        if store:
            # Recordings are read one after another, however long that takes, so their frames never grow old.
            changes = merger.add(batch.receptions, time.monotonic() if live else 0.0)
            store.write(changes.frames, changes.withdrawn, batch.gaps)
        outputs.write(batch.receptions)
        for gap in batch.gaps:
            log.warning(f"{gap.gateway}: a gap of {gap.duration_s:.2f} s ({gap.cause})")
        for miss in batch.misses if failed else ():
            failed.write(miss)  # type: ignore[union-attr]

    return deliver
