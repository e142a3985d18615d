"""Live sources on real sockets, without Ray."""

import collections
import contextlib
import itertools
import json
import socket
import struct
import subprocess
import sys
import threading
import time
import types
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from lzn.ingest.live import feed as feed_module
from lzn.ingest.live import pump
from lzn.ingest.live.arrival_clock import ArrivalClock
from lzn.ingest.live.feed import Feed
from lzn.ingest.live.pipe_times import PipeTimes
from lzn.ingest.live.raw_stream import BareStream
from lzn.ingest.sample_formats import CF32, CS8, CS16, CU8
from lzn.ingest.source import Source
from lzn.ingest.zeromq import receive as zeromq
from lzn.ingest.zeromq import wire_format as wire
from lzn.ingest.zeromq.gnuradio_tags import Tagged, read_tags
from lzn.pipeline.records import Chunk, InputError, Run
from tests.helpers import LZN, beacons, free_address, on_air, payloads, until

FRAMES = beacons(3)
SAMPLES = on_air(FRAMES)
CHUNK = Chunk(Run(250e3, 868.1e6, 7), 1000, SAMPLES[:500], 1_800_000_000 * 10**9)


@contextlib.contextmanager
def pushing(kind=zmq.PUSH):
    with zmq.Context() as context, context.socket(kind) as sender:
        sender.linger, sender.sndtimeo = 0, 60_000
        yield sender, f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"


def take(feed, count):
    chunks = []
    until(lambda: chunks.extend(feed.take(0.02)) or sum(len(chunk.samples) for chunk in chunks) >= count)
    return chunks


@given(st.lists(st.integers(0, 3000), min_size=1, max_size=30), st.sampled_from([CF32, CS16, CU8]))
def test_bare_messages_may_be_cut_anywhere(cuts, sample_format):
    raw, stream = sample_format.encode(SAMPLES[:1500]), BareStream(Source("", sample_format.name, 250e3, socket="pull"))
    edges = [0, *sorted(cuts), len(raw)]
    chunks = [chunk for a, b in itertools.pairwise(edges) if (chunk := stream.take(memoryview(raw[a:b])))]
    assert np.array_equal(np.concatenate([chunk.samples for chunk in chunks]), sample_format.decode(raw))
    assert chunks[-1].stop == 1500


def test_a_truncated_bare_message_does_not_spoil_the_stream_for_good():
    stream, raw = BareStream(Source("", "cf32", 250e3)), memoryview(SAMPLES[:100].tobytes())
    stream.take(raw[:-3])
    assert np.array_equal([stream.take(raw) for _ in range(12)][-1].samples, SAMPLES[:100]) and stream.realigned == 1


@pytest.mark.parametrize(
    ("message", "per_s", "fewest_takes", "most_takes", "most_pauses"),
    [
        (bytes(800), 250, 45, 55, 55),
        (bytes(800), 10, 10, 10, 10),
        (bytes(800), 5000, 4000, 5000, 1),  # pauses would fill its queue
        (wire.pack("roof", CHUNK, CS16), 250, 250, 250, 0),  # these cannot be joined
    ],
    ids=["trickle", "seldom", "flood", "described"],
)
def test_only_a_trickle_of_bare_messages_is_left_to_gather(
    monkeypatch, message, per_s, fewest_takes, most_takes, most_pauses
):
    now_s, pauses, due = [0.0], [], collections.deque((np.arange(per_s) + 1) / per_s)

    def sleep(seconds):
        pauses.append(seconds)
        now_s[0] += seconds

    def recv(flags, copy):
        if flags and (not due or due[0] > now_s[0]):
            raise zmq.Again
        now_s[0] = max(now_s[0], due.popleft())
        return zmq.Frame(message)

    monkeypatch.setattr(zeromq, "time", types.SimpleNamespace(monotonic=lambda: now_s[0], sleep=sleep))
    inbox = zeromq._Inbox(types.SimpleNamespace(recv=recv), zeromq._MessageParser(Source("", "cs16", 250e3), None))
    takes = []
    while due:
        takes.append(b"".join(inbox.take()))
        late_s = now_s[0] - (per_s - len(due)) / per_s  # since the last of them came
        assert late_s < (1e-9 if per_s == 10 else 1.001 / per_s) or not due
    assert b"".join(takes) == message * per_s
    assert fewest_takes <= len(takes) <= most_takes and len(pauses) <= most_pauses


