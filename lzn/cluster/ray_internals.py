"""All use of Ray's private API: a local node that calls no other host, and that has no deadline for its start.

If a later Ray lacks one of these names, the start fails. It never goes on unprotected.
"""

import contextlib
import random
import socket
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import ray._private.node
import ray._private.services

_AGENT_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port", "runtime_env_agent_port")
_RAYS_WAIT_FOR_PORT = vars(ray._private.node)["wait_for_persisted_port"]
_UNASSIGNED_PORTS = range(20_000, 32_000)  # no system gives these to a program that asks for any free port


def _free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_UNASSIGNED_PORTS, len(_UNASSIGNED_PORTS)):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port


class _LocalNode(ray._private.node.Node):
    def __init__(self, ray_params: Any, **options: Any) -> None:
        # The raylet dies if an agent takes over 15 s to choose its own port, and no setting changes that.
        ray_params.update(**dict(zip(_AGENT_PORTS, _free_ports(), strict=False)))
        ray_params.update(no_monitor=True, include_log_monitor=False)  # 100 MB, for an autoscaler and unread logs
        super().__init__(ray_params, **options)

    def start_ray_processes(self) -> None:
        """Wait for the raylet here, since Ray itself would give up after 30 s."""
        super().start_ray_processes()
        while True:
            with contextlib.suppress(RuntimeError):
                ray._private.services.get_node(self.gcs_address, self.node_id)
                return
            time.sleep(0.1)


def _wait_for_port(*arguments: Any, timeout_ms: int = 0) -> int:
    """Ray's own wait holds Python's lock, and so would keep the guard from acting."""
    while True:
        with contextlib.suppress(RuntimeError):
            return int(_RAYS_WAIT_FOR_PORT(*arguments, timeout_ms=0))
        time.sleep(0.02)


@contextlib.contextmanager
def starting_locally() -> Iterator[None]:
    """Within this, `ray.init` starts a `_LocalNode`, and leaves the handling of SIGTERM as it is.

    The node has no API server. Without a dashboard that only gathers usage statistics, and even when those are off
    it asks three clouds' metadata services which of them it runs on.
    """
    with (
        mock.patch.object(_LocalNode, "start_api_server", lambda *_, **__: None),
        mock.patch("ray._private.node.Node", _LocalNode),
        mock.patch("ray._private.node.wait_for_persisted_port", _wait_for_port),
        mock.patch("ray._private.utils.set_sigterm_handler", lambda _: None),
    ):
        yield
