"""The link as a state machine, under seeded cuts, delays and restarts, and fed with rubbish."""

import contextlib
import json
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.ingest.link import codec
from lzn.ingest.link import messages as m
from lzn.ingest.link.codec import decode, encode
from lzn.ingest.link.reports import pack_hints, to_heard, to_report
from lzn.ingest.link.spool import Spool, Spooled
from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.records import Batch, FailedFrame, InputError, to_ns
from tests.helpers import START, reception
from tests.ingest.link.ends import BEAT, FRAME_BLOCKS, STEP_S, Ends

KINDS = ["samples", "frames"]


def run(ends, seconds, makes=True):
    for _ in range(round(seconds / STEP_S)):
        ends.step(makes)


def numbers(ends):
    return {number for number, *_ in ends.journal}


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), sends=st.sampled_from(KINDS))
def test_nothing_is_lost_whatever_fails_and_when(tmp_path_factory, seed, sends):
    chance, ends = random.Random(seed), Ends(tmp_path_factory.mktemp("spool"), sends)
    for _ in range(10):
        chance.choice([
            lambda: setattr(ends, "is_cut", not ends.is_cut), lambda: setattr(ends, "is_cut", not ends.is_cut),
            lambda: setattr(ends, "delay_steps", chance.randint(0, 4)),
            ends.redial, ends.start_service, ends.kill_actors, ends.start_gateway,
        ])()  # fmt: skip
        run(ends, chance.choice([0.25, 1, 3, 9, 25]))
    ends.is_cut, made = False, ends.step_number
    run(ends, 40)
    assert numbers(ends) >= set(range(1, made + 1)) and not ends.gaps
    assert all(time_ns == to_ns(START) + round(number * STEP_S * 1e9) for number, time_ns, _ in ends.journal)
    assert ends.spool.after(0).number > ends.spool.last_number - 30 and not ends.spool.disk_bytes


@pytest.mark.parametrize("sends", KINDS)
def test_a_link_that_is_well_writes_nothing_and_sends_nothing_twice(tmp_path, sends):
    run(ends := Ends(tmp_path, sends), 120)
    assert not list(tmp_path.iterdir()) and len(ends.journal) == len(numbers(ends)) > 470 and not ends.stale


@pytest.mark.parametrize(("sends", "limit"), [("samples", 120e3), ("frames", 40e3)])
def test_after_an_outage_live_frames_come_first_and_old_ones_are_stale(tmp_path, sends, limit):
    run(ends := Ends(tmp_path, sends, uplink=limit), 5)
    ends.is_cut = True
    run(ends, 400)
    ends.is_cut, back = False, ends.step_number
    run(ends, 900)
    waits_s = {number: (step - number) * STEP_S for number, _, step in reversed(ends.journal)}
    assert max(wait_s for number, wait_s in waits_s.items() if number > back + 30) < 3 < 100 < waits_s[back - 50]
    assert numbers(ends) >= set(range(1, back)) and set(range(30, back - 50)) <= ends.stale <= set(range(back + 30))
    assert 8 * np.convolve(ends.sent_bytes, np.ones(round(60 / STEP_S))).max() <= 60 * limit


@pytest.mark.parametrize("sends", KINDS)
def test_what_overflows_is_one_gap(tmp_path, sends):
    run(ends := Ends(tmp_path, sends, limit_bytes=60_000), 5)
    ends.is_cut = True
    run(ends, 200)
    assert ends.spool.size_bytes < 70_000
    ends.is_cut, made = False, ends.step_number
    run(ends, 40)
    *_, gap = ends.gaps
    first = (gap.time - START).total_seconds() / STEP_S
    lost = set(range(1, made)) - numbers(ends)
    assert len(ends.gaps) == 1 and gap.cause == "overflow" and len(lost) > 100
    assert all(first - FRAME_BLOCKS < number < first + gap.duration_s / STEP_S for number in lost)


@pytest.mark.parametrize("sends", KINDS)
def test_a_clock_that_is_off_is_corrected_even_for_what_was_spooled_before_the_first_call(tmp_path, sends):
    ends = Ends(tmp_path, sends, clock_error_s=-90 * 86_400)
    ends.is_cut = True
    run(ends, 20)
    ends.is_cut = False
    run(ends, 30)
    errors_s = [(time_ns - to_ns(START)) / 1e9 - number * STEP_S for number, time_ns, _ in ends.journal]
    assert 1 in numbers(ends) and max(map(abs, errors_s)) < 0.2
    assert ends.caller.beat.clock_error_s == pytest.approx(-90 * 86_400, abs=0.2)


