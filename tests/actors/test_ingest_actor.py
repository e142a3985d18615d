import types

import numpy as np
import pytest

from lzn.actors import ingest_actor


@pytest.mark.parametrize("n_workers", [1, 2, 32])
def test_each_gateway_gets_a_shard_in_each_period_though_the_timer_wakes_late(monkeypatch, n_workers):
    now_s, asked_s = [1000.0], [[] for _ in range(32)]

    def sleep(seconds):
        now_s[0] += seconds + 0.008 * (seconds > 0)
        if now_s[0] > 1010:
            raise SystemExit

    monkeypatch.setattr(ingest_actor, "time", types.SimpleNamespace(monotonic=lambda: now_s[0], sleep=sleep))
    readings = {
        k: types.SimpleNamespace(core=k % n_workers, ask_for_shard=lambda own=own: own.append(now_s[0]))
        for k, own in enumerate(asked_s)
    }
    with pytest.raises(SystemExit):
        ingest_actor._keep_time(readings, 0.2, 0.4)
    assert all(len(own) >= 49 and np.diff(own[1:]) == pytest.approx(0.2, abs=0.01) for own in asked_s)
    assert asked_s[0] == asked_s[n_workers % 32] and (n_workers == 1 or asked_s[0] != asked_s[n_workers // 2])
