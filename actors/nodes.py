"""The nodes of the Ray cluster, and the start of an actor on one of them."""

from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


def cores_by_node() -> dict[str, int]:
    return {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]}


def this_node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def store_bytes() -> int:
    """Return the size of this node's object store."""
    here = this_node()
    return next(int(node["Resources"]["object_store_memory"]) for node in ray.nodes() if node["NodeID"] == here)


def node_at(address: str) -> str | None:
    named = (node for node in ray.nodes() if address in (node["NodeManagerAddress"], node["NodeManagerHostname"]))
    return next((node["NodeID"] for node in named if node["Alive"]), None)


def start_actor(kind: type, node_id: str | None, *arguments: Any) -> Any:
    """Start it on that node, or on this one. It claims no core, since each core has several of lzn's actors."""
    place = NodeAffinitySchedulingStrategy(node_id or this_node(), soft=False)
    remote: Any = ray.remote(kind)
    return remote.options(num_cpus=0, scheduling_strategy=place, enable_task_events=False).remote(*arguments)
