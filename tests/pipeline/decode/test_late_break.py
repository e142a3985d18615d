"""A frame that breaks near its end is right or refused. `python -m bench.breaks` has the full figures."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from bench.breaks import TROUBLES, broken_frames
from bench.paths import by_lzn, on_path
from bench.random_paths import FIRST_BROKEN_SEED, draw
from bench.scenarios import RATE_HZ, crowd, lone, trial
from lzn.pipeline.decode import late_break
from lzn.pipeline.lora.bit_chain import Layout, blocks, encode, interleave, unpack
from lzn.pipeline.records import Channel, Header
from lzn.pipeline.schedule import two_passes
from lzn.pipeline.schedule.budget import Budget
from lzn.pipeline.simulate.path import Break, RadioPath

SF7 = Channel(sfs=(7,))


def overrun(count, **fields):
    """Some samples are lost about two symbols before each frame's end."""
    random, frames = np.random.default_rng(0), lone(0, count, sf=7, cr=1, snr_db=10, **fields)
    breaks = (Break(random.uniform(1.5, 2.5) * 1.024e-3, random.integers(4, 60) / RATE_HZ) for _ in frames)
    return [replace(frame, path=RadioPath(broken=one)) for frame, one in zip(frames, breaks, strict=True)]


@pytest.mark.parametrize(("has_crc", "count"), [(True, 300), (False, 100)])
def test_an_overrun_gives_wrong_frames_only_without_the_check(has_crc, count, monkeypatch):
    frames = overrun(count, has_crc=has_crc)
    assert not trial(frames, SF7)[0].false
    monkeypatch.setattr("lzn.pipeline.decode.validate.may_hide_an_error", lambda *_: False)
    assert trial(frames, SF7)[0].false


@pytest.mark.parametrize("trouble", TROUBLES)
def test_no_trouble_gives_a_wrong_frame_and_many_are_still_decoded(trouble):
    result, _ = trial(broken_frames(1, 100, trouble), SF7)
    assert not result.false and result.share > 0.25


@pytest.mark.parametrize("has_crc", [True, False])
def test_a_loud_broken_frame_is_not_read_again_through_the_limiter(has_crc, monkeypatch):
    """So many failures spend the first pass's budget, and it leaves the later frames to the second."""
    frames = broken_frames(0, 40, "lost samples", sf=7, cr=1, snr_db=14, has_crc=has_crc)
    both, _ = trial(frames, Channel(sfs=(7,)))
    monkeypatch.setattr(two_passes.TwoPassScheduler, "_take", lambda *_: None)
    monkeypatch.setattr(Budget, "is_low", False)
    monkeypatch.setattr(Budget, "is_spent", False)
    first, _ = trial(frames, Channel(sfs=(7,)))
    assert both == first and not all(both.found)


def test_a_break_on_a_random_path_gives_no_wrong_frame():
    for scenario in map(draw, range(FIRST_BROKEN_SEED, FIRST_BROKEN_SEED + 8)):
        assert by_lzn(scenario, scenario.samples(), "best") <= {frame.payload for frame in scenario.frames}


def plain_rival(payload, layout, at, whole):
    """Try every shift and every value of one unknown symbol through the real bit chain."""
    values, last, m = encode(payload, layout), blocks(layout)[-1], 1 << layout.sf
    earlier = [decode_block(values[b.symbols] >> layout.sf - b.rows, b.rows) for b in blocks(layout)[:-1]]
    unknown = [k for k in range(at, 5) if not whole[k]]
    for first, shift, *guesses in itertools.product((at, at + 1), range(m), *[range(m)] * len(unknown)):
        moved = values[last.symbols].copy()
        moved[first:] = (moved[first:] + shift) % m
        moved[unknown] = guesses
        nibbles = decode_block(moved, last.rows)
        if np.array_equal(interleave(nibbles, layout.sf, 1), moved):
            other, crc = unpack(np.concatenate([*earlier, nibbles]), layout)
            if crc != "bad" and other != payload:
                return True
    return False


def decode_block(values, rows):
    words = values ^ values >> 1
    return np.array([sum((words[k] >> (row - k) % rows & 1) << k for k in range(4)) for row in range(rows)])


def test_rivals_are_those_that_the_bit_chain_passes():
    random, answers = np.random.default_rng(0), []
    for _ in range(60):
        payload, at = random.bytes(int(random.integers(4, 9))), int(random.integers(0, 4))
        layout = Layout(5, Header(len(payload), 1, bool(random.integers(2))), sx126x_short=True)
        whole = np.arange(5) != random.integers(0, 12)
        effects, values = late_break._effects(layout, len(blocks(layout)) - 1, False), encode(payload, layout)[-5:]
        answers.append(late_break.has_rival(effects[at:], values[at:], whole[at:]))
        assert answers[-1] == plain_rival(payload, layout, at, whole)
    assert 10 < sum(answers) < 50


def test_colliders_and_fast_fading_are_not_taken_for_breaks():
    crowded = crowd(9, 200, 60, sf=8, has_crc=False, cr=1)
    fading = on_path(lone(0, 200, sf=7, cr=1, snr_db=10), doppler_hz=160)
    for frames in (crowded, fading):
        result, _ = trial(frames, Channel(sfs=(frames[0].sf,)))
        assert result.share >= 0.99 and not result.false


def test_a_frame_whose_symbols_came_one_late_has_the_sent_one_as_its_rival():
    layout = Layout(7, Header(18, 1, True))
    sent = encode(bytes.fromhex("1ea0b28284cf998509df6ad61dcd13e43624"), layout)
    read = np.append(sent[:-2], (sent[-3:-1] + 9) % 128)  # which passes the CRC too, if the padding is free
    effects, whole = late_break._effects(layout, len(blocks(layout)) - 1, True)[-3:], [False, True, True]
    assert [late_break.has_rival(effects, read[-3:], whole, repeated) for repeated in (0, 1)] == [False, True]


@pytest.mark.parametrize(
    ("cr", "payload", "snr_db", "symbols_before_end", "lost_chips"),
    [
        (3, "03bc9732d78cab341e4b8a30", 14, 2.19, 1.83),
        (4, "1d8619235ff127f52a3a85e6", -7, 3.16, 1.55),
    ],
)
def test_moved_parity_symbols_do_not_outvote_a_sound_one(
    cr, payload, snr_db, symbols_before_end, lost_chips, monkeypatch
):
    """These breaks move the parity symbols to those of another payload, which has the same CRC."""
    path = RadioPath(broken=Break(symbols_before_end * 1.024e-3, lost_chips / 125e3))
    frames = lone(0, 30, sf=7, cr=cr, snr_db=snr_db, length=len(payload) // 2)
    frames = [replace(frame, payload=bytes.fromhex(payload), path=path) for frame in frames]
    assert not trial(frames, SF7)[0].false
    monkeypatch.setattr("lzn.pipeline.decode.validate._outvotes_a_good_payload", lambda *_: False)
    assert trial(frames, SF7)[0].false
