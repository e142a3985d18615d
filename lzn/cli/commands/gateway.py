"""`lzn gateway`."""

import contextlib
import hashlib
import itertools
import math
import signal
import socket
import time
from pathlib import Path

from lzn.cli.console import Progress, gentle_stop, log, log_times
from lzn.cli.options import Arguments, Given, Positional
from lzn.gateway.samples import PlainSamples
from lzn.gateway.setup import Follower, Setup
from lzn.ingest.link.invitation import Invitation, read_invitation
from lzn.ingest.link.spool import Spool, SpoolTakenError
from lzn.ingest.live.feed import Feed
from lzn.ingest.live.wall_clock import hold_steady
from lzn.ingest.sample_formats import CF32, CS8, CS16
from lzn.ingest.source import Source
from lzn.ingest.zeromq.curve import client_keys
from lzn.ingest.zeromq.receive import check_address
from lzn.ingest.zeromq.send import Binding, Sender, paced, pieces
from lzn.ingest.zeromq.wire_format import check_name
from lzn.pipeline.records import InputError
from lzn.settings import values
from lzn.settings.radio import RADIO, STREAM, TUNING
from lzn.settings.setting import Setting, Settings
from lzn.sinks.state import state_folder

_BIND = "tcp://127.0.0.1:5555"
_UPLINK = "200k"
_SPOOL_MIB = 512
ARGUMENTS = Arguments(
    [Positional("source", "a recording, - for stdin, rtl_tcp://HOST:PORT, kraken://HOST or soapy:ARGS")],
    radio={name: setting for name, setting in RADIO.items() if name != "position"},
    own={
        "invite": Setting(values.text, "dial the service as this file from `lzn invite` says"),
        "connect": Setting(values.text, "dial the service's [listen] address"),
        "send": Setting(
            values.choice(samples="samples", frames="frames"), "samples, or frames to decode here", "samples"
        ),
        "uplink": Setting(values.number(1e4, 1e10), f"with --send frames: the most bits a second (default: {_UPLINK})"),
        "spool": Setting(values.path, "keep here what the service has not yet stored (default: in ~/.local/state/lzn)"),
        "spool_mib": Setting(values.whole(1, 1 << 24), f"the most that it keeps there (default: {_SPOOL_MIB})"),
        "name": Setting(values.text, "this gateway's name (default: the host's)"),
        "bind": Setting(values.text, f"do not dial, but wait here for the service (default: {_BIND})"),
        "socket": Setting(values.choice(pub="pub", push="push"), "pub or push, when binding (default: pub)"),
        "bits": Setting(
            values.choice(**{"8": CS8, "16": CS16, "32": CF32}),
            "plain samples of 8, 16 or 32 bits (default: packed when dialling, and else as the source has)",
        ),
        "speed": Setting(
            values.number(0, 1e6), "for a recording: times real time, or 0 for as fast as it is taken (default: 1)"
        ),
        "secret_key": Setting(values.text, "this gateway's .key_secret file"),
        "server_key": Setting(values.text, "the server's .key file, when dialling out"),
        "allowed_keys": Setting(values.text, "a folder of .key files that may connect, when binding"),
    },
)


def _flags(names: set[str]) -> str:
    return " and ".join(f"--{name.replace('_', '-')}" for name in sorted(names))


def _check_flags(own: Settings, radio: Settings) -> None:
    dials = bool(own.keys() & {"connect", "invite"})
    decodes = own["send"] == "frames"
    if dials and (own.keys() & {"bind", "allowed_keys"} or own.get("socket") == "pub"):
        raise InputError("--connect and --invite dial out: leave out --bind, --socket and --allowed-keys")
    if "invite" in own and (told := own.keys() & {"name", "secret_key", "server_key"}):
        raise InputError(f"the invitation has this gateway's name and keys: leave out {_flags(told)}")
    if not dials and "server_key" in own:
        raise InputError("--server-key goes with --connect: when binding, give --allowed-keys")
    needy = (
        (own.keys() & {"spool", "spool_mib"})
        | (radio.keys() - STREAM.keys() - TUNING.keys())
        | ({"send"} if decodes else set())
    )
    if not dials and needy:
        raise InputError(f"only a gateway that dials in takes {_flags(needy)}: give --invite or --connect")
    if "bits" in own if decodes else "uplink" in own:
        raise InputError("--bits goes with --send samples, and --uplink with --send frames: leave one out")


