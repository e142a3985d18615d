"""`lzn gateway`."""

import contextlib
import signal
import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lzn.cli.console import Progress, log, log_times
from lzn.cli.options import Arguments, Given, Positional
from lzn.ingest.live.feed import Feed
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8, Format, get_format
from lzn.ingest.source import Source
from lzn.ingest.zeromq.send import MESSAGE_S, Link, Sender, in_channels, in_messages, paced
from lzn.pipeline.records import ChannelPlan, Chunk, InputError
from lzn.settings import values
from lzn.settings.radio import STREAM, TUNING, make_plan, make_source
from lzn.settings.setting import Setting, Settings

_BIND = "tcp://127.0.0.1:5555"
ARGUMENTS = Arguments(
    [Positional("source", "a recording, - for stdin, rtl_tcp://HOST:PORT, kraken://HOST or soapy:ARGS")],
    radio={**STREAM, **TUNING},
    own={
        "name": Setting(values.text, "this gateway's name (default: the host's)"),
        "bind": Setting(values.text, f"wait here for the server (default: {_BIND})"),
        "connect": Setting(values.text, "dial out to the server's [listen] address instead"),
        "socket": Setting(values.choice(pub="pub", push="push"), "pub or push, when binding (default: pub)"),
        "bits": Setting(
            values.choice(**{"8": CS8, "16": CS16, "32": CF32}),
            "8, 16 or 32 bits for each of I and Q (default: as the source has)",
        ),
        "speed": Setting(
            values.number(0, 1e6), "for a recording: times real time, or 0 for as fast as it is taken (default: 1)"
        ),
        "secret_key": Setting(values.text, "this gateway's .key_secret file"),
        "server_key": Setting(values.text, "the server's .key file, when dialling out"),
        "allowed_keys": Setting(values.text, "a folder of .key files that may connect, when binding"),
    },
)


def _link(own: Settings) -> Link:
    if "connect" in own and ("bind" in own or "allowed_keys" in own or own.get("socket") == "pub"):
        raise InputError("--connect dials out with a push socket: leave out --bind, --socket and --allowed-keys")
    if "connect" in own:
        return Link(own["connect"], "push", False, own.get("secret_key"), own.get("server_key"))
    if "server_key" in own:
        raise InputError("--server-key goes with --connect: when binding, give --allowed-keys")
    return Link(
        own.get("bind", _BIND),
        own.get("socket", "pub"),
        True,
        own.get("secret_key"),
        None,
        own.get("allowed_keys"),
    )


def _native_format(source: Source, plan: ChannelPlan) -> Format:
    """Also checks all that can be known of the source before it is read."""
    if source.kind == "file":
        recordings = open_recordings(source)
        runs, native = (
            [run for recording in recordings for run in recording.runs()],
            replace(recordings[0].format, antennas=1),
        )
    else:
        runs = source.known_runs()
        native = (
            CU8
            if source.kind == "rtl_tcp"
            else CS16
            if source.kind in ("soapy", "kraken")
            else get_format(source.format or "cf32")
        )
    for run in runs if not plan.at_centre else ():
        plan.place(run)
    return native


def _chunks(feed: Feed) -> Iterator[Chunk]:
    while not feed.ended:
        yield from feed.take(MESSAGE_S)


def run(given: Given) -> None:
    radio, own = given.radio, given.own
    source, plan, link = make_source(given.typed.source, radio), make_plan(radio), _link(own)
    native, name = _native_format(source, plan), own.get("name", socket.gethostname())
    as_it_is = plan.at_centre and native in (CF32, CS16, CS8, CU8) and own.get("bits", native).bits == native.bits
    sent_as = native if as_it_is else own.get("bits", CS16 if native.bits <= 16 or not plan.at_centre else CF32)
    recorded = source.kind == "file" and source.address != "-" and not Path(source.address).is_fifo()
    sender, finished = Sender(name, link, patient=source.kind == "file"), False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        log_times()
        log.info(f"{name}: {'waiting for the server on' if link.bind else 'dialling'} {link.address}")
        if source.kind == "file":
            sender.wait_for_receiver()
        with contextlib.closing(Feed(name, source)) as feed:
            chunks = in_messages(_chunks(feed))
            chunks = paced(chunks, own.get("speed", 1.0)) if own.get("speed", recorded) else chunks
            progress, began_s, chunk = Progress(), time.monotonic(), None
            for chunk in chunks if plan.at_centre else in_channels(chunks, plan):
                sender.send(chunk, sent_as, rescale=not as_it_is)
                elapsed_s = time.monotonic() - began_s
                progress.show(
                    f"{name}: {elapsed_s:.0f} s, {sender.sent_bytes * 8e-6 / elapsed_s:.2f} Mbit/s, "
                    f"{sender.dropped} messages dropped"
                )
            progress.clear()
        if chunk:
            sender.send(chunk.ending(), sent_as, rescale=False)
        finished = True
    except KeyboardInterrupt:
        pass
    finally:
        sender.close(flush=finished)
    log.info(f"{name}: sent {sender.sent_bytes / 1e6:.1f} MB as {sent_as.name}; {sender.dropped} messages dropped")
