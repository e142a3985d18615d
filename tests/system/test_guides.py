"""Follow the manual's five guides as they are written, with real processes and a stand-in for the radio."""

import contextlib
import itertools
import os
import signal
import socket
import struct
import subprocess
import threading
import time
import uuid
from pathlib import Path

import pandas
import pyarrow.parquet as pq
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from lzn.ingest.sample_formats import CU8
from lzn.pipeline.simulate.transmitter import Transmission
from lzn.sinks.payloads.ciphers import aes_cmac, aes_ctr
from lzn.sinks.payloads.meshtastic import DEFAULT_KEY
from tests.helpers import LZN, beacons, free_port, on_air, until
from tests.manual import ROOT, blocks
from tests.page import ask
from tests.service import Offline, kill_all, marking
from tests.sinks.test_live import MOSQUITTO
from tests.system.test_cluster import cluster  # noqa: F401


class Guide(contextlib.ExitStack):
    """It works in the current folder. `swaps` replace the page's addresses with the test's own."""

    def __init__(self, name, swaps=(), own_home=True):
        super().__init__()
        self.page_port, self._mark = free_port(), uuid.uuid4().hex
        self._text = (ROOT / "docs" / f"{name}.md").read_text().replace("8600", str(self.page_port))
        for old, new in dict(swaps).items():
            assert old in self._text
            self._text = self._text.replace(old, new)
        self._environment = marking(self._mark) | (Offline(Path.cwd()).environment if own_home else {})
        self._running, self._python = [], {}
        self.callback(kill_all, self._mark)

    def follow(self, heading):
        """Do all that one section says, and return what each of its commands printed."""
        printed = []
        for block in blocks(self._text.split(f"\n## {heading}\n")[1].partition("\n## ")[0]):
            if block.language == "toml":
                Path(block.text.split()[1]).write_text(block.text)
            elif block.language == "python":
                exec(block.text, self._python)
            for arguments in block.commands if block.note != "not run" else []:
                command, how = [*LZN, *arguments], {"env": self._environment, "text": True}
                if block.note:
                    log = self.enter_context(Path("log").open("a"))  # noqa: SIM115
                    self._running.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log, **how))
                else:
                    printed.append(subprocess.check_output(command, timeout=300, **how))
        return printed

    def until(self, condition):
        until(
            lambda: time.sleep(0.5) or any(one.poll() is not None for one in self._running) or condition(),
            timeout_s=240,
        )
        assert not [one.args for one in self._running if one.poll() is not None], Path("log").read_text()

    def frames_on_the_page(self):
        return ask(self.page_port, "api/frames").get("frames", [])

    def press_ctrl_c(self):
        for process in reversed(self._running):
            process.send_signal(signal.SIGINT)
            assert process.wait(240) == 0


@contextlib.contextmanager
def radio(frames, rate_hz):
    """Play these frames, and then noise, to each client of an rtl_tcp server. Give its address."""
    first, noise = (CU8.encode(on_air(some, rate_hz, None if some else 0.1)) for some in (frames, []))

    def play(link):
        with contextlib.suppress(OSError), link:
            link.sendall(b"RTL0" + struct.pack(">II", 5, 29))
            due_s = time.monotonic()
            pieces = (first[at : at + len(noise)] for at in range(0, len(first), len(noise)))
            for piece in itertools.chain([noise] * 10, pieces, itertools.repeat(noise)):
                due_s += len(piece) / 2 / rate_hz
                time.sleep(max(due_s - time.monotonic(), 0))
                link.sendall(piece)

    def serve():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=play, args=[server.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}"
        server.shutdown(socket.SHUT_RDWR)


def long_fast(text):
    """A text on Europe's LongFast, 125 kHz over the guides' centre, that its sender allows on MQTT."""
    head = struct.pack("<3I4B", 0xFFFFFFFF, 0x0A0B0C0D, 7, 0x63, 8, 0, 0x0D)
    data = aes_ctr(
        DEFAULT_KEY, head[8:12] + bytes(4) + head[4:8] + bytes(4), b"\x08\x01\x12%c%b\x48\x01" % (len(text), text)
    )
    return Transmission(head + data, 0.1, 11, 250e3, sync_word=0x2B, preamble_symbols=16, offset_hz=125e3)


