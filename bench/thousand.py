"""One service and a thousand gateways that send frames. It is then killed, so that all dial at once with a backlog.

python -m bench.thousand [--gateways 1000] [--minutes 20]
"""

import argparse
import contextlib
import resource
import socket
import time

import numpy as np
import pyarrow.parquet as pq

from lzn.ingest.link.invitation import invite, read_invitation
from lzn.ingest.zeromq.curve import make_keys, read_key

from .parts import scratch
from .running import Listening
from .simulated_fleet import NEIGHBOURHOOD, SimulatedFleet
from .tables import header, row

_SETTLING_S = 20.0
_OUTAGE_S = 10.0
_CATCHING_UP_S = 180.0


def _invited(count: int, address: str) -> SimulatedFleet:
    folder = scratch()
    names = [f"g{index:04}" for index in range(count)]
    make_keys("server", folder)
    server_key = read_key(folder / "server.key_secret", secret=True)[0]
    for name in names:
        invite(name, address, server_key, folder / "allowed", folder / f"{name}.invite")
    return SimulatedFleet([read_invitation(str(folder / f"{name}.invite")) for name in names], folder / "spools")


def _steady(fleet: SimulatedFleet, service: Listening, minutes: float) -> None:
    while not all(gateway.uplink.is_up for gateway in fleet.gateways):
        fleet.run(1, transmits=False)
    fleet.run(_SETTLING_S)
    began_s = time.monotonic()
    cpu_s = service.cpu_s()
    memory_mb = []
    for _ in range(10):
        fleet.run(6 * minutes)
        memory_mb.append(round(service.memory_mb()))
    cores = (service.cpu_s() - cpu_s) / (time.monotonic() - began_s)
    ends = ((at_s, fleet.ended_s[bytes.fromhex(payload)]) for at_s, payload in list(service.reported))
    delays_s = [at_s - ended_s for at_s, ended_s in ends if ended_s > began_s]
    median_s, worst_s = np.percentile(delays_s, [50, 99])
    header(f"{len(fleet.gateways):,} gateways, for {minutes:g} minutes", "Result")
    row("Cores", f"{cores:.2f}")
    row("Memory after each tenth of the run, in GB", ", ".join(f"{one / 1e3:.2f}" for one in memory_mb))
    row(f"Delay of {len(delays_s):,} receptions: median and 99th percentile", f"{median_s:.2f} and {worst_s:.2f} s")


def main(count: int, minutes: float) -> None:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with contextlib.closing(_invited(count, address)) as fleet:
        with contextlib.closing(Listening(address, count)) as first:
            _steady(fleet, first, minutes)
            first.kill()
        fleet.run(_OUTAGE_S)
        with contextlib.closing(Listening(address, count)) as second:
            began_s = time.monotonic()
            while not all(gateway.uplink.is_up for gateway in fleet.gateways) or not second.reported:
                fleet.run(1)
            while any(one.spool.size_bytes for one in fleet.gateways) and time.monotonic() < began_s + _CATCHING_UP_S:
                fleet.run(1, transmits=False)
            caught_up_s = time.monotonic() - began_s
    stored = pq.read_table(second.store / "frames", columns=["payload", "gateways"]).to_pylist()
    whole = {row["payload"] for row in stored if len(row["gateways"]) == NEIGHBOURHOOD} & fleet.ended_s.keys()
    row("After the kill, from the new start until every spool is empty", f"{caught_up_s:.0f} s")
    row(
        "Frames sent, stored, and stored with all five gateways",
        f"{len(fleet.ended_s):,}, {len(stored):,}, {len(whole):,}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--gateways", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=20.0)
    given = parser.parse_args()
    main(given.gateways, given.minutes)
