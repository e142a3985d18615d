import itertools
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from lzn.pipeline.deduplicate import recent
from lzn.pipeline.deduplicate.across_gateways import influence_s, merge
from lzn.pipeline.deduplicate.clock_offsets import ClockOffset
from tests.helpers import reception


def merged(receptions, uncertainty_s=2.0):
    return {frame.frame_id: frame for frame in merge(receptions, uncertainty_s)}


def grouping(frames):
    """Tests mark each reception with its transmission's number, in a field that merging does not read."""
    return sorted([(heard.clock_ppm, heard.gateway) for heard in frame.receptions] for frame in frames.values())


@given(st.integers(0, 10**6), st.sampled_from(["in time", "one late", "shuffled"]))
def test_one_frame_for_each_transmission_whatever_the_clocks_and_the_order(seed, order):
    chance = random.Random(seed)
    clocks = {name: (chance.uniform(-0.95, 0.95), chance.uniform(-1e-4, 1e-4)) for name in "abc"}
    sent = [(3.0 * k, b"%d" % k, "abc") for k in range(4)]
    sent += [(12 + 7.3 * k, b"other %d" % k, chance.sample("abc", chance.randint(1, 3))) for k in range(10)]
    sent += [(30.0 + k, b"again", chance.sample("abc", chance.randint(1, 3))) for k in range(3)]
    heard = [
        reception(name, at_s * (1 + clocks[name][1]) + clocks[name][0], payload, clock_ppm=number)
        for number, (at_s, payload, names) in enumerate(sent)
        for name in names
    ]
    heard.sort(key=lambda one: (order == "one late" and one.gateway == "b", one.time))
    if order == "shuffled":
        chance.shuffle(heard)
    assert grouping(merged(heard)) == [[(k, name) for name in sorted(s[2])] for k, s in enumerate(sent)]


def test_a_beacon_that_each_gateway_misses_now_and_then():
    seconds = {"a": [0, 1, 2, 4, 5, 6, 8], "b": [0, 1, 2, 3, 5, 6, 7, 8]}
    heard = [reception(name, k, clock_ppm=k) for k in range(9) for name in "ab" if k in seconds[name]]
    assert grouping(merged(heard)) == [[(k, name) for name in "ab" if k in seconds[name]] for k in range(9)]


def heard_of(sent, clocks_s, chance, share):
    """`sent` has times and payloads. Also the true grouping."""
    hearers = [[name for name in clocks_s if chance.random() < share] for _ in sent]
    heard = [
        (at_s + chance.random() * (1 + ord(name) % 3), reception(name, at_s + clocks_s[name], payload, clock_ppm=k))
        for k, (at_s, payload) in enumerate(sent)
        for name in hearers[k]
    ]
    truth = [[(k, name) for name in names] for k, names in enumerate(hearers) if names]
    return [one for _, one in sorted(heard, key=lambda pair: pair[0])], truth


def traffic(kind, period_s, chance):
    if kind == "mesh":  # each payload is relayed up to three times
        return [
            (8 * k + hop_s, b"%d" % k)
            for k in range(40)
            for hop_s in itertools.accumulate([0] + [chance.uniform(0.5, 1.5) for _ in range(chance.randint(0, 3))])
        ]
    jitter_s = 0.2 * period_s * (kind == "jittery")
    beacon = [(k * period_s + chance.uniform(0, jitter_s), b"beacon") for k in range(100)]
    return beacon + [(k * 5 * period_s + 0.3, b"%d" % k) for k in range(20) if kind == "among others"]


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["steady", "jittery", "among others", "mesh"]),
    st.sampled_from([0.5, 0.7, 1, 2, 2.1, 3, 10]),
    st.sampled_from(["ab", "abc"]),
)
def test_no_row_joins_different_transmissions_where_clocks_agree(seed, kind, period_s, names):
    chance = random.Random(seed)
    clocks_s = {name: chance.uniform(0, 0.1) for name in names}
    heard, truth = heard_of(traffic(kind, period_s, chance), clocks_s, chance, 0.6)
    assert grouping(merged(heard)) == truth