def test_the_wire_format_is_as_documented():
    header = struct.pack("<4sBBHIQQq5dff", b"LZNS", 1, 1, 4, 2, 7, 1000, CHUNK.time_ns, 250e3, 868.1e6, 0, 0, 0, 2, 0)
    message = memoryview(header + b"roof\0\0\0\0" + struct.pack("<4h", 16384, 0, 0, -8192))
    chunk = wire.unpack(message)
    assert wire.sender(message) == "roof" and chunk.samples.tolist() == [1, -0.5j]
    assert (chunk.run, chunk.position, chunk.time_ns) == (CHUNK.run, CHUNK.position, CHUNK.time_ns)


@pytest.mark.parametrize("level", [1e-6, 1e3])
def test_eight_bits_are_well_used_at_any_level(level):
    chunk = replace(CHUNK, samples=CHUNK.samples * np.float32(level))
    error = wire.unpack(memoryview(wire.pack("g", chunk, CS8))).samples - chunk.samples
    assert np.linalg.norm(error) < 0.012 * np.linalg.norm(chunk.samples)  # -38 dB: 256 steps over ±4 σ


@given(st.integers(0, 110), st.binary(min_size=1, max_size=8))
def test_damaged_messages_are_refused_or_sound(at, junk):
    good = wire.pack("g", CHUNK, CS8)
    read_tags(memoryview(b"\xf0\x5f\x01" + bytes(8) + b"\1" + bytes(15) + junk))
    with contextlib.suppress(InputError):
        chunk = wire.unpack(memoryview(good[:at] + junk + good[at + len(junk) :]))
        assert len(chunk.samples) == 500 and 1e3 <= chunk.run.rate_hz <= 1e8


def test_bad_messages_are_counted_and_the_stream_goes_on(monkeypatch):
    monkeypatch.setattr(zeromq, "HARD_LIMIT_BYTES", 1 << 25)
    good = [wire.pack("g", replace(CHUNK, position=500 * k), CF32) for k in range(3)]
    with pushing() as (sender, address), contextlib.closing(Feed("g", Source(address, socket="pull"))) as feed:
        for message in (
            b"garbage",
            good[0],
            good[1][:-5],
            b"LZNS\x09" + good[1][5:],
            good[1] + bytes(1 << 24),
            b"",
            good[1],
        ):
            sender.send(message)
        assert take(feed, 1000)[-1].stop == 1000 and feed.health().rejected == 5
        sender.send(bytes((1 << 25) + 1))
        until(lambda: feed.health().rejected == 6)
        sender.send(good[2])
        assert take(feed, 500)[-1].stop == 1500


@pytest.mark.parametrize(("n_messages", "is_taken"), [(3, True), (300, True), (3, False)])
def test_a_calm_stream_is_read_by_its_user_and_a_flood_or_a_neglected_one_by_a_thread(
    monkeypatch, n_messages, is_taken
):
    monkeypatch.setattr(pump, "_LONGEST_PAUSE_S", 600 if is_taken else 0.2)
    readers, unpack = [], wire.unpack
    monkeypatch.setattr(wire, "unpack", lambda message: readers.append(threading.current_thread()) or unpack(message))
    first, *rest = (wire.pack("g", replace(CHUNK, position=500 * k), CF32) for k in range(1 + n_messages))
    with pushing(zmq.XPUB) as (sender, address), contextlib.closing(Feed("g", Source(address))) as feed:
        sender.recv()
        time.sleep(0.01)  # so that one message is few
        sender.send(first)
        until(lambda: feed._pump._paused_until_s if is_taken else feed.health().samples)
        for message in rest:
            sender.send(message)
        time.sleep(0.3)  # for them to arrive
        chunks = feed.take() if is_taken else []
        until(lambda: feed.health().samples == 500 * (1 + n_messages))
        assert sum(len(chunk.samples) for chunk in chunks + feed.take()) == 500 * (1 + n_messages)
    assert (0 < readers.count(threading.current_thread()) <= pump._DRAWN_CHUNKS) == is_taken


