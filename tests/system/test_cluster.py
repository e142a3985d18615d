"""A real head and two worker nodes on the loopback interface, with token authentication and an S3 server."""

import json
import os
import socket
import subprocess
import sys
import uuid
from dataclasses import replace
from pathlib import Path

import jsonschema
import pytest
import ray.autoscaler
import yaml

from bench.running import quiet_ray
from bench.scenarios import crowd, duration_s
from lzn.ingest.sample_formats import CU8
from lzn.pipeline.simulate.transmitter import air
from lzn.sinks.parquet.store import Store
from tests.helpers import LZN, beacons, free_port, on_air, payloads, reception, until
from tests.service import Offline, Sender, Serve, actors, kill_all, marking, toml
from tests.stored import Clock
from tests.stored import tables as stored

RAY = Path(sys.executable).with_name("ray")


def test_cluster_yaml_fits_rays_schema():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = yaml.safe_load((Path(__file__).parents[2] / "cluster.yaml").read_text())
    jsonschema.validate(config, json.loads(Path(ray.autoscaler.__file__).with_name("ray-schema.json").read_text()))
    validate_config(prepare_config(config))


@pytest.fixture
def cluster(monkeypatch, tmp_path, s3):
    """Starts a node and returns its mark. The first is the head, which has no cores."""
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": uuid.uuid4().hex,
        "XDG_STATE_HOME": str(tmp_path), "RAY_health_check_period_ms": "1000",
    }  # fmt: skip
    offline, marks = Offline(tmp_path), []
    for key, value in (settings | offline.environment | quiet_ray(offline.home)).items():
        monkeypatch.setenv(key, value)

    def start():
        place = [f"--address={start.address}", "--num-cpus=1"]
        if not marks:
            place = [
                "--head",
                f"--port={start.port}",
                "--num-cpus=0",
                f"--dashboard-port={start.jobs}",
                f"--ray-client-server-port={free_port()}",
            ]
        marks.append(uuid.uuid4().hex)
        flags = [
            f"--node-ip-address=127.0.0.{1 + len(marks)}",
            "--object-store-memory=200000000",
            f"--dashboard-agent-listen-port={free_port()}",
        ]
        ports = ["--min-worker-port=0", "--max-worker-port=0"]
        subprocess.run(
            [RAY, "start", *place, *flags, *ports],
            env=marking(marks[-1]),
            check=True,
            stdout=subprocess.DEVNULL,
            timeout=240,
        )
        return marks[-1]

    start.port, start.jobs = free_port(), free_port()
    start.address = f"127.0.0.2:{start.port}"
    yield start
    for mark in marks:
        kill_all(mark)
    own_name = f"gethostbyaddr {socket.gethostname()} "  # which the metrics server of `ray start` looks up
    assert offline.noted("start") and all(own_name in line for line in offline.noted("contact"))


def test_a_recording_of_several_shards_decodes_on_ray_as_it_does_alone(cli, tmp_path):
    """A crowd lies across the end of each shard."""
    rate_hz, path = 8e6, tmp_path / "air.cu8"
    ends_s = [k * (1 << 22) / rate_hz for k in (1, 2)]
    frames = [replace(f, start_s=f.start_s + s - 0.15) for k, s in enumerate(ends_s) for f in crowd(k, 14, 50, sf=8)]
    assert all(any(frame.start_s < end_s < frame.stop_s for frame in frames) for end_s in ends_s)
    with path.open("wb") as file:
        file.writelines(map(CU8.encode, air(frames, rate_hz, duration_s(frames), 0, noise_power=0.02)))
    arguments = ["decode", path, "--rate", "8M", "--sf", "7-9", "--json"]
    offline, command = Offline(tmp_path), [*LZN, *arguments, "--address", "local"]
    on_ray = subprocess.run(command, env=os.environ | offline.environment, capture_output=True, check=True, timeout=300)
    offline.assert_kept_to_itself()
    alone, shared = (
        sorted(rows, key=lambda row: row["sample"])
        for rows in (cli(*arguments).rows, map(json.loads, on_ray.stdout.splitlines()))
    )
    assert payloads(alone) == payloads(shared) and len(set(payloads(alone)) & set(payloads(frames))) >= 26
    assert [row["sample"] for row in shared] == pytest.approx([row["sample"] for row in alone], abs=2)


