import pytest

from lzn.actors.fleet import Status
from lzn.service import watch


def minutes(monkeypatch, act):
    """Two gateways that each hear a frame a second for three minutes, but for what `act` undoes at b."""
    statuses, now, said = {"a": Status(), "b": Status()}, [0], []
    monkeypatch.setattr(watch.log, "warning", said.append)
    watcher, health_records = watch.Watch(statuses, lambda: now[0]), []
    for now[0] in range(180):
        for name, status in statuses.items():
            sends, hears, status.health.flat = act(now[0]) if name == "b" else (1, 1, False)
            status.health.samples += sends
            status.health.signal_s += sends
            status.frames += hears
        health_records += watcher.look()
    return [one for one in health_records + watcher.look(last=True) if one.gateway == "b"], said, watcher.online()


@pytest.mark.parametrize(
    ("act", "states", "signal_s"),
    [
        (lambda at_s: (1, 1, False), ["up"], 180),
        (lambda at_s: (1, at_s % 30 == 0, False), ["up"], 180),
        (lambda at_s: (0, 0, False), ["absent"], 0),
        (lambda at_s: (at_s < 30, at_s < 30, False), ["up", "silent"], 30),
        (lambda at_s: (1, at_s < 30, False), ["up", "deaf"], 180),
        (lambda at_s: (1, 0, 30 < at_s < 90), ["up", "deaf"], 180),
    ],
    ids=["well", "remote", "never calls", "dies", "antenna off", "zeros for a while"],
)
def test_states_warnings_and_uptime(monkeypatch, act, states, signal_s):
    health_records, said, online = minutes(monkeypatch, act)
    assert list(dict.fromkeys(one.state for one in health_records)) == states and len(said) == len(set(states) - {"up"})
    assert (sum(one.signal_s for one in health_records), sum(one.duration_s for one in health_records)) == (
        signal_s,
        179,
    )
    assert ("b" in online) == (signal_s == 180)


@pytest.mark.parametrize("backlog", [0, 500])
def test_neither_a_quiet_night_nor_a_neighbours_backlog_makes_a_gateway_deaf(backlog):
    statuses, now = {"a": Status(), "b": Status()}, [0]
    watcher, states = watch.Watch(statuses, lambda: now[0]), set()
    for now[0] in range(700 if backlog else 7200):
        for status in statuses.values():
            status.health.samples += 1
            status.frames += now[0] < 600 and now[0] % 30 == 0
        statuses["a"].frames += backlog * (now[0] == 585)
        states |= {one.state for one in watcher.look()}
    assert states == {"up"}
