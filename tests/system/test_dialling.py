"""Gateways that dial a real service, on links that fail."""

import contextlib
import json
import select
import socket
import subprocess
import sys
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import pytest

from bench.links import each_second
from bench.proxy import Proxy
from bench.together import fleet_streams
from lzn.pipeline.simulate.transmitter import Transmission
from tests.helpers import LZN, free_port, on_air, payloads, uplink
from tests.service import Serve, actors, kill_all

pytestmark = pytest.mark.slow
RADIO = {"sf": 8, "rate": "250k", "center": "868.1M"}
#: The command line, on a machine whose clock is 90 days behind.
BEHIND = [
    sys.executable, "-c",
    "import sys, time; real = time.time_ns; time.time_ns = lambda: real() - 90 * 86400 * 10**9;"
    "from lzn.cli.main import main; sys.exit(main())",
]  # fmt: skip


def start(stack, name, address, *flags, lzn=LZN):
    command = [
        *lzn,
        "gateway",
        f"{name}.cf32",
        "--name",
        name,
        "--connect",
        address,
        "--spool",
        f"{name}.spool",
        *flags,
    ]
    process = stack.enter_context(subprocess.Popen(command))
    stack.callback(process.kill)
    return process


def test_both_kinds_lose_nothing_to_a_hung_link_a_killed_service_or_a_dead_actor(cli, tmp_path):
    frames = [Transmission(uplink(1, k), 0.1 + k / 4, 8) for k in range(180)]
    port, names = free_port(), ("frames", "samples")
    for name in names:
        on_air(frames).tofile(f"{name}.cf32")
    tables = {"radio": RADIO, "listen": {"address": f"tcp://127.0.0.1:{port}"}, "cluster": {"workers": 1}}
    with contextlib.ExitStack() as stack:
        network = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        network.bind(("127.0.0.1", 0))
        more = {"keep_days": 7, "udp": f"127.0.0.1:{network.getsockname()[1]}"}
        proxy = stack.enter_context(contextlib.closing(Proxy(port, 0.3)))
        with Serve(tmp_path, more=more, **tables) as first:
            gateways = [start(stack, name, proxy.address, "--send", name, lzn=BEHIND) for name in names]
            first.until(lambda: all(Counter(row["gateway"] for row in first.reported)[name] > 8 for name in names))
            assert not list(tmp_path.glob("*.spool/*")) and first.err.count("90.0 days behind") == 2
            actors(first.mark, "IngestActor")[0].kill()
            first.until(lambda: first.metric("restarts_total", "samples"))
            proxy.hang(down=False)
            first.until(lambda: first.err.count("has dialled in") == 4)
            kill_all(first.mark)
        time.sleep(5)  # so that some frames are stale, however fast the service starts
        with Serve(tmp_path, more=more, **tables) as second:
            assert [gateway.wait(240) for gateway in gateways] == [0, 0]
            second.until(lambda: not actors(second.mark, "IngestActor"), "those that have left free their actors")
            second.interrupt()
        forwarded = []
        while select.select([network], [], [], 0)[0]:
            forwarded += json.loads(network.recv(2000)[12:]).get("rxpk", [])
    stored = second.rows("frames")
    assert payloads(frames) == sorted(row["payload"] for row in stored) and not second.rows("gaps")
    assert all(row["gateways"] == list(names) and (datetime.now(UTC) - row["time"]).days == 0 for row in stored)
    reported = Counter((row["gateway"], row["payload"]) for row in first.reported + second.reported)
    assert max(reported.values()) == 1 and 16 < len(forwarded) < 2 * len(frames) - 16


def test_gateways_of_both_kinds_decode_together_and_are_remembered(cli, tmp_path):
    sent, address = each_second(14, sf=8, snr_db=-18), f"tcp://127.0.0.1:{free_port()}"
    for name, chunks in fleet_streams(sent, 4)[0].items():
        Path(f"{name}.cf32").write_bytes(b"".join(chunk.samples.tobytes() for chunk in chunks))
    tables = {"radio": RADIO, "listen": {"address": address}, "cluster": {"workers": 1}}
    with contextlib.ExitStack() as stack:
        with Serve(tmp_path, **tables) as serve:
            thin = ["--send", "frames", "--uplink", "500k"]
            gateways = [start(stack, name, address, *thin * (name != "0")) for name in "0123"]
            assert [gateway.wait(240) for gateway in gateways] == [0] * 4
            again = start(stack, "1", address, *thin)
            serve.until(lambda: serve.err.count("1 has dialled in") == 2 and serve.metric("up", "1"))
            again.kill()
            serve.interrupt()
            heard = set(payloads(serve.reported))
        assert heard <= set(payloads(sent)) and len(heard) >= 12 and sum(row["combined"] for row in serve.reported) > 20
        with Serve(tmp_path, **tables) as serve:
            serve.until(lambda: "is absent" in serve.err)
            serve.interrupt()
            assert [line.split()[3] for line in serve.err.splitlines() if "is absent" in line] == ["1"]
