"""A real `lzn serve` in a process of its own, and gateways for it."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
import urllib.request
import uuid
from collections import Counter
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import zmq

from lzn.ingest.sample_formats import CS16
from lzn.ingest.zeromq import wire_format as wire
from lzn.pipeline.records import Chunk, Run, to_ns
from lzn.sinks.views.filters import Filters
from lzn.sinks.views.query import Database, Memory
from tests.helpers import LZN, START, beacons, free_port, on_air, until

_FRAME_S = 0.4  # the longest that these tests send


def toml(**tables):
    lines = []
    for name, table in tables.items():
        for one in table if isinstance(table, list) else [table]:
            lines += [f"[[{name}]]" if isinstance(table, list) else f"[{name}]"]
            lines += [f"{key} = {json.dumps(value, default=str)}" for key, value in one.items()]
    return "\n".join(lines) + "\n"


def marked(mark):
    """The living processes that have inherited this mark."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get("LZN_TEST_MARK") == mark and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def marking(mark):
    return os.environ | {"LZN_TEST_MARK": mark, "SPT_NOENV": "1"}  # a process title would overwrite the mark


def kill_all(mark):
    for process in marked(mark):
        with contextlib.suppress(psutil.Error):
            process.kill()


def actors(mark, kind):
    found = []
    for process in marked(mark):
        with contextlib.suppress(psutil.Error):
            found += [process] if " ".join(process.cmdline()).startswith(f"ray::{kind}") else []
    return found


class Offline:
    """An environment with an empty home, whose Python processes are stopped short of any other host."""

    def __init__(self, folder):
        self.home, self._notes = Path(tempfile.mkdtemp(dir=folder)), folder / f"{uuid.uuid4().hex}.contacts"
        self.environment = {
            "HOME": str(self.home),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
            "PYTHONPATH": str(Path(__file__).with_name("offline")),
            "LZN_TEST_CONTACTS": str(self._notes),
        }

    def noted(self, kind):
        return [line for line in self._notes.read_text().splitlines() if line.startswith(kind)]

    def assert_kept_to_itself(self):
        assert self.noted("start") and not self.noted("contact") and not list(self.home.iterdir())


class Serve:
    def __init__(self, folder, *flags, output=None, more=None, lzn=LZN, **tables):
        self.mark, self.port, self.store = uuid.uuid4().hex, free_port(), folder / "store"
        self._out, self._err, self.config = (folder / f"{self.mark}.{kind}" for kind in ("out", "err", "toml"))
        self._output, self.temporary = output or self.store, Path(tempfile.mkdtemp(prefix="t", dir="/tmp"))
        self._more, self.offline = more or {}, Offline(folder)
        self.configure(**tables)
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [*lzn, "serve", self.config, "--json", *flags]
            self.process = subprocess.Popen(
                command,
                stdout=out,
                stderr=err,
                env=marking(self.mark) | self.offline.environment | {"TMPDIR": str(self.temporary)},
                start_new_session=True,
            )

    def configure(self, **tables):
        self.config.write_text(toml(output={"path": self._output, "metrics": str(self.port)} | self._more, **tables))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        print(self.err)
        kill_all(self.mark)
        self.process.wait()
        shutil.rmtree(self.temporary)

    @property
    def err(self):
        return self._err.read_text()

    @property
    def reported(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def until(self, condition, what=""):
        until(lambda: condition() or self.process.poll() is not None, what, 240)
        assert condition(), what

    def metric(self, name, gateway=None):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = opener.open(f"http://127.0.0.1:{self.port}/metrics").read().decode()
        label = f'{{gateway="{gateway}"}}' if gateway else ""
        found = re.search(rf"^lzn_{name}{re.escape(label)} (\S+)$", page, re.MULTILINE)
        return float(found[1]) if found else 0.0

    def rows(self, table):
        """While it runs, only `lzn query` has the latest rows."""
        if self.process.poll() is not None:
            return pq.read_table(self.store / table).to_pylist()
        names, rows = Database(Memory(str(self.store)), Filters()).ask(f"FROM {table}")
        return [dict(zip(names, row, strict=True)) for row in rows]

    def interrupt(self):
        """As Ctrl-C in a terminal does: to the whole process group."""
        os.killpg(self.process.pid, signal.SIGINT)
        self.finish()

    def finish(self, code=0):
        assert self.process.wait(240) == code and "Traceback" not in self.err
        until(lambda: not marked(self.mark), "all its processes end", 30)
        assert not list(self.temporary.iterdir())
        self.offline.assert_kept_to_itself()

    def assert_balanced(self, *senders):
        """Each frame that was sent is stored once, or lies in a gap of its gateway."""
        stored, gaps = Counter((row["gateway"], row["payload"]) for row in self.rows("receptions")), self.rows("gaps")
        for sender in senders:
            spans = [
                ((g["time"] - START).total_seconds(), g["duration_s"]) for g in gaps if g["gateway"] == sender.name
            ]
            for payload, at_s in sender.sent.items():
                in_a_gap = any(first_s - _FRAME_S < at_s < first_s + duration_s for first_s, duration_s in spans)
                assert stored[sender.name, payload] in ((0, 1) if in_a_gap else (1,)), (payload, at_s, spans)


class Sender:
    """A gateway that sends only when told to. Its time starts at START."""

    def __init__(self, name, kind=zmq.PUSH):
        self.name, self.position, self.sent = name, 0, {}
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.linger, self.socket.sndtimeo = 0, 240_000
        self.address = f"tcp://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.table = {"name": name, "source": self.address, "socket": "pull" if kind == zmq.PUSH else "sub"}

    def send(self, samples, pause_s=0.0, size=12_500):
        for first in range(0, len(samples), size):
            run = Run(250e3, 868.1e6, antennas=samples[0].size)
            chunk = Chunk(run, self.position, samples[first : first + size], to_ns(START) + 4000 * self.position)
            self.socket.send(wire.pack(self.name, chunk, CS16))
            self.position = chunk.stop
            time.sleep(pause_s)

    def frames(self, label, count=8):
        """Samples of frames that overlap, noted as sent from the present position on."""
        frames = beacons(count, 0.06, label.encode(), sf=8)
        self.sent |= {frame.payload: self.position / 250e3 + frame.start_s for frame in frames}
        return on_air(frames, duration_s=0.06 * count + 0.4, seed=self.position)
