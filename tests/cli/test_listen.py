"""Receptions as they come: `lzn.listen`, `lzn query --follow`, and `lzn scan` of a live source."""

import itertools
import json
import signal
import subprocess
import threading
import tracemalloc

import numpy as np
import pytest

import lzn
from lzn.sinks.parquet.store import Store
from tests.helpers import LZN, beacons, on_air, payloads, reception, uplink
from tests.ingest.test_live import pushing
from tests.stored import Clock

FRAMES = beacons(3)
SAMPLES = on_air(FRAMES, duration_s=0.5)


def test_an_iterable_gives_what_decode_does_though_its_buffer_is_reused():
    def arrays(buffer):
        for part in SAMPLES.reshape(-1, len(buffer)):
            buffer[:] = part
            yield buffer

    heard = list(lzn.listen(arrays(np.empty(1000, np.complex64)), "250k", start="2026-01-01"))
    assert (
        heard == lzn.decode(SAMPLES, 250e3, start="2026-01-01") == list(lzn.listen(SAMPLES, 250e3, start="2026-01-01"))
    )
    assert [one.text for one in heard] == ["frame 0", "frame 1", "frame 2"]


def test_an_endless_source_takes_bounded_memory():
    heard, sizes = lzn.listen(itertools.repeat(SAMPLES), 250e3, sf=7), []
    tracemalloc.start()
    for _ in range(3):
        assert len(list(itertools.islice(heard, 90))) == 90
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] < sizes[0] + 2 * SAMPLES.nbytes  # while sixty times that went in


def test_a_socket_and_a_file(tmp_path):
    on_air(beacons(1, label=uplink(0x26011BDA, 3))).tofile(tmp_path / "a.cf32")
    (one,) = lzn.listen(tmp_path / "a.cf32", 250e3)
    assert (one.protocol, one.device, one.fcnt, one.message_type) == ("lorawan", "26011bda", 3, "unconfirmed_up")
    with pushing() as (sender, address):
        threading.Thread(target=sender.send, args=(SAMPLES,)).start()
        heard = lzn.listen(address, 250e3, format="cf32", socket="pull")
        assert payloads(itertools.islice(heard, 3)) == payloads(FRAMES)
        heard.close()


def test_bad_input_is_refused_at_the_call():
    for source, flags, words in ((iter([]), {}, "rate"), ("none.cf32", {}, "exist"), (SAMPLES, {"sfs": 7}, "'sf'")):
        with pytest.raises(lzn.InputError, match=words):
            lzn.listen(source, **flags)
    with pytest.raises(lzn.InputError, match="complex"):
        next(lzn.listen([np.zeros(9)], 250e3))


def test_scan_of_a_live_source(cli):
    with pushing() as (sender, address):
        threading.Thread(target=sender.send, args=(SAMPLES,)).start()
        flags = "--format cf32 --rate 250k --center 868.1M --socket pull"
        result = cli("scan", address, *flags.split(), "--seconds", "0.5")
    assert f"lzn decode {address} {flags} --bw 125k --channel 868.1M --sf 7 --sync-word 0x34" in result.out


def test_follow_lists_each_wanted_frame_once(tmp_path):
    store = Store(str(tmp_path), clock=Clock())

    def write(k, *gateways):
        store.write(reception(one, k, b"text %d" % k) for one in gateways)
        if k % 2 == 0:
            store.flush()

    for k in range(3):
        write(k, "a")
    command = [*LZN, "query", tmp_path, "--follow", "--limit", "2", "--gateway", "a", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        texts = (json.loads(line)["text"] for line in process.stdout)
        assert [next(texts), next(texts)] == ["text 1", "text 2"]
        for k, *gateways in ((0, "b"), (3, "b"), (4, "a"), (90_000, "a")):  # the last is on another day
            write(k, *gateways)
        assert [next(texts), next(texts)] == ["text 4", "text 90000"]
        store.close()
        process.send_signal(signal.SIGINT)
        assert not list(texts) and process.wait() == 0
