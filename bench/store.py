"""What the store costs at one frame a second, heard by three gateways. Its clock is sped up.

python -m bench.store [writes] [queries] [page] [--hours 24]
"""

import contextlib
import http.client
import logging
import os
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc

from lzn.pipeline.records import HealthRecord, Reception, to_time
from lzn.sinks.parquet import files
from lzn.sinks.parquet.files import DAY_S
from lzn.sinks.parquet.store import SYNC_S, Store
from lzn.sinks.parquet.table import Table

from .parts import run_parts
from .speed import LZN
from .tables import header, row
from .town import write_town

_GATEWAYS = {"mast": 0.0, "roof": 0.03, "shed": -0.4}  # with the errors of their clocks
_SCRATCH = Path.home() / ".cache"  # a real disk, where /tmp may be memory


def _heard(second: int, random: np.random.Generator) -> Iterator[Reception]:
    payload = b"\x40" + (second % 200).to_bytes(4, "little") + b"\0" + (second // 200 % 65536).to_bytes(2, "little")
    payload += b"\1" + random.bytes(15)
    at_s = second + random.random()
    for gateway, error_s in _GATEWAYS.items():
        time_ns = round((at_s + error_s) * 1e9)
        sample = round(at_s % DAY_S * 1e6, 3)
        snr_db, cfo_hz, clock_ppm = np.round(random.normal(0, [5, 2000, 3]), 2).tolist()
        yield Reception(
            gateway=gateway, sample=sample, sync_sample=sample + 10_240, time=to_time(time_ns), frequency_hz=868.1e6,
            offset_hz=0.0, bandwidth_hz=125e3, sf=7, cr=1, sync_word=0x34, inverted=False, crc="ok", payload=payload,
            snr_db=snr_db, power_dbfs=snr_db - 40, rssi_dbm=None, cfo_hz=cfo_hz, clock_ppm=clock_ppm, ldro=False,
            implicit=False, length=len(payload), preamble_symbols=8, airtime_s=0.0617, long_interleaving=False,
            sync_time_ns=time_ns + 10_240_000, receiver="best",
        )  # fmt: skip


def serve(address: str, first_s: int, seconds: int, watch: Callable[[int], None] = lambda _: None) -> None:
    """Write as `lzn serve` would: each reception by itself, and each gateway's health once a minute."""
    now_s = first_s
    random = np.random.default_rng(0)
    with contextlib.closing(Store(address, clock=lambda: now_s)) as store:
        for now_s in range(first_s, first_s + seconds):
            for heard in _heard(now_s, random):
                store.write([heard])
            if now_s % 60 == 0:
                now = datetime.fromtimestamp(now_s, UTC)
                store.write(
                    health_records=[HealthRecord(name, now, 60, "up", 60, 60, -40.0, 0.0, now_s) for name in _GATEWAYS]
                )
            if now_s % SYNC_S == 0:
                store.sync()
            store.step()
            watch(now_s)


def _midnight_s(days_ago: int) -> int:
    return (int(time.time()) // DAY_S - days_ago) * DAY_S


def _on_a_disk(hours: float) -> None:
    """It starts two hours before a midnight, so that compactions are counted."""
    with tempfile.TemporaryDirectory(dir=_SCRATCH) as folder:
        most_files = 0

        def watch(now_s: int) -> None:
            nonlocal most_files
            if now_s % 600 == 0:
                most_files = max(most_files, len(list(Path(folder).glob("frames/*/*"))))

        before = psutil.Process().io_counters()
        cpu_s = time.process_time()
        serve(folder, _midnight_s(3) - 7200, round(3600 * hours), watch)
        after = psutil.Process().io_counters()
        days = hours / 24
        kept = sum(path.stat().st_size for path in Path(folder).glob("[a-z]*/*/*"))
        row("Written to the disk", f"{(after.write_bytes - before.write_bytes) / days / 1e6:.0f} MB")
        row("Kept", f"{kept / days / 1e6:.0f} MB")
        row("CPU", f"{(time.process_time() - cpu_s) / days:.0f} s")
        row("Files of frames at one time, to which each earlier day adds one", most_files)


def _on_s3(hours: float) -> None:
    import pyarrow.fs
    from moto.server import ThreadedMotoServer

    requests: list[Any] = []
    logging.getLogger("werkzeug").addFilter(lambda record: bool(requests.append(record.created)))
    logging.getLogger("werkzeug").setLevel(logging.INFO)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    with tempfile.TemporaryDirectory() as state:
        os.environ.update(AWS_ACCESS_KEY_ID="a", AWS_SECRET_ACCESS_KEY="b", AWS_EC2_METADATA_DISABLED="true")
        os.environ["XDG_STATE_HOME"] = state
        options = "endpoint_override={}:{}&scheme=http&region=us-east-1".format(*server.get_host_and_port())
        pyarrow.fs.FileSystem.from_uri(f"s3://lzn?{options}&allow_bucket_creation=true")[0].create_dir("lzn")
        serve(f"s3://lzn/store?{options}", _midnight_s(3) - 7200, round(3600 * hours))
    server.stop()
    row("Requests to S3, in place of a disk", round(len(requests) * 24 / hours))


def writes(hours: float) -> None:
    header(f"The cost of a day, from a run of {hours:g} hours", "Result")
    _on_a_disk(hours)
    _on_s3(hours)


def _many_days(folder: str, count: int) -> None:
    """Write the last two hours, and copy their frames to each earlier day twelve times over, into one file."""
    first_s = int(time.time()) - 7200
    serve(folder, first_s, 7200)
    location = Store(folder, clock=time.time).location
    frames = Table(location, "frames")
    rows = pa.concat_tables(frames.parts(first_s - 60, first_s + 7300))
    for day_s in map(_midnight_s, range(2, count + 1)):
        steps = (timedelta(seconds=day_s + 2 + 7199 * k - first_s) for k in range(12))
        day = pa.concat_tables(rows.set_column(1, "time", pc.add(rows["time"], step)) for step in steps)
        location.write(f"{frames.folder(day_s)}/{files.new_name(day)}", files.encode(day))


def _cost(*arguments: str) -> tuple[float, float]:
    """Return the CPU seconds and the most megabytes that a query takes to list the stored frames."""
    with tempfile.TemporaryFile() as out, psutil.Popen([*LZN, "query", *arguments], stdout=out) as process:
        megabytes = 0.0
        listed = 0
        idle = 0
        while idle < 30 and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.02)
            megabytes = max(megabytes, process.memory_info().rss / 1e6)
            before = listed
            listed = os.fstat(out.fileno()).st_size
            idle = idle + 1 if listed and listed == before else 0
        cpu_s = sum(process.cpu_times()[:2])
        process.kill()
    assert listed
    return cpu_s, megabytes


def queries(hours: float) -> None:
    questions = ("--since 1h", "--follow --limit 10", "--follow --since 1h")
    header("Days in the store", *(f"`{flags}`" for flags in questions))
    for count in (1, 480):
        with tempfile.TemporaryDirectory(dir=_SCRATCH) as folder:
            _many_days(folder, count)
            costs = [min(_cost(folder, *flags.split()) for _ in range(3)) for flags in questions]
        row(count, *(f"{cpu_s:.2f} CPU s, {megabytes:.0f} MB" for cpu_s, megabytes in costs))


def page(hours: float) -> None:
    """Time each of the page's answers on a week of 5 million receptions, through `lzn web`."""
    with tempfile.TemporaryDirectory(dir=_SCRATCH) as folder, socket.create_server(("127.0.0.1", 0)) as probe:
        count = write_town(folder, datetime(2026, 1, 8, 14, tzinfo=UTC), 600, 265)
        port = probe.getsockname()[1]
        probe.close()

        def answer_s(path: str) -> float:
            began_s = time.monotonic()
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                connection.request("GET", f"/api/{path}")
                assert connection.getresponse().status == 200
            return time.monotonic() - began_s

        with psutil.Popen([*LZN, "web", folder, "--bind", str(port)], stderr=subprocess.PIPE) as server:
            server.stderr.readline()
            header(f"The page on {count:,} receptions", "Result")
            row("The first answer", f"{answer_s('links'):.1f} s")
            names = "frames", "overview", "devices", "channels", "gateways", "links", "map"
            views = {f"A day's {name}": [name] * 5 for name in names}
            views["A mesh node's history"] = [f"device?device=meshtastic:0a0b{k:04x}" for k in range(5)]
            views["A LoRaWAN device's history"] = [f"device?device=lorawan:2600{4 * k + 1:04x}" for k in range(5)]
            for label, paths in views.items():
                row(label, f"{statistics.median(map(answer_s, paths)):.2f} s")
            row("Memory of the process that answers", f"{server.children()[0].memory_info().rss / 1e6:.0f} MB")
            server.terminate()


if __name__ == "__main__":
    run_parts(__doc__, (writes, queries, page), "--hours", 24.0)
