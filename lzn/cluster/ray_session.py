"""Start or join Ray."""

import contextlib
import logging
import os
import shutil
import signal
import socket
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from lzn.pipeline.records import ClusterError, InputError
from lzn.service.stop import Stop

from .ray_guard import Guard

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PATIENCE_S = 3600
_LOCAL_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Ray's switch for staying on the loopback interface
    "RAY_AUTH_MODE": "token",
    "MALLOC_ARENA_MAX": "1",  # glibc gives its other heaps back at once, and fresh pages cost more than their FFTs
    "RAY_enable_worker_prestart": "0",
    "RAY_worker_niceness": "0",  # by default, any other program would starve a live stream
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_raylet_report_resources_period_milliseconds": "2000",  # there is no other node to tell
    "RAY_free_objects_period_milliseconds": "100",  # or a second of every stream waits in the object store
    "RAY_memory_monitor_refresh_ms": "2000",
    # A loaded machine can miss any of Ray's deadlines. The guard tells a slow Ray from a dead one.
    "RAY_agent_register_timeout_ms": f"{_PATIENCE_S}000",
    "RAY_health_check_timeout_ms": f"{_PATIENCE_S}000",
    "RAY_gcs_rpc_server_connect_timeout_s": f"{_PATIENCE_S}",
    "RAY_gcs_server_request_timeout_seconds": f"{_PATIENCE_S}",
    "RAY_py_gcs_connect_timeout_s": f"{_PATIENCE_S}",
    "RAY_worker_register_timeout_seconds": f"{_PATIENCE_S}",
}
_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_STORE_BYTES = 1 << 31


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
    """Ignore the stop signals for a while.

    Ray's processes inherit this, so that a signal to all reaches only the one that finishes the work in hand.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)  # Ray sets its own
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _init(address: str, **options: Any) -> None:
    import ray

    with _ignoring_signals(), warnings.catch_warnings(action="ignore"):
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _join(stack: contextlib.ExitStack, address: str) -> None:
    _check_reachable(address)
    import ray

    stack.callback(ray.shutdown)
    try:
        _init(address)
    except Exception as error:  # Ray raises this very class
        raise InputError(
            f"cannot use Ray at {address} ({_first_line(error)}): check the cluster, its version and its token"
        ) from None


def _start(stack: contextlib.ExitStack, folders: Sequence[str], stop: Stop | None) -> None:
    os.environ.setdefault("RAY_AUTH_TOKEN", os.urandom(32).hex())
    import ray

    from .ray_internals import starting_locally

    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    short = len(tempfile.gettempdir()) < 25  # Ray's sockets live below it, and their paths are limited
    folder = tempfile.mkdtemp(prefix="lzn-", dir=None if short else "/tmp")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    guard = Guard([folder, *folders], 130 if stop is None else 0)
    stack.callback(guard.sweep)
    stack.callback(ray.shutdown)
    stack.callback(guard.stand_down)
    try:
        with guard.starting(), starting_locally():
            if stop and stop.is_set():  # while Ray was being imported
                raise SystemExit(0)
            store = min(_STORE_BYTES, memory_bytes // 5)
            _init("local", include_dashboard=False, object_store_memory=store, _temp_dir=folder)
    except Exception as error:
        raise ClusterError(
            f"cannot start Ray on this machine ({_first_line(error)}): check its free memory, and the space in "
            f"{os.path.dirname(folder)} and /dev/shm"
        ) from None


@contextlib.contextmanager
def ray_session(address: str | None, folders: Sequence[str] = (), stop: Stop | None = None) -> Iterator[None]:
    """Start or join Ray.

    An address of None joins the cluster that `ray job submit` or RAY_ADDRESS names, and otherwise starts Ray here.

    `folders` are temporary ones, to be removed if this process has to end at once. It does so if it is told to stop
    while Ray starts. That counts as a success for a service, which gives its `stop`.
    """
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    for key, value in (_SETTINGS | _ONE_THREAD | (_LOCAL_SETTINGS if address == "local" else {})).items():
        os.environ.setdefault(key, value)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(stack.enter_context(open(os.devnull, "w"))))  # Ray prints there
        if address == "local":
            _start(stack, folders, stop)
        else:
            _join(stack, address)
        yield
