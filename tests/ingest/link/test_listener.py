"""The listener and gateways on real sockets, without Ray."""

import contextlib
import math
import socket
import struct
import threading
import time
from pathlib import Path

import pytest
import zmq

from lzn.gateway.setup import Follower
from lzn.gateway.station import Sending, Station
from lzn.ingest.link import messages as m
from lzn.ingest.link.codec import encode
from lzn.ingest.link.dialler import Dialler
from lzn.ingest.link.invitation import Invitation, read_invitation
from lzn.ingest.link.listener import Listener
from lzn.ingest.link.listening import Listening
from lzn.ingest.link.spool import Spool
from lzn.ingest.link.uplink import Uplink
from lzn.ingest.live.reader import log
from lzn.pipeline.records import InputError
from lzn.settings.radio import RADIO
from lzn.settings.setting import check
from tests.helpers import free_address, until
from tests.ingest.link.ends import BEAT, planner
from tests.service import toml


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(log, "warning", (lines := []).append)
    return lambda words: [line for line in lines if words in str(line)]


@pytest.fixture
def stack():
    with contextlib.ExitStack() as one:
        yield one


def listen(stack, layers=(), **listening):
    listening = Listening(**{"address": free_address()} | listening)
    listener = stack.enter_context(contextlib.closing(Listener(listening, {"dialled"}, planner)))
    listener.plan_for, listener.address = lambda _: (m.Plan(list(layers), True), None), listening.address
    return listener


def dial(stack, folder, name, address, keys=None):
    spool = stack.enter_context(contextlib.closing(Spool(folder, 1 << 20)))
    uplink = Uplink(m.Hello(name, 0, 0, "1", "frames", False, 0), spool, math.inf, lambda: BEAT, time.time_ns())
    uplink.dialler = stack.enter_context(contextlib.closing(Dialler(name, address, keys, uplink)))
    return uplink


def test_a_name_and_a_slot_are_held_only_while_their_gateway_is_there(stack, said, tmp_path):
    listener = listen(stack, max_gateways=1)
    with contextlib.ExitStack() as first:
        holder = dial(first, tmp_path / "1", "pi", listener.address)
        until(lambda: holder.is_up)
        names = {"pi": "'pi' is taken", "other": "raise max_gateways", "dialled": "'dialled' is taken"}
        later = {name: dial(stack, tmp_path / name, name, listener.address) for name in names}
        until(lambda: all(len(said(words)) == 2 for words in names.values()), "both ends say why")
        assert not any(uplink.is_up for uplink in later.values())
    until(lambda: later["pi"].is_up or later["other"].is_up)


def test_a_key_counts_once_it_is_invited_and_until_it_is_removed(stack, said, cli, tmp_path):
    table = {"address": free_address(), "secret_key": "server.key_secret", "allowed_keys": "allowed"}
    Path("serve.toml").write_text(toml(output={"path": "store"}, listen=table))
    assert cli("invite", "serve.toml", "roof").out == "roof.invite\n" and not Path("roof.invite").stat().st_mode & 0o77
    cli("invite", "serve.toml", "roof").refused("exists")
    cli("invite", "serve.toml", "mast", "--address", "tcp://*:5600").refused("--address")
    cli("gateway", "-", "--format", "cu8", "--invite", "serve.toml").refused("no invitation")
    assert cli("serve", "serve.toml", "--check").code == 0
    key, invitation = Path("allowed/roof.key"), read_invitation("roof.invite")
    key.rename("later.key")
    listener = listen(stack, **table)
    uplink = dial(stack, tmp_path / "spool", "impostor", invitation.address, invitation.keys)
    until(lambda: listener.refused > 1, "it keeps trying")
    Path("later.key").rename(key)
    until(lambda: uplink.is_up)
    assert list(listener.callers) == ["roof"]
    key.unlink()
    listener.reload(set())
    until(lambda: not uplink.is_up and not listener.callers["roof"].is_up)


