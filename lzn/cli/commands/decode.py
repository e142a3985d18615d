"""`lzn decode`."""

import contextlib
import functools
import itertools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from lzn.cli.advice import Tally
from lzn.cli.console import Progress, gentle_stop, log, log_times, migration_progress
from lzn.cli.inputs import Batches, Input, alone, can_cooperate, open_inputs, together
from lzn.cli.options import SOURCES, Arguments, Given, Positional
from lzn.cli.streams import Streams
from lzn.pipeline.receiver.compile_ahead import usable_cores
from lzn.pipeline.receiver.engine import MakeEngine
from lzn.pipeline.receiver.gateway_stream import GatewayStream
from lzn.pipeline.receiver.local import Receiver
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import ChannelPlan, InputError
from lzn.settings import values
from lzn.settings.common import EUI, IDLE_EXIT, JSON, KEYS, LIVE_OUTPUTS, NAME, SOCKET, TILES, WEB, WORKERS
from lzn.settings.radio import RADIO, make_plan, make_site, make_source
from lzn.settings.setting import Setting, Settings
from lzn.sinks.delivery import Delivery, Wanted
from lzn.sinks.live.fan_out import Destinations
from lzn.sinks.payloads.keys import Keys

ARGUMENTS = Arguments(
    [Positional("files", SOURCES, "+")],
    radio=RADIO,
    own={
        "json": JSON,
        "keys": KEYS,
        "web": WEB,
        "tiles": TILES,
        "annotate": Setting(values.flag, "write SigMF annotations beside each recording"),
        "address": Setting(values.text, "shard recordings over Ray: local, or a cluster's address"),
        "workers": WORKERS,
        "apart": Setting(values.flag, "decode each recording by itself, with no help from the others"),
        "name": NAME,
        "eui": EUI,
        "socket": SOCKET,
        "idle_exit": IDLE_EXIT,
        "out": Setting(values.text, "also store frames as Parquet in this folder or s3:// prefix"),
        **LIVE_OUTPUTS,
        "save_failed": Setting(values.text, "keep the samples around failed frames in this folder, as SigMF"),
    },
)
_TEMPORARY_DAYS = 2  # that a live page keeps without --out
_MOST_THREADS = 4  # by default: more would only wait for Python's lock


def _with_progress(batches: Batches, total_s: float) -> Batches:
    progress = Progress()
    began_s = time.monotonic()
    done_s = 0.0
    for name, chunk, batch in batches:
        if batch:
            progress.clear()
        yield name, chunk, batch
        done_s += chunk.duration_s if chunk else 0.0
        speed = done_s / (time.monotonic() - began_s)
        share = f" ({done_s / total_s:.0%})" if total_s else ""
        progress.show(f"{name}: {done_s:.0f} s{share}, {speed:.1f}× real time")
    progress.clear()


def _receive(
    inputs: list[Input], plan: ChannelPlan, own: Settings, delivery: Delivery, streams: Streams
) -> tuple[Tally, bool]:
    """Decode the inputs. Return the tally, and whether the user asked it to stop."""
    with contextlib.ExitStack() as stack:
        engine = _open_engine(stack, own, inputs[0].recording is None)
        tally = Tally()
        stop = stack.enter_context(gentle_stop())
        failed = None
        if "save_failed" in own:
            from lzn.sinks.sigmf import FailedFrames

            failed = FailedFrames(own["save_failed"])
        if "apart" not in own and can_cooperate(inputs, plan):
            log.info(
                f"combining {len(inputs)} recordings as gateways that heard the same air; "
                "if they are independent trials, give --apart"
            )
            batches = together(inputs, plan, engine, stop)
        else:
            each = (alone(one, GatewayStream(one.name, plan, engine), own.get("idle_exit"), stop) for one in inputs)
            batches = itertools.chain.from_iterable(each)
        for name, chunk, batch in _with_progress(batches, sum(one.duration_s or 0 for one in inputs)):
            tally.add(batch)
            delivery.take(batch)
            streams.take(name, chunk, batch)
            if inputs[0].duration_s is None:
                delivery.note((), streams.online())
            if failed:
                for failure in batch.failures:
                    failed.write(failure)
    if stop.is_set() and any(one.duration_s is not None for one in inputs):
        raise KeyboardInterrupt
    for annotator in filter(None, (one.annotator for one in inputs)):
        annotator.write()
    return tally, stop.is_set()