def test_tags_give_the_rate_the_time_and_the_gaps(cli):
    def tag(key, value):
        return struct.pack("<Q", 5000) + b"\2" + struct.pack(">H", len(key)) + key + value + b"\1"

    tags = tag(b"rx_rate", struct.pack(">Bd", 4, 250e3)) + tag(b"rx_freq", struct.pack(">Bd", 4, 433e6))
    tags += tag(b"rx_time", struct.pack(">BIBQBd", 12, 2, 11, 1767225600, 4, 0.5))
    with pushing() as (sender, address):

        def send():
            sender.send_multipart(
                [b"topic", struct.pack("<HBQQ", 0x5FF0, 1, 5000, 3) + tags + SAMPLES[:25_000].tobytes()]
            )
            sender.send(struct.pack("<HBQQ", 0x5FF0, 1, 55_000, 0) + SAMPLES[50_000:].tobytes())

        threading.Thread(target=send).start()
        result = cli("decode", address, "--socket", "pull", "--idle-exit", "1", "--json", "--out", "store")
    assert [(row["time"][17:23], row["frequency_hz"]) for row in result.rows] == [("00.530", 433e6), ("00.730", 433e6)]
    (gap,) = cli("query", "store", "--json", "FROM gaps").rows
    assert (gap["time"][17:23], gap["duration_s"], gap["cause"]) == ("00.600", 0.1, "lost")


def run_clock(arrivals_s):
    clock = ArrivalClock(None, watchful=True)
    stamps = [clock.stamp(100 * k, 100, 1000, round((100 + at_s) * 1e9)) for k, at_s in enumerate(arrivals_s)]
    return stamps[-1][0] / 1e9 + 0.1 - 100 - arrivals_s[-1], sum(lost_s for _, lost_s in stamps)


@pytest.mark.parametrize(
    ("arrival_s", "lost_s"),
    [
        pytest.param(lambda at_s: at_s + 3 * (at_s > 5), 3, id="a long loss"),
        pytest.param(lambda at_s: at_s + 0.064 * (at_s > 5), 0.064, id="one lost buffer"),
        pytest.param(lambda at_s: 8 if 5 < at_s < 8 else at_s, 0, id="a stall"),
        pytest.param(lambda at_s: max(at_s, 4), 0, id="a stall at the start"),
        pytest.param(lambda at_s: at_s - 30 * (at_s > 5), 0, id="a wall clock that is set back"),
        pytest.param(lambda at_s: at_s * 1.0001, 0, id="a slow crystal"),
        pytest.param(lambda at_s: at_s * 0.9999, 0, id="a fast crystal"),
    ],
)
def test_a_stream_without_a_counter_keeps_time_by_arrival(arrival_s, lost_s):
    error_s, reported_s = run_clock([arrival_s(k / 10) for k in range(6000)])
    assert abs(error_s) < 0.002 and reported_s == pytest.approx(lost_s, abs=0.002)


def test_a_start_that_was_held_up_is_corrected_within_seconds_and_a_replay_is_not():
    assert abs(run_clock([max(k / 10, 4) for k in range(60)])[0]) < 0.002
    assert run_clock([k / 30 for k in range(600)])[0] == pytest.approx(40, abs=0.1)


def piped_times(arrival_s, count=100, size_s=0.1):
    """By how much each chunk is late, or None for one without a time."""
    clock, pipe, given = ArrivalClock(None, watchful=True), PipeTimes(), []
    for k in range(count):
        now_ns, size = round((100 + arrival_s((k + 1) * size_s)) * 1e9), round(1000 * size_s)
        chunk = Chunk(Run(1000), size * k, SAMPLES[:size], clock.stamp(size * k, size, 1000, now_ns)[0])
        given += pipe.take([chunk], now_ns, backlog=False, ended=k == count - 1)
    assert len(given) == count
    return [one.time_ns and round(one.time_ns / 1e9 - 100 - one.position / 1000, 2) for one in given]


def test_a_pipe_has_times_only_at_the_pace_of_a_radio():
    for radio in (lambda at_s: at_s, lambda at_s: max(at_s, 2)):
        assert set(piped_times(radio)) == set(piped_times(radio, size_s=0.524)) == {0}
    assert set(piped_times(lambda at_s: at_s, count=6)) == {0}
    for speed in (0.5, 1.3, 2, 1000):
        assert set(piped_times(lambda at_s, speed=speed: at_s / speed)) == {None}