def test_an_old_gateway_is_named_and_a_flood_harms_no_other(stack, said, tmp_path):
    listener, context = listen(stack), stack.enter_context(zmq.Context())
    old, flooder = (stack.enter_context(context.socket(kind)) for kind in (zmq.PUSH, zmq.DEALER))
    for one in (old, flooder):
        one.linger = 0
        one.connect(listener.address)
    flooder.send(encode(m.Hello("flood", 1, 1, "1", "frames", False, 0)))
    uplink = dial(stack, tmp_path, "calm", listener.address)
    for count in range(20_000):
        flooder.send(encode(BEAT) if count % 2 else b"rubbish")
    until(lambda: uplink.is_up and listener.callers["calm"].beat)
    # If the old gateway hangs up first, the service cannot tell what it was until it dials again.
    until(lambda: old.connect(listener.address) and said("upgrade any gateway"))
    assert not listener.callers["flood"].is_up and listener.refused > 1000 and listener.error is None


def test_a_plan_tunes_the_radio_and_the_gateways_own_flags_outrank_it(stack, said, tmp_path):
    commands, radio = [], stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def serve():
        with contextlib.suppress(OSError):
            while link := radio.accept()[0]:
                with contextlib.suppress(OSError), link:
                    link.sendall(b"RTL0" + bytes(8))
                    commands.append(dict(struct.iter_unpack(">BI", link.recv(20, socket.MSG_WAITALL))))
                    while not link.sendall(bytes([127]) * 25_000):
                        time.sleep(0.05)

    def plan(**layer):
        with listener.lock:
            listener.callers["pi"].tell(m.Plan([layer], True))

    threading.Thread(target=serve, daemon=True).start()
    listener, stop = listen(stack, [{"center": "868.1M", "rate": "250k", "gain": 10}]), threading.Event()
    follower = Follower(f"rtl_tcp://127.0.0.1:{radio.getsockname()[1]}", check({"gain": "20"}, RADIO), {"gain": "20"})
    spool = stack.enter_context(contextlib.closing(Spool(tmp_path, 1 << 26)))
    station = Station(Invitation("pi", listener.address, None), follower, Sending(), spool, stop)
    (running := threading.Thread(target=station.run)).start()
    stack.callback(running.join)
    stack.callback(stop.set)
    until(lambda: commands and listener.callers["pi"].lanes[m.LIVE].samples)
    plan(center="869.5M", rate="250k", gain=10)
    until(lambda: len(commands) == 2)
    assert [(one[1], one[4]) for one in commands] == [(868_100_000, 200), (869_500_000, 200)]
    plan(center="869.5M", rate="500k")
    until(lambda: len(said("cannot follow the plan: an RTL-SDR")) == 2, "both ends say it")
    assert len(commands) == 2


def test_a_plan_that_a_recording_does_not_fit_is_a_problem(tmp_path):
    (path := tmp_path / "a.cf32").write_bytes(bytes(800))

    def follow(own, **plan):
        return Follower(str(path), check(own, RADIO), own).follow([plan])

    own = {"rate": "1M", "center": "868.3M"}
    assert follow({}, **own).source.center_hz == 868.3e6 and follow(own, channel="868.1M").problem is None
    assert "matches none" in follow(own | {"channel": "868.5M"}, channel="868.1M").problem
    with pytest.raises(InputError, match="outside"):
        follow(own, channel="870M")
    with pytest.raises(InputError, match="unknown key 'format'"):
        follow(own, format="cu8")


def test_a_goodbye_arrives_though_the_service_is_busy_and_has_things_to_say(stack, tmp_path):
    listener = listen(stack)
    uplink = dial(stack, tmp_path, "pi", listener.address)
    until(lambda: uplink.is_up)
    with listener.lock:
        with uplink.dialler.lock:
            uplink.say_bye(True, time.time_ns())
        (closing := threading.Thread(target=uplink.dialler.close)).start()
        closing.join(0.5)
        listener.callers["pi"].tell(m.Wishes(clues=True))
        listener._flush(listener.callers["pi"])
    closing.join()
    until(lambda: listener.callers["pi"].bye)
    assert listener.callers["pi"].bye.ended and not uplink.is_leaving