def _open_spool(own: Settings, invitation: Invitation) -> Spool:
    """By default each name has its own for each service, and a second gateway of that name takes the next."""
    limit_bytes = own.get("spool_mib", _SPOOL_MIB) << 20
    if "spool" in own:
        return Spool(Path(own["spool"]), limit_bytes)
    label = hashlib.sha256(f"{invitation.name} {invitation.address}".encode()).hexdigest()[:16]
    for number in itertools.count(1):
        with contextlib.suppress(SpoolTakenError):
            return Spool(state_folder() / f"spool-{label}-{number}", limit_bytes)
    raise AssertionError


def _dial(name: str, follower: Follower, own: Settings, speed: float) -> None:
    from lzn.gateway.station import Sending, Station

    invitation = Invitation(name, "", client_keys(own.get("secret_key"), own.get("server_key")))
    invitation = read_invitation(own["invite"]) if "invite" in own else invitation
    invitation = invitation._replace(address=own.get("connect", invitation.address))
    check_address(Source(invitation.address))
    uplink = own.get("uplink", values.number()(_UPLINK)) if own["send"] == "frames" else math.inf
    if own["send"] == "frames":
        from lzn.pipeline.receiver.compile_ahead import compile_ahead
        from lzn.pipeline.receiver.precompile import warm_up

        compile_ahead()
        warm_up()
    log_times()
    log.info(f"{invitation.name}: dialling {invitation.address}")
    with contextlib.ExitStack() as stack:
        hold_steady(True)
        stack.callback(hold_steady, False)
        spool = stack.enter_context(contextlib.closing(_open_spool(own, invitation)))
        sending = Sending(own["send"], own.get("bits"), uplink, speed)
        station = Station(invitation, follower, sending, spool, stack.enter_context(gentle_stop()))
        progress = Progress(every_s=600)
        began_s = time.monotonic()

        def show() -> None:
            elapsed_s = time.monotonic() - began_s
            state = "connected" if station.uplink.is_up else "dialling"
            rate = f"{station.uplink.sent_bytes * 8e-3 / elapsed_s:.1f} kbit/s"
            progress.show(f"{invitation.name}: {state}, {rate}, {spool.size_bytes / 1e6:.1f} MB not yet stored")

        station.run(show)
        progress.clear()
        kept = f"; {spool.size_bytes / 1e6:.1f} MB wait in the spool" * bool(spool.size_bytes)
        log.info(f"{invitation.name}: sent {station.uplink.sent_bytes / 1e6:.1f} MB{kept}")


def _wait_to_be_dialled(name: str, setup: Setup, own: Settings, speed: float) -> None:
    binding = Binding(own.get("bind", _BIND), own.get("socket", "pub"), own.get("secret_key"), own.get("allowed_keys"))
    samples = PlainSamples(name, setup, own.get("bits"))
    finished = False
    sender = Sender(name, binding, setup.source.kind == "file", samples.packer)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        log_times()
        log.info(f"{name}: waiting for the server on {binding.address}")
        if setup.source.kind == "file":
            sender.wait_for_receiver()
        with contextlib.closing(Feed(name, setup.source)) as feed:
            progress = Progress()
            began_s = time.monotonic()
            chunk = None
            for chunk in filter(None, paced(pieces(feed), speed) if speed else pieces(feed)):
                for one in samples.cut(chunk):
                    sender.send(one)
                elapsed_s = time.monotonic() - began_s
                progress.show(
                    f"{name}: {elapsed_s:.0f} s, {sender.sent_bytes * 8e-6 / elapsed_s:.2f} Mbit/s, "
                    f"{sender.dropped} messages dropped"
                )
            progress.clear()
        for one in samples.cut(chunk.ending()) if chunk else ():
            sender.send(one)
        finished = True
    except KeyboardInterrupt:
        pass
    finally:
        sender.close(flush=finished)
    log.info(
        f"{name}: sent {sender.sent_bytes / 1e6:.1f} MB as {samples.format.name}; {sender.dropped} messages dropped"
    )


def run(given: Given) -> None:
    radio = given.radio
    own = given.own
    _check_flags(own, radio)
    follower = Follower(given.typed.source, radio, {key: getattr(given.typed, key) for key in radio})
    name = check_name(own.get("name", socket.gethostname()))
    speed = own.get("speed", float(follower.is_recording))
    if own.keys() & {"connect", "invite"}:
        _dial(name, follower, own, speed)
    else:
        _wait_to_be_dialled(name, follower.follow([]), own, speed)
