"""Start or join Ray, and say where actors go."""

import contextlib
import logging
import os
import shutil
import signal
import socket
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import psutil

from lzn.pipeline.records import InputError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LOCAL_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Ray's switch for staying on the loopback interface
    "RAY_AUTH_MODE": "token",
    "RAY_enable_worker_prestart": "0",
    "RAY_worker_niceness": "0",  # by default, any other program would starve a live stream
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_raylet_report_resources_period_milliseconds": "2000",  # there is no other node to tell
    "RAY_memory_monitor_refresh_ms": "2000",
}
_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_STORE_BYTES = 1 << 31
_WATCH_S = 0.1
log = logging.getLogger("lzn")


def _check_reachable(address: str) -> None:
    """Ray would retry for minutes."""
    host, _, port = address.rpartition(":")
    if address.startswith("ray://"):
        raise InputError("lzn must run on a node of the cluster: use `ray job submit`, or --address HOST:6379 there")
    try:
        if address != "auto":
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError):
        raise InputError(f"no Ray cluster answers at {address}: give its head as HOST:6379, or use `local`") from None


@contextlib.contextmanager
def _ignoring_signals() -> Iterator[None]:
    """Ray's processes inherit this, so that a signal to all reaches only the one that finishes the work in hand."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)  # Ray sets its own
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Guard:
    """Ends a local Ray whole. If its core dies first, every call would wait for ever, so this process ends too."""

    def __init__(self, others: set[psutil.Process], folders: Sequence[str]) -> None:
        self._folders, self._over = folders, threading.Event()
        self._started = set(psutil.Process().children()) - others
        core = [process for process in self._started if process.name() in ("raylet", "gcs_server")]
        self._family = self._descendants()
        self._thread = threading.Thread(target=self._watch, args=(core,), daemon=True)
        self._thread.start()

    def stand_down(self) -> None:
        self._over.set()
        self._thread.join()
        self._family |= self._descendants()

    def sweep(self) -> None:
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                process.kill()

    def _descendants(self) -> set[psutil.Process]:
        found = set(self._started)
        for process in self._started:
            with contextlib.suppress(psutil.Error):
                found.update(process.children(recursive=True))
        return found

    def _watch(self, core: list[psutil.Process]) -> None:
        names = [process.name() for process in core]
        while not self._over.wait(_WATCH_S):
            for name, process in zip(names, core, strict=True):
                if not _is_alive(process):
                    log.error(
                        f"Ray's {name} has died: check this machine's memory, and start again; the store is intact"
                    )
                    self._family |= self._descendants()
                    self.sweep()
                    for folder in self._folders:
                        shutil.rmtree(folder, ignore_errors=True)
                    os._exit(2)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@contextlib.contextmanager
def ray_session(address: str | None, folders: Sequence[str] = ()) -> Iterator[None]:
    """None joins the cluster that `ray job submit` or RAY_ADDRESS names, and otherwise starts Ray here.

    `folders` are temporary ones, to be removed if this process has to end at once.
    """
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    local = address == "local"
    for key, value in (_SETTINGS | _ONE_THREAD | (_LOCAL_SETTINGS if local else {})).items():
        os.environ.setdefault(key, value)
    options: dict[str, Any] = {}
    if local:
        os.environ.setdefault("RAY_AUTH_TOKEN", os.urandom(32).hex())
        memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        short = len(tempfile.gettempdir()) < 25  # Ray's sockets live below it, and their paths are limited
        options = {
            "include_dashboard": False,
            "object_store_memory": min(_STORE_BYTES, memory_bytes // 5),
            "_temp_dir": tempfile.mkdtemp(prefix="lzn-", dir=None if short else "/tmp"),
        }
    else:
        _check_reachable(address)
    import ray

    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))  # Ray prints there
        if local:
            stack.callback(shutil.rmtree, options["_temp_dir"], ignore_errors=True)
        stack.callback(ray.shutdown)
        others = set(psutil.Process().children())
        try:
            with _ignoring_signals(), warnings.catch_warnings(action="ignore"):
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except Exception as error:  # Ray raises this very class when a node is slow to start
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                f"cannot use Ray at {address} ({cause}): check the cluster, its version and its token"
            ) from None
        if local:
            guard = _Guard(others, [options["_temp_dir"], *folders])
            stack.callback(guard.sweep)
            stack.callback(ray.shutdown)
            stack.callback(guard.stand_down)
        yield


def cores_by_node() -> dict[str, int]:
    import ray

    return {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}


def store_bytes() -> int:
    """The size of this node's object store."""
    import ray

    here = ray.get_runtime_context().get_node_id()
    return next(int(node["Resources"]["object_store_memory"]) for node in ray.nodes() if node["NodeID"] == here)


def node_at(address: str) -> str | None:
    import ray

    named = (node for node in ray.nodes() if address in (node["NodeManagerAddress"], node["NodeManagerHostname"]))
    return next((node["NodeID"] for node in named if node["Alive"]), None)


def start_actor(kind: type, node_id: str | None, *arguments: Any) -> Any:
    """On that node, or on this one. It claims no core: a laptop must fit many gateways' actors."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    place = NodeAffinitySchedulingStrategy(node_id or ray.get_runtime_context().get_node_id(), soft=False)
    remote: Any = ray.remote(kind)
    return remote.options(num_cpus=0, scheduling_strategy=place, enable_task_events=False).remote(*arguments)