def test_a_radio_on_stdin_is_named_after_its_host_and_timed_but_a_file_is_not():
    samples, command = (
        on_air(FRAMES, duration_s=4),
        [*LZN, "decode", "-", "--format", "cf32", "--rate", "250k", "--json"],
    )
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as radio:
        radio.stdin.write(bytes(1 << 17))  # this returns once it is being read
        began_s = time.time()
        for k, part in enumerate(np.split(samples, 40)):
            time.sleep(max(began_s + (k + 1) / 10 - time.time(), 0))
            radio.stdin.write(part.tobytes())
        rows = list(map(json.loads, radio.communicate()[0].splitlines()))
    assert {row["gateway"] for row in rows} == {socket.gethostname()}
    times_s = [datetime.fromisoformat(row["time"]).timestamp() - began_s for row in rows]
    assert times_s == pytest.approx([frame.start_s for frame in FRAMES], abs=0.5)
    lines = subprocess.run(command, input=samples.tobytes(), capture_output=True).stdout.splitlines()
    assert [json.loads(line)["time"] for line in lines] == [None] * len(FRAMES)


def test_a_source_that_cannot_wait_is_shed_and_one_that_can_is_not():
    for kind, name in ((zmq.XPUB, "sub"), (zmq.PUSH, "pull")):
        with (
            pushing(kind) as (sender, address),
            contextlib.closing(Feed("g", Source(address, "cf32", 250e3, socket=name), queue_bytes=10**6)) as feed,
        ):
            if name == "sub":
                sender.recv()
            for _ in range(40):
                sender.send(SAMPLES[:10_000])
            until(lambda feed=feed, name=name: feed.health().samples >= (400_000 if name == "sub" else 90_000))
            time.sleep(0.1)  # for it to take more than it should
            assert feed.health().lag_s <= 0.5001
            shed = round(feed.health().shed_s * 250e3)
            chunks = take(feed, 400_000 - shed)
            assert chunks[0].position == shed and chunks[0].shed == (shed > 0) == (name == "sub")


@pytest.mark.parametrize(("rate_hz", "allowed_mib", "taken_mb"), [(250e3, 64, 8.4), (600e3, 64, 19.2), (2e6, 12, 12.6)])
def test_a_backlog_is_taken_in_shards_of_four_seconds_where_there_is_room(tmp_path, rate_hz, allowed_mib, taken_mb):
    np.zeros(12_000_000, np.int8).tofile(path := tmp_path / "quiet.cs8")
    with contextlib.closing(Feed("g", Source(str(path), rate_hz=rate_hz), shard_bytes=allowed_mib << 20)) as feed:
        until(lambda: feed.plenty)
        assert taken_mb - 0.1 < sum(chunk.samples.nbytes for chunk in feed.take(0)) / 1e6 < 1.5 * taken_mb


def test_a_silent_source_and_a_wrong_rate_are_warned_of(monkeypatch):
    said = []
    monkeypatch.setattr(feed_module.log, "warning", said.append)
    monkeypatch.setattr(feed_module, "_SILENT_S", 0.1)
    monkeypatch.setattr(feed_module, "_RATE_WINDOW_S", 1.0)
    with pushing(zmq.PUB) as (sender, address), contextlib.closing(Feed("g", Source(address, "cf32", 2e6))):
        until(lambda: any("nothing has come" in line for line in said))
        until(lambda: sender.send(SAMPLES[:5000]) or any("arrive, not 2M" in line for line in said))


def test_rtl_tcp_is_tuned_read_and_dialled_again(cli):
    commands, raw = [], CU8.encode(SAMPLES)

    def serve(server):
        for _ in range(2):
            with server.accept()[0] as link:
                link.sendall(b"RTL0" + struct.pack(">II", 5, 29))
                commands.extend(struct.iter_unpack(">BI", link.makefile("rb").read(20)))
                for first in range(0, len(raw), 4099):
                    link.sendall(raw[first : first + 4099])
        server.close()

    server = socket.create_server(("127.0.0.1", 0))
    address = f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}"
    threading.Thread(target=serve, args=(server,)).start()
    result = cli(
        "decode", address, "--rate", "250k", "--center", "868.1M", "--gain", "29.7", "--idle-exit", "2", "--json"
    )
    assert payloads(result.rows) == payloads(FRAMES * 2) and "(restart)" in result.err
    assert commands == [(2, 250_000), (1, 868_100_000), (3, 1), (4, 297)] * 2