@given(
    st.integers(0, 10**6),
    st.sampled_from(["jittery", "among others", "mesh"]),
    st.sampled_from([0.5, 1, 2, 3]),
    st.sampled_from([-2, -1, 0.5, 1.9, 2]),
)
def test_repeats_line_up_where_clocks_differ_and_the_traffic_shows_it(seed, kind, period_s, apart_s):
    chance = random.Random(seed)
    heard, truth = heard_of(traffic(kind, period_s, chance), {"a": 0, "b": apart_s}, chance, 0.6)
    assert sum(row not in truth for row in grouping(merged(heard))) < 0.01 * len(truth)


def test_a_steady_beacon_alone_cannot_show_an_offset_and_is_left_apart():
    heard = [reception(name, k + error_s, clock_ppm=k) for k in range(30) for name, error_s in (("a", 0), ("b", 1.4))]
    assert len(merged(heard)) == 60


def test_a_clock_that_steps_is_followed():
    heard = [
        reception(name, 5 * k + (name == "b") * (1.5 if k >= 6 else 0), b"%d" % k) for k in range(12) for name in "ab"
    ]
    assert [len(frame.receptions) for frame in merged(heard).values()] == [2] * 12


def test_what_is_not_one_transmission():
    for other in ({"at_s": 2.2}, {"sf": 8}, {"frequency_hz": 868.3e6}, {"payload": b"else"}, {"time": None}):
        assert len(merged([reception("a"), reception("b", **other)])) == 2
    assert len(merged([reception("a"), reception("b", 0.5)], 0.1)) == 2


def test_a_frame_keeps_its_id_when_a_copy_joins_it_and_the_best_decode_of_the_same_samples_wins():
    (alone,) = merge([reception("b")])
    (joined,) = merge([reception("b", combined=True, snr_db=9.0), reception("b", 1e-4), reception("a", -0.3)])
    assert joined.frame_id == alone.frame_id
    assert [(heard.gateway, heard.combined) for heard in joined.receptions] == [("a", False), ("b", False)]


def test_the_two_receivers_stay_apart():
    heard = [reception(name, receiver=receiver) for name in "ab" for receiver in ("best", "paper")]
    assert sorted([one.receiver for one in frame.receptions] for frame in merge(heard)) == [["best"] * 2, ["paper"] * 2]


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["jittery", "among others", "mesh"]))
def test_a_frame_depends_only_on_the_receptions_near_it(seed, kind):
    chance = random.Random(seed)
    sent = [(at_s + 330 * k, payload) for k in range(5) for at_s, payload in traffic(kind, 3, chance)]
    heard, _ = heard_of(sent, {"a": 0, "b": 1.2, "c": -0.5}, chance, 0.5)
    middle_s = heard[len(heard) // 2].sync_s

    def middle(receptions):
        return [frame for frame in merge(receptions) if abs(frame.best.sync_s - middle_s) < 60]

    near = [one for one in heard if abs(one.sync_s - middle_s) < 60 + influence_s(2)]
    assert middle(near) == middle(heard) != [] and len(near) < len(heard)


def test_recent_frames_grow_as_copies_come_and_are_forgotten_in_time(monkeypatch):
    frames = recent.RecentFrames()
    shown = [frames.frames_of(frames.remember([reception(name, 0.1)])) for name in "aba"]
    assert [[len(frame.receptions) for frame in step] for step in shown] == [[1], [2], []]
    monkeypatch.setattr(recent, "_KEPT_S", -1)
    assert frames.remember([reception("a", 0.1)])


def test_a_beacon_that_never_changes():
    heard = [reception(name, k / 4 + (name == "b") * 0.01, clock_ppm=k) for k in range(200) for name in "ab"]
    assert grouping(merged(heard)) == [[(k, "a"), (k, "b")] for k in range(200)]


def test_many_gateways_are_merged_without_asking_every_pair(monkeypatch):
    asked, choose = [], ClockOffset.choose
    monkeypatch.setattr(ClockOffset, "choose", lambda *given: asked.append(1) or choose(*given))
    frames = merge(reception(f"g{n}", 10 * k + n / 50, b"%d" % k) for k, n in itertools.product(range(4), range(64)))
    assert [len(frame.receptions) for frame in frames] == [64] * 4 and len(asked) < 4 * 2 * 64
