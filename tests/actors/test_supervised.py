from lzn.actors import supervised


def test_what_keeps_dying_waits_longer_each_time_until_it_has_lived_a_while(monkeypatch):
    monkeypatch.setattr(supervised.time, "monotonic", lambda: now_s)
    backoff, now_s, pauses_s = supervised.Backoff(), 0, []
    for lived_s in (5, 5, 5, 5, 5, 5, 5, 5, 61, 5):
        now_s += lived_s
        died_s = now_s
        backoff.note_death()
        while not backoff.is_over:
            now_s += 1
        pauses_s.append(now_s - died_s)
    assert pauses_s == [0, 1, 2, 4, 8, 16, 30, 30, 0, 1]