def _wanted(own: Settings, plan: ChannelPlan) -> Wanted:
    euis = {own["name"]: own["eui"]} if "eui" in own else {}
    outputs = {k: own[k] for k in LIVE_OUTPUTS if k in own}
    destinations = Destinations("json" in own, euis=euis, plans={"": plan}, **outputs)
    return Wanted(destinations, own.get("out"), keys=own.get("keys", Keys()))


def run(given: Given) -> None:
    radio = given.radio
    own = given.own
    files = given.typed.files
    plan = make_plan(radio, detect_only=given.typed.command == "detect")
    inputs = open_inputs([make_source(one, radio, socket=own["socket"]) for one in files], plan, "annotate" in own)
    if own.keys() & {"name", "eui"}:
        own.setdefault("name", inputs[0].name if len(inputs) == 1 else own.get("eui"))
        for one in inputs:
            one.name = own["name"]
    if "udp" in own and any(run.center_hz is None for one in inputs if one.recording for run in one.recording.runs()):
        raise InputError("a network server needs each uplink's frequency: give --center, or leave out --udp")
    live = inputs[0].recording is None
    if live and "address" in own:
        raise InputError("--address needs a recording: for live sources on Ray, use `lzn serve`")
    if "position" in radio and len({one.name for one in inputs}) > 1:
        raise InputError(
            "--position is for one gateway: give --name, or put each recording's place in its SigMF metadata"
        )
    sites = {
        one.name: site for one in inputs if (site := make_site(radio, one.recording.site if one.recording else None))
    }
    with contextlib.ExitStack() as stack:
        live_state = None
        wanted = _wanted(own, plan)
        piped = not live and inputs[0].duration_s is None
        if "web" in own:
            from lzn.cli.page import open_page

            if not wanted.store:  # the page shows a store, so it gets one that lasts as long as it does
                folder = stack.enter_context(
                    tempfile.TemporaryDirectory(prefix="lzn-page-", ignore_cleanup_errors=True)
                )
                is_endless = (live or piped) and "start" not in radio
                wanted = replace(wanted, store=folder, keep_days=_TEMPORARY_DAYS if is_endless else None)
            live_state = stack.enter_context(open_page(own["web"], own.get("tiles")))
        delivery = Delivery(wanted, live_state, live=live, piped=piped, progress=migration_progress())
        with contextlib.closing(delivery):
            delivery.place(sites)
            if live:
                log_times()
            tally, stopped = _receive(inputs, plan, own, delivery, Streams(live_state, live or piped))
        for line in tally.advice(given.source_arguments(files[0])):
            log.info(line)
        if live_state and not (stopped or live):
            live_state.phase = "ended"
            for one in inputs:
                live_state.note(one.name, "ended")
            with gentle_stop() as stop:
                log.info("all is decoded; the page stays until Ctrl-C")
                stop.wait(own.get("idle_exit"))


def _open_engine(stack: contextlib.ExitStack, own: Settings, live: bool) -> MakeEngine:
    if "address" in own:
        from lzn.cluster.recordings import cluster_engine

        return stack.enter_context(cluster_engine(own["address"], own.get("workers"), "save_failed" in own))
    if live:
        warm_up()
    count = own.get("workers", min(usable_cores(), _MOST_THREADS))
    threads = stack.enter_context(ThreadPoolExecutor(count)) if count > 1 else None
    return functools.partial(Receiver, keep_excerpts="save_failed" in own, threads=threads)
