"""`lzn gateway`."""

import contextlib
import signal
import socket
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from lzn.cli.console import Progress, log
from lzn.cli.options import read_flags
from lzn.ingest.live.feed import Feed
from lzn.ingest.recordings.open import open_recordings
from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8, Format, get_format
from lzn.ingest.source import Source
from lzn.ingest.zeromq.send import MESSAGE_S, Link, Uplink, in_channels, in_messages, paced
from lzn.pipeline.records import ChannelPlan, Chunk, InputError
from lzn.settings import values
from lzn.settings.radio import RADIO, Settings, make_plan, make_source

_OWN = {
    "socket": values.choice(pub="pub", push="push"),
    "bits": values.choice(**{"8": CS8, "16": CS16, "32": CF32}),
    "speed": values.number(0, 1e6),
    **dict.fromkeys(("name", "bind", "connect", "secret_key", "server_key", "allowed_keys"), values.text),
}


def _link(own: Settings) -> Link:
    if "connect" in own and ("bind" in own or "allowed_keys" in own or own.get("socket") == "pub"):
        raise InputError("--connect dials out with a push socket: leave out --bind, --socket and --allowed-keys")
    if "connect" in own:
        return Link(own["connect"], "push", False, own.get("secret_key"), own.get("server_key"))
    if "server_key" in own:
        raise InputError("--server-key goes with --connect: when binding, give --allowed-keys")
    return Link(
        own.get("bind", "tcp://127.0.0.1:5555"),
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
        runs, native = [run for recording in recordings for run in recording.runs()], recordings[0].format
    else:
        runs = source.known_runs()
        native = (
            CU8 if source.kind == "rtl_tcp" else CS16 if source.kind == "soapy" else get_format(source.format or "cf32")
        )
    for run in runs if not plan.at_centre else ():
        plan.place(run)
    return native


def _chunks(feed: Feed) -> Iterator[Chunk]:
    while not feed.ended:
        yield from feed.take(MESSAGE_S)


def run(given: Namespace) -> None:
    radio, own = read_flags(given, RADIO), read_flags(given, _OWN)
    source, plan, link = make_source(given.source, radio), make_plan(radio), _link(own)
    native, name = _native_format(source, plan), own.get("name", socket.gethostname())
    as_it_is = plan.at_centre and native in (CF32, CS16, CS8, CU8) and own.get("bits", native).bits == native.bits
    sent_as = native if as_it_is else own.get("bits", CS16 if native.bits <= 16 or not plan.at_centre else CF32)
    recorded = source.kind == "file" and source.address != "-" and not Path(source.address).is_fifo()
    uplink, finished = Uplink(name, link, patient=source.kind == "file"), False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        log.info(f"{name}: {'waiting for the server on' if link.bind else 'dialling'} {link.address}")
        if source.kind == "file":
            uplink.wait_for_receiver()
        with contextlib.closing(Feed(name, source)) as feed:
            chunks = in_messages(_chunks(feed))
            chunks = paced(chunks, own.get("speed", 1.0)) if own.get("speed", recorded) else chunks
            progress, began_s, chunk = Progress(), time.monotonic(), None
            for chunk in chunks if plan.at_centre else in_channels(chunks, plan):
                uplink.send(chunk, sent_as, rescale=not as_it_is)
                elapsed_s = time.monotonic() - began_s
                progress.show(
                    f"{name}: {elapsed_s:.0f} s, {uplink.sent_bytes * 8e-6 / elapsed_s:.2f} Mbit/s, "
                    f"{uplink.dropped} messages dropped"
                )
            progress.clear()
        if chunk:
            uplink.send(chunk.ending(), sent_as, rescale=False)
        finished = True
    except KeyboardInterrupt:
        pass
    finally:
        uplink.close(flush=finished)
    log.info(f"{name}: sent {uplink.sent_bytes / 1e6:.1f} MB as {sent_as.name}")
