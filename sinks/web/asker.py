"""Ask the store from a process of its own, at low priority, so that no question can slow reception."""

import contextlib
import json
import os
import pickle
import subprocess
import sys
import threading

from lzn.pipeline.records import InputError
from lzn.sinks.background import start_in_background
from lzn.sinks.payloads.keys import Keys

from .question import Question

_NICENESS, _MOST_THREADS = 15, 4


class Asker:
    """Any thread may use it. Questions take turns, and the process is started again if it has died."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_closed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._store: tuple[str, Keys] | None = None
        self._told: tuple[str, Keys] | None = None

    def use(self, address: str, keys: Keys) -> None:
        self._store = address, keys

    def ask(self, question: Question) -> tuple[int, bytes]:
        """Return an HTTP status, and the answer as JSON."""
        with self._lock:
            if self._store is None or self._is_closed:
                return 503, _problem("lzn is starting")
            if self._process is None:
                self._process = start_in_background(answer_from_stdin, _NICENESS, stdout=subprocess.PIPE)
                self._told = None
            assert self._process.stdin and self._process.stdout
            try:
                pickle.dump((self._store if self._store != self._told else None, question), self._process.stdin)
                self._process.stdin.flush()
                self._told = self._store
                return pickle.load(self._process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                self._stop()
                return 500, _problem("the store could not be read: choose a shorter time")

    def close(self) -> None:
        self._is_closed = True
        if process := self._process:
            process.kill()
        with self._lock:
            self._stop()

    def _stop(self) -> None:
        process, self._process = self._process, None
        with contextlib.suppress(OSError), process or contextlib.nullcontext():
            if process:
                process.kill()


def _problem(words: str) -> bytes:
    return json.dumps({"problem": words}).encode()


def answer_from_stdin() -> None:
    """This is the other process. It ends with the one that started it."""
    import pyarrow

    from .answers import Answers

    pyarrow.set_cpu_count(min(os.cpu_count() or 1, _MOST_THREADS))  # it would follow the receiver's limit of one

    answers = None
    store = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            fresh, question = pickle.load(sys.stdin.buffer)
            answers, store = (None, fresh) if fresh else (answers, store)
            try:
                assert store is not None
                answers = answers or Answers(*store)
                reply = 200, answers.answer(question)
            except (InputError, OSError) as error:
                reply = 503, _problem(str(error))
            pickle.dump(reply, sys.stdout.buffer)
            sys.stdout.buffer.flush()
