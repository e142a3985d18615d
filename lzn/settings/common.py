"""Settings other than the radio's that several commands, or a command and the config, share."""

import re
from collections.abc import Callable
from typing import Any

from lzn.ingest.zeromq.wire_format import check_name

from . import values
from .keys_file import read_keys
from .setting import Setting, SettingTable


def _one_or_more(parse: Callable[[Any], str]) -> Callable[[Any], tuple[str, ...]]:
    return lambda value: tuple(map(parse, value if isinstance(value, list) else [value]))


def _tiles(value: Any) -> str:
    if not re.fullmatch(r"https?://[\w.:{}\[\]-]+/\S*", address := values.text(value)) or "{z}" not in address:
        raise ValueError("write the tiles' address as https://HOST/{z}/{x}/{y}.png")
    return address


JSON = Setting(values.flag, "one JSON object per line")
WORKERS = Setting(values.whole(1, 4096), "threads, or workers on Ray (default: one for each core)")
SOCKET = Setting(values.choice(sub="sub", pull="pull"), "sub or pull, for a ZeroMQ source", "sub")
IDLE_EXIT = Setting(values.number(0, 1e9), "finish once samples have come and then stayed away for this many seconds")
NAME = Setting(
    lambda value: check_name(values.text(value)),
    "all the sources are this one gateway (default: the file's or the host's name)",
)
EUI = Setting(values.hex_digits(16), "that gateway's EUI at a network server (default: derived from its name)")
KEYS = Setting(read_keys, "a TOML file with the keys of your own devices and channels")
WEB = Setting(values.text, "serve the live page on HOST:PORT, or on a port of the loopback interface")
TILES = Setting(_tiles, "draw the page's map on tiles from this server, as in https://HOST/{z}/{x}/{y}.png")
LIVE_OUTPUTS: SettingTable = {
    "pcap": Setting(values.path, "write LoRaTap to this file or pipe; - is stdout"),
    "udp": Setting(values.text, "forward uplinks to a LoRaWAN network server at HOST:PORT"),
    "mqtt": Setting(
        _one_or_more(values.text),
        "publish on mqtt://USER@HOST:PORT/PREFIX; LZN_MQTT_PASSWORD gives the password",
        repeats=True,
        secret=True,
    ),
    "mqtt_format": Setting(
        _one_or_more(values.choice(lzn="lzn", meshtastic="meshtastic", meshcore="meshcore")),
        "lzn, or meshtastic or meshcore for their maps (default: lzn)",
        repeats=True,
    ),
    "mqtt_ca": Setting(values.path, "the certificate that vouches for an mqtts:// broker (default: the system's)"),
}