@pytest.mark.slow
def test_nodes_share_the_work_join_and_die(cli, cluster, s3, tmp_path):
    head, first, senders = cluster(), cluster(), [Sender("a"), Sender("b")]
    tables = {"radio": {"sf": 8}, "merge": {"combine": False}}
    listen, calls = {"address": f"tcp://127.0.0.1:{free_port()}"}, beacons(40, 0.2, sf=8)
    on_air(calls).tofile(tmp_path / "caller.cf32")
    with Serve(
        tmp_path, "--address", cluster.address, output=s3, gateway=[s.table for s in senders], listen=listen, **tables
    ) as serve:

        def exchange(label, count=8, midway=lambda: None):
            samples = [sender.frames(f"{label} {sender.name}", count) for sender in senders]
            for part in (slice(100_000), slice(100_000, None)):
                for sender, own in zip(senders, samples, strict=True):
                    sender.send(own[part])
                if part.stop:
                    midway()
            count = sum(len(sender.sent) for sender in senders)
            serve.until(lambda: sum(row["gateway"] != "caller" for row in serve.reported) >= count, label)

        exchange("one node")
        second = cluster()
        serve.until(lambda: serve.metric("workers") == 2, "the pool grows")
        workers = [actor for node in (first, second) for actor in actors(node, "FrameActor")]
        before = [actor.cpu_times().user for actor in workers]
        exchange("two nodes", 100)
        assert [actor.cpu_times().user - used > 0.1 for actor, used in zip(workers, before, strict=True)] == [
            True,
            True,
        ]
        assert not actors(head, "FrameActor")
        flags = ["--rate", "250k", "--name", "caller", "--connect", listen["address"], "--spool", tmp_path / "spool"]
        with subprocess.Popen([*LZN, "gateway", tmp_path / "caller.cf32", *flags]) as caller:
            serve.until(lambda: serve.metric("frames_total", "caller"), "a caller is read on a worker's node")
            (victim,) = (node for node in (first, second) if actors(node, "IngestActor"))
            exchange("a node dies", 16, lambda: kill_all(victim))
            assert caller.wait(240) == 0
        serve.interrupt()
    sent = sorted(payload.hex() for payload in (*senders[0].sent, *senders[1].sent, *payloads(calls)))
    assert sorted(row["payload"] for row in cli("query", s3, "--json").rows) == sent

    sender = Sender("c")
    (tmp_path / "job.toml").write_text(toml(output={"path": tmp_path / "job"}, gateway=[sender.table], **tables))
    job = [RAY, "job", "submit", f"--address=http://127.0.0.1:{cluster.jobs}", "--", RAY.with_name("lzn"), "serve"]
    with subprocess.Popen([*job, tmp_path / "job.toml", "--idle-exit", "1"]) as submitted:
        until(lambda: sender.socket.poll(100, 2) or submitted.poll() is not None, "the job reads its gateway", 240)
        assert submitted.poll() is None
        sender.send(sender.frames("job"))
    assert submitted.returncode == 0 and len(cli("query", tmp_path / "job", "--json").rows) == 8


def test_writers_on_several_machines_share_one_prefix_which_is_then_compacted(cli, s3, monkeypatch, tmp_path):
    stores, clock = [], Clock()
    for host, address in (("one", s3), ("two", s3), ("two", s3.replace("?", "/?"))):
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / host))
        stores.append(Store(address, clock=clock))
    for k in range(6):
        stores[k % 3].write([reception("ab"[k % 2], k // 2, b"%d" % (k // 2))])
        stores[k % 3].flush()
    before = stored(s3)
    assert [row["gateways"] for row in cli("query", s3, "--json").rows] == [["a", "b"]] * 3
    clock.now_s += 1000
    stores[0].step()
    assert stored(s3) == before and len(stores[0].location.entries("frames/day=2026-01-01")) == 1