def test_soapy_with_a_stand_in_for_the_driver(cli, monkeypatch):
    """It overflows, and is then unplugged and plugged in again."""
    calls, pieces, later = {}, [], [[SAMPLES[:25_000], -4, SAMPLES[25_000:50_000]], None, [SAMPLES[50_000:]]]
    monkeypatch.setattr("lzn.ingest.live.soapy._DEAD_S", 0.1)
    monkeypatch.setattr("lzn.ingest.live.soapy._REOPEN_S", 0.1)

    class Device:
        def __init__(self, arguments):
            calls["arguments"] = arguments
            if not (plugged := later and later.pop(0)):
                raise RuntimeError("no match")
            pieces.extend(plugged)

        def readStream(self, handle, buffers, count, timeoutUs):
            piece = pieces.pop(0) if pieces else threading.Event().wait(0.05) or -1
            if not isinstance(piece, int):
                buffers[0][: len(piece)] = piece
            return types.SimpleNamespace(ret=piece if isinstance(piece, int) else len(piece), flags=0)

        def __getattr__(self, name):
            return lambda *arguments: calls.update({name: arguments}) or name == "hasGainMode"

    constants = {
        "SOAPY_SDR_RX": 1,
        "SOAPY_SDR_CF32": "CF32",
        "SOAPY_SDR_OVERFLOW": -4,
        "SOAPY_SDR_TIMEOUT": -1,
        "SOAPY_SDR_HAS_TIME": 4,
    }
    monkeypatch.setitem(sys.modules, "SoapySDR", types.SimpleNamespace(Device=Device, **constants))
    result = cli(
        "decode",
        "soapy:driver=hackrf",
        "--rate",
        "250k",
        "--center",
        "915M",
        "--gain",
        "20",
        "--idle-exit",
        "1.5",
        "--json",
    )
    assert payloads(result.rows) == payloads(FRAMES) and result.err.count("a gap") == 2 and "plugged in" in result.err
    assert calls["setGainMode"] == (1, 0, False)
    assert (calls["arguments"], calls["setFrequency"], calls["setGain"]) == ("driver=hackrf", (1, 0, 915e6), (1, 0, 20))


def test_a_gateway_sends_chosen_channels_from_a_pipe(cli):
    frames, address = (
        [replace(frame, offset_hz=(-300e3, 100e3, 300e3)[k]) for k, frame in enumerate(FRAMES)],
        free_address(),
    )
    on_air(frames, 1.024e6).tofile("a.cf32")
    flags = ["--format", "cf32", "--rate", "1.024M", "--center", "868M", "--channel", "867.7M,868.3M", "--bits", "8"]
    with (
        open("a.cf32") as pipe,
        subprocess.Popen([*LZN, "gateway", "-", *flags, "--bind", address], stdin=pipe) as gateway,
    ):
        rows = cli("decode", address, "--idle-exit", "2", "--json").rows
    assert gateway.returncode == 0 and [row["frequency_hz"] for row in rows] == pytest.approx(
        [867.7e6, 868.3e6], abs=0.01
    )
    assert [row["sample"] for row in rows] == pytest.approx([0.03 * 1.024e6, 0.23 * 1.024e6], abs=1)
    assert [row["cfo_hz"] for row in rows] == pytest.approx([1500] * 2, abs=15)


def test_what_the_user_gave_outranks_tags(monkeypatch):
    said, stream = [], BareStream(Source("tcp://x", "cf32", 250e3, 868.1e6))
    monkeypatch.setattr(feed_module.log, "warning", said.append)
    tagged = Tagged(0, {"rx_rate": (0, 2e6), "rx_freq": (0, 868e6)}, memoryview(SAMPLES[:10].tobytes()))
    assert {stream.take_tagged(replace(tagged, index=10 * k)).run for k in range(3)} == {Run(250e3, 868.1e6)}
    assert len(said) == 2 and "rate is 2M; using 250k" in said[0]


def test_rtl_tcp_is_timed_by_its_whole_buffer_and_keeps_its_gain(monkeypatch):
    monkeypatch.setattr("lzn.ingest.live.rtl_tcp._PAUSE_S", 5)
    monkeypatch.setattr("lzn.ingest.live.rtl_tcp.POLL_S", 1)
    with socket.create_server(("127.0.0.1", 0)) as server:
        source = Source(f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}", rate_hz=250e3, center_hz=868e6)
        with contextlib.closing(Feed("g", source)) as feed, server.accept()[0] as link:
            link.sendall(b"RTL0" + bytes(8))
            assert [code for code, _ in struct.iter_unpack(">BI", link.recv(100))] == [2, 1]
            for _ in range(4):
                link.sendall(bytes(1 << 16))
            (chunk,) = take(feed, 1 << 17)
            assert chunk.time_ns / 1e9 + chunk.duration_s <= time.time()
