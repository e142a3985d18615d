import math

from lzn.pipeline.receiver.lockstep import reading_limits_s


def test_a_replay_may_lead_the_slowest_of_the_others_by_so_much():
    assert reading_limits_s({"a": 5, "b": 100, "c": 7}, 30) == {"a": 37, "b": 35, "c": 35}
    assert reading_limits_s({"a": 5, "b": 5}, 0) == {"a": 5, "b": 5}
    assert reading_limits_s({"alone": 5}, 30) == {"alone": math.inf}
