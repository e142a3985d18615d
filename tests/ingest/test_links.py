"""The two ends of a gateway's link, without Ray."""

import contextlib
import itertools
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zmq

from lzn.ingest.live.feed import Feed
from lzn.ingest.sample_formats import CS16
from lzn.ingest.zeromq import wire_format as wire
from lzn.ingest.zeromq.curve import make_keys
from lzn.ingest.zeromq.listener import Listener, Listening
from lzn.ingest.zeromq.send import Link, Sender
from lzn.pipeline.records import Chunk, InputError, Run
from tests.helpers import free_address, until

CHUNK = Chunk(Run(250e3), 0, np.ones(100, np.complex64), 0)


def messages(sender):
    """Each step sends one."""
    for position in itertools.count(0, 100):
        sender.send(replace(CHUNK, position=position), CS16, rescale=False)
        yield position + 100


def test_the_first_caller_keeps_a_name_and_both_ends_are_told(monkeypatch):
    said, address = [], free_address()
    monkeypatch.setattr("lzn.ingest.live.reader.log.warning", said.append)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(contextlib.closing(Listener(Listening(address), set())))
        first, second = (Sender("pi", Link(address, "push", bind=False), patient=True) for _ in range(2))
        stack.callback(second.close, flush=False)
        ours, theirs, chunks = messages(first), messages(second), []
        next(ours)
        feed = stack.enter_context(contextlib.closing(Feed(*listener.arrivals.get(timeout=60))))
        with pytest.raises(InputError, match="'pi' is taken"):
            until(lambda: not (next(ours) and next(theirs)))
        sent = next(ours)
        until(lambda: chunks.extend(feed.take(0.02)) or sum(len(chunk.samples) for chunk in chunks) >= sent)
        assert len({chunk.run for chunk in chunks}) == 1 and chunks[-1].stop == sent
        assert listener.refused and "'pi' is taken" in said[0]
        first.close(flush=True)
        theirs = messages(third := Sender("pi", Link(address, "push", bind=False), patient=False))
        stack.callback(third.close, flush=False)
        until(lambda: next(theirs) and feed.take(0.02), "the name is free once its holder has gone", 8)


def test_a_key_that_is_removed_is_cut_off_at_a_reload(tmp_path):
    (server, server_secret), (own, own_secret) = (make_keys(name, tmp_path) for name in ("server", "roof"))
    (allowed := tmp_path / "allowed").mkdir()
    key, address = Path(shutil.copy(own, allowed)), free_address()
    with contextlib.closing(Listener(Listening(address, server_secret, str(allowed)), set())) as listener:
        sent = messages(sender := Sender("x", Link(address, "push", False, own_secret, server), patient=False))
        until(lambda: next(sent) and not listener.arrivals.empty())
        key.unlink()
        assert not listener.refused
        listener.reload(set())
        until(lambda: next(sent) and listener._authenticator.refused, "it dials again, and is refused")
        sender.close(flush=False)


def test_what_a_slow_subscriber_misses_is_counted():
    address, chunk = free_address(), replace(CHUNK, samples=np.ones(20_000, np.complex64))
    sender = Sender("g", Link(address), patient=False)
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvhwm, subscriber.linger, count = 1, 0, 0
        subscriber.subscribe("")
        subscriber.connect(address)
        sender.wait_for_receiver()
        for _ in range(2000):
            sender.send(chunk, CS16, rescale=False)
        time.sleep(0.1)
        while count + sender.dropped < 2000 and subscriber.poll(5000):
            count += wire.sender(memoryview(subscriber.recv())) == "g"
        assert sender.dropped > 1000 and count + sender.dropped == 2000 and not subscriber.poll(100)
    sender.close(flush=False)
