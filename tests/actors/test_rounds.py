"""One thread does all the steps, and a step that waits holds up no other."""

import queue
import threading

from lzn.actors.engine.rounds import Rounds


def test_steps_run_in_order_on_one_thread_and_once_however_often_they_are_asked_for():
    rounds, done = Rounds(), queue.Queue()
    first, second, last = (lambda k=k: done.put((k, threading.get_ident())) for k in range(3))
    rounds.ask(first, second, first, last)
    numbers, threads = zip(*(done.get(timeout=60) for _ in range(3)), strict=True)
    assert numbers == (0, 1, 2) and len(set(threads)) == 1


def test_a_step_that_waits_holds_up_only_its_own_next_turn():
    rounds, done, released = Rounds(), queue.Queue(), threading.Event()

    def waiting():
        done.put("began")
        rounds.step_aside()
        released.wait(60)
        done.put("ended")

    rounds.ask(waiting)
    assert done.get(timeout=60) == "began"
    rounds.ask(waiting, lambda: done.put("other"))
    assert done.get(timeout=60) == "other"
    released.set()
    assert [done.get(timeout=60) for _ in range(3)] == ["ended", "began", "ended"]