def test_a_damaged_spool_is_set_aside(tmp_path):
    (tmp_path / "spool.sqlite").write_bytes(b"rubbish" * 1000)
    with contextlib.closing(Spool(tmp_path, 1 << 20)) as spool:
        spool.append(Spooled(0, m.REPORT, 0, 0, 0, 0, False, b"kept"))
        spool.spill(None)
        assert spool.after(0).body == b"kept" and (tmp_path / "spool.damaged").exists()


HEARD = reception(sync_time_ns=5, long_interleaving=False)
KEPT = [m.Kept(0.0, 125e3, 1.0, 0, 2_000_000)]
SYNC = m.Synchronised(501_000.0, 0.0, 0.0, 1.0, 8, 0.0, 0.0, 0, 20.0)
CLUES = m.Clues(
    m.Stream(250e3, 868.1e6, 1, 1, False), [(0, to_ns(START))], 0, KEPT, 2_000_000, [to_heard(HEARD)],
    [m.Preamble(0, 7, False, 500_000.0, 0.0, 9.0, SYNC)], 10**6, 10**6,
)  # fmt: skip
REPORT = to_report(Batch([HEARD], [FailedFrame(HEARD, "payload")]))._replace(gaps=[m.Missed(1, 2, "shed")])
SOUND = [
    (CLUES, pack_hints([(0, np.array([[7, 0, 1000.0, 0.5, 4.0]]))], KEPT)),
    (BEAT, b""), (m.Running([{"sf": "7-9", "offset": [0]}], "x"), b""), (m.Bye(True), b""), (REPORT, b""),
    (m.Excerpted(1, 0, 0, 512), b"\0" * 9), (m.Waterfall(0.0, 1.0, 0.0, 1.0, None), bytes(256)),
    (m.Plan([{"preset": "eu868"}], True), b""), (m.Receipt(1, (1, 2, 3), (9, 9)), b""), (m.Clock(1, 2), b""),
]  # fmt: skip
ODD = [
    None,
    True,
    -1,
    0,
    0.5,
    7,
    1e300,
    float("nan"),
    2**70,
    10**15,
    "",
    "\ud800",
    "x" * 2000,
    [],
    [[]],
    {},
    {"sf": {}},
]


def mutated(value, chance):
    if isinstance(value, list | dict) and value and chance.random() < 0.9:
        place = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[place] = mutated(value[place], chance)
        return value
    return chance.choice(ODD)


def damaged(message, body, chance):
    data = encode(message, body)
    if chance.random() < 0.3:
        at = chance.randrange(len(data))
        return data[:at] + chance.randbytes(chance.randint(0, 2)) + data[at + chance.choice([1, 1000]) :]
    head = codec.deflate(json.dumps(mutated(json.loads(json.dumps(message, default=bytes.hex)), chance)).encode())
    return data[:5] + struct.pack("<I", len(head)) + head + body


def test_sound_messages_come_back_as_they_were():
    assert [(one, bytes(rest)) for one, rest in (decode(encode(*pair)) for pair in SOUND)] == SOUND


def test_rubbish_is_refused_or_harmless_at_both_ends_and_in_cooperation(tmp_path):
    chance, ends, cooperator, refused, updates = random.Random(0), Ends(tmp_path, "frames"), Cooperator(2.0), 0, 0
    run(ends, 2, makes=False)
    for count in range(6000):
        message, body = chance.choice([*SOUND, *[SOUND[0]] * 3])
        data = damaged(message, body, chance)
        if message is REPORT:
            data = encode(m.Item(ends.caller.hello.epoch, m.LIVE, count, chance.randint(0, 2), 0, 0, False), data)
        with contextlib.suppress(InputError):
            ends.uplink.receive(data, ends.now_ns)
        try:
            ends.caller.name = chance.choice("gh")
            ends.caller.receive(memoryview(data), ends.now_ns)
        except InputError:
            refused += 1
        updates += len(taken := ends.caller.take().updates)
        if taken:
            cooperator.add(taken, count)
    assert 2000 < refused < 5500 and updates > 100


def test_a_message_that_would_inflate_is_refused():
    head = codec.deflate(b"[" + b" " * 10**7 + b"true]")
    with pytest.raises(InputError):
        decode(encode(m.Bye(True))[:5] + struct.pack("<I", len(head)) + head)
