"""lzn's commands as real processes, with sockets that feed them and measures of what they use."""

import contextlib
import http.client
import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil
import zmq
from prometheus_client.parser import text_string_to_metric_families

from .parts import scratch
from .speed import LZN


def _total(processes: Iterable[psutil.Process], measure: Callable[[psutil.Process], float]) -> float:
    total = 0.0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            total += measure(process)
    return total


class Running:
    """A command, the sockets of its gateways, and when it reported each reception."""

    def __init__(self, n_gateways: int, kind: int) -> None:
        self._context = zmq.Context()
        self._kind = kind
        self.sockets = [self._context.socket(kind) for _ in range(n_gateways)]
        self._addresses = [f"tcp://127.0.0.1:{one.bind_to_random_port('tcp://127.0.0.1')}" for one in self.sockets]
        self.reported: list[tuple[float, str]] = []

    def _start(self, *arguments: str) -> None:
        self._process = subprocess.Popen([*LZN, *arguments, "--json"], stdout=subprocess.PIPE)
        threading.Thread(target=self._listen, daemon=True).start()
        for socket in self.sockets:
            if not socket.poll(600_000, zmq.POLLOUT if self._kind == zmq.PUSH else zmq.POLLIN):
                raise SystemExit(f"lzn {arguments[0]} did not start")

    def _listen(self) -> None:
        for line in self._process.stdout or ():
            self.reported.append((time.monotonic(), json.loads(line)["payload"]))

    def _family(self) -> list[psutil.Process]:
        return [psutil.Process(self._process.pid), *psutil.Process(self._process.pid).children(recursive=True)]

    def cpu_s(self) -> float:
        """Of every process, Ray's own too."""
        return _total(self._family(), lambda process: sum(process.cpu_times()[:4]))  # with children that have ended

    def memory_mb(self) -> float:
        """Proportional set size, which counts shared pages once."""
        return _total(self._family(), lambda process: process.memory_full_info().pss) / 1e6

    def wait_for(self, count: int, patience_s: float = 15.0) -> None:
        began_s = time.monotonic()
        while (
            len(self.reported) < count
            and time.monotonic() < max(began_s, *(at for at, _ in self.reported[-1:]), 0) + patience_s
        ):
            time.sleep(0.02)

    def kill(self) -> None:
        _total(self._family(), lambda process: process.kill() or 0)

    def close(self) -> None:
        self._process.send_signal(signal.SIGINT)
        self._process.wait()
        self._context.destroy(linger=0)


class Served(Running):
    def __init__(self, n_gateways: int, kind: int, settings: str, each: str = "", *flags: str) -> None:
        super().__init__(n_gateways, kind)
        self.store = Path(tempfile.mkdtemp(dir=scratch()))
        name = "pull" if kind == zmq.PUSH else "sub"
        with self._context.socket(zmq.PULL) as probe:
            self._port = probe.bind_to_random_port("tcp://127.0.0.1")
        config = f'[output]\npath = "{self.store}"\nstatus_interval = 0\nmetrics = "{self._port}"\n{settings}\n'
        for index, address in enumerate(self._addresses):
            config += f'[[gateway]]\nname = "g{index}"\nsource = "{address}"\nsocket = "{name}"\n{each}\n'
        (scratch() / "serve.toml").write_text(config)
        self._start("serve", str(scratch() / "serve.toml"), *flags)

    def worker_counters(self) -> dict[str, list[float]]:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self._port)) as connection:
            connection.request("GET", "/metrics")
            families = text_string_to_metric_families(connection.getresponse().read().decode())
        return {
            family.name.removeprefix("lzn_worker_"): [sample.value for sample in family.samples]
            for family in families
            if family.name.startswith("lzn_worker_")
        }


class Listening(Running):
    """A service for gateways that dial in, with the keys in the scratch folder."""

    def __init__(self, address: str, max_gateways: int) -> None:
        super().__init__(0, zmq.PUSH)
        self.store = scratch() / "store"
        keys = f'secret_key = "{scratch()}/server.key_secret"'
        listen = f'address = "{address}"\n{keys}\nallowed_keys = "{scratch()}/allowed"\nmax_gateways = {max_gateways}'
        (scratch() / "serve.toml").write_text(f'[output]\npath = "{self.store}"\n[listen]\n{listen}\n')
        self._start("serve", str(scratch() / "serve.toml"))


class Decoding(Running):
    def __init__(self, *flags: str) -> None:
        super().__init__(1, zmq.PUSH)
        self._start("decode", *self._addresses, "--socket", "pull", *flags)


def quiet_ray(home: Path) -> dict[str, str]:
    """Prepare this temporary home, and return the environment in which `ray start` contacts no other host."""
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "",
    }