def thermometer(fcnt, celsius):
    """An uplink with the guide's keys, laid out as LoRaWAN 1.0 says."""
    which = struct.pack("<BII", 0, 0x26011BDA, fcnt)
    data = aes_ctr(
        bytes(range(16, 32)), b"\x01" + bytes(4) + which + b"\0\1", struct.pack(">BBh", 1, 103, 10 * celsius)
    )
    frame = struct.pack("<BIBHB", 0x40, 0x26011BDA, 0, fcnt, 1) + data
    mic = aes_cmac(bytes(range(16)), b"\x49" + bytes(4) + which + bytes([0, len(frame)]) + frame)[:4]
    return Transmission(frame + mic, 0.2 * fcnt, offset_hz=300e3)


@pytest.mark.slow
def test_one_dongle(cli):
    with radio([long_fast(b"hello mesh")], 1e6) as address, Guide("one-dongle", {"127.0.0.1:1234": address}) as guide:
        guide.follow("Listen")
        guide.until(lambda: "hello mesh" in str(guide.frames_on_the_page()))
        listed, devices = guide.follow("Look back")
        guide.press_ctrl_c()
    assert "hello mesh" in listed and "0a0b0c0d" in devices


@pytest.mark.slow
@pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is absent")
def test_a_community(cli):
    broker_port, port, topics, client = free_port(), free_port(), set(), Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_message = lambda _, __, message: topics.add(message.topic)
    swaps = {"broker.example": f"127.0.0.1:{broker_port}"}
    swaps |= dict.fromkeys(["*:5600", "server.example:5600"], f"127.0.0.1:{port}")
    with radio([long_fast(b"hello")], 1e6) as address, Guide("community", swaps | {"127.0.0.1:1234": address}) as guide:
        guide.callback(subprocess.Popen([MOSQUITTO, "-p", str(broker_port)], stderr=subprocess.DEVNULL).kill)
        client.connect_async("127.0.0.1", broker_port)
        client.loop_start()
        guide.callback(client.loop_stop)
        guide.follow("Set up the service")
        guide.until(lambda: client.is_connected() and ask(guide.page_port, "state").get("phase") == "live")
        guide.follow("Set up each gateway")
        guide.until(lambda: len(topics) == 2)
        gateways, links = guide.follow("See who hears what")
        assert "hello" in str(guide.frames_on_the_page())
        guide.press_ctrl_c()
    assert all(topic.startswith("msh/EU_868/2/e/LongFast/!") for topic in topics)
    assert "mast" in gateways and "attic" in gateways and links.count("0a0b0c0d") >= 2


@pytest.mark.slow
def test_lorawan(cli):
    frames = [thermometer(1, 12), thermometer(2, 13), thermometer(5, -4)]
    with radio(frames, 2e6) as address, Guide("lorawan", {"127.0.0.1:1234": address}) as guide:
        guide.follow("Give lzn your devices' keys")
        guide.follow("Listen")
        guide.until(lambda: len(guide.frames_on_the_page()) == 3)
        devices, missing = guide.follow("Find what is missing")
        guide.follow("Export the values")
        guide.press_ctrl_c()
    assert devices.splitlines()[-1].split()[:3] == ["cellar", "3", "2"]
    assert missing.splitlines()[-1].split()[:3] == ["cellar", "3", "2"]
    values = pandas.read_parquet("values.parquet").sort_values("fcnt")
    assert values[["device", "celsius"]].values.tolist() == [["cellar", 12], ["cellar", 13], ["cellar", -4]]


@pytest.mark.slow
def test_python_and_a_batch(cli):
    with Guide("python") as guide:
        for heading in ("Simulate and decode", "Look inside a frame", "Read a long recording", "Decode a batch on Ray"):
            guide.follow(heading)
    stored = pq.read_table("trials/receptions").to_pandas().groupby("gateway").size()
    assert stored["trial-1"] == 20 and stored["trial-2"] >= 18


@pytest.mark.slow
def test_a_cluster(cli, cluster, s3, monkeypatch):  # noqa: F811
    cluster(), cluster()
    monkeypatch.setitem(os.environ, "RAY_ADDRESS", cluster.address)  # `auto` then finds no other Ray on this machine
    with (
        radio(beacons(3), 250e3) as address,
        Guide("cluster", {"192.0.2.10:1234": address, "s3://BUCKET/PREFIX": s3}, own_home=False) as guide,
    ):
        guide.follow("Start the service")
        guide.until(lambda: cli("query", s3, "--json").out.count("roof") == 3)
        (gateways,) = guide.follow("Query it")
        guide.press_ctrl_c()
    assert gateways.splitlines()[-1].split()[:2] == ["roof", "3"]
