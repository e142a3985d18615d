"""Watch a local Ray from its start to its end. Calls into a Ray that has died or stalled would wait for ever."""

import contextlib
import logging
import os
import re
import shutil
import signal
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import psutil

_CORE = ("raylet", "gcs_server")
_WATCH_S = 0.1
_SLOW_S = 15.0
#: A start has stalled if Ray's processes were at work, or waiting for a core or the disk, for so little of this time.
STALLED_S, _LEAST_BUSY_SHARE = 90.0, 0.1
_FATAL_LINE = re.compile(r"^\[.* C \d+ \d+\] (?:.*Check failed: )?(.+)$", re.MULTILINE)
log = logging.getLogger("lzn")


def _status(process: psutil.Process) -> str:
    try:
        return str(process.status())
    except psutil.Error:
        return psutil.STATUS_ZOMBIE


class Guard:
    """This ends Ray, and this process with it, if Ray cannot go on or is told to stop while it starts.

    `folders` are then removed. The first is Ray's own. `stopped_code` is the exit code for such a stop.
    """

    def __init__(self, folders: Sequence[str], stopped_code: int) -> None:
        self._folders = folders
        self._stopped_code = stopped_code
        self._others = set(psutil.Process().children())
        self._family: set[psutil.Process] = set()
        self._core: dict[psutil.Process, str] = {}
        self._started = threading.Event()
        self._over = threading.Event()
        self._signals, self._signals_in = socket.socketpair()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    @contextlib.contextmanager
    def starting(self) -> Iterator[None]:
        """Signals are read from a socket meanwhile, since Python's handlers cannot run while Ray has the thread."""
        self._signals.settimeout(_WATCH_S)
        self._signals_in.setblocking(False)
        before = signal.set_wakeup_fd(self._signals_in.fileno(), warn_on_full_buffer=False)
        self._thread.start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            self._find_family()
            self._started.set()

    def stand_down(self) -> None:
        self._over.set()
        self._thread.join()
        self._find_family()
        self._signals.close()
        self._signals_in.close()

    def sweep(self) -> None:
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                process.kill()

    def _find_family(self) -> None:
        roots = self._family if self._started.is_set() else set(psutil.Process().children()) - self._others
        for process in roots:
            with contextlib.suppress(psutil.Error):
                if (name := process.name()) in _CORE:
                    self._core = self._core | {process: name}
                self._family = self._family | {process, *process.children(recursive=True)}

    def _watch(self) -> None:
        self._watch_the_start()
        while not self._over.wait(_WATCH_S):
            self._check_core()

    def _watch_the_start(self) -> None:
        since_s = time.monotonic()
        slow_s = since_s + _SLOW_S
        n_looks = 0
        n_busy = 0
        while not self._started.is_set():
            with contextlib.suppress(TimeoutError):
                if {signal.SIGINT, signal.SIGTERM} & set(self._signals.recv(64)):
                    self._end(self._stopped_code)
            self._find_family()
            self._check_core()
            n_looks += 1
            n_busy += any(_status(one) in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP) for one in self._family)
            if time.monotonic() > slow_s:
                slow_s += 4 * _SLOW_S
                log.info("Ray is slow to start on this machine; waiting for as long as it makes progress")
            if time.monotonic() > since_s + STALLED_S:
                if n_busy < _LEAST_BUSY_SHARE * n_looks:
                    log.error(
                        f"Ray has done nothing for {STALLED_S:.0f} s while starting on this machine: "
                        "check that no firewall blocks the loopback interface, and start again"
                    )
                    self._end(2)
                since_s = time.monotonic()
                n_looks = 0
                n_busy = 0

    def _check_core(self) -> None:
        for process, name in self._core.items():
            if _status(process) == psutil.STATUS_ZOMBIE:
                cause = f" ({words})" if (words := self._last_words(name)) else ""
                log.error(
                    f"Ray's {name} has died{cause}: check this machine's memory, and start again; the store is intact"
                )
                self._end(2)

    def _last_words(self, name: str) -> str | None:
        for path in Path(self._folders[0]).glob(f"session_latest/logs/{name}.*"):
            if fatal := _FATAL_LINE.search(path.read_text(errors="replace")):
                return fatal[1].strip()[:200]
        return None

    def _end(self, code: int) -> NoReturn:
        self._find_family()
        self.sweep()
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(code)
