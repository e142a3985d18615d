"""The command line. Each command's work is in `lzn.cli.commands`, and is imported only when it runs."""

import argparse
import gc
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

_NEGATIVE = re.compile(r"-\.?\d")
_RECORDING_FLAGS = {
    "--format": "cf32, cs16, cs8, cu8, wav, sigmf, npy (default: from metadata or name)",
    "--rate": "sample rate, such as 2M (default: from metadata or name)",
    "--center": "tuned frequency, such as 868.3M (default: from metadata or name)",
    "--start": "UTC time of the first sample (default: from metadata, name or arrival)",
}
_CHANNEL_FLAGS = {
    "--preset": "a LoRaWAN region (eu868, us915, …) or Meshtastic preset (meshtastic-longfast, …)",
    "--channel": "channel frequency; repeat for more (default: the centre)",
    "--offset": "channel frequency relative to the centre; repeat for more",
    "--bw": "bandwidth (default: 125k)",
    "--gain": "a live SDR's gain in dB (default: automatic)",
}
_RECEIVER_FLAGS = {
    "--sf": "spreading factors: 8, 7,9 or 7-12 (default: 7-12)",
    "--sync-word": "0x34, 0x12,0x34 or any (default: any)",
    "--preamble": "the shortest preamble expected (default: any, which is 6 or more)",
    "--max-cfo": "largest carrier offset (default: a quarter of the bandwidth)",
    "--ldro": "low-data-rate mode: auto, on or off (default: auto)",
    "--iq": "normal, inverted or both (default: normal)",
    "--implicit": "header-less frames, as LEN:CR[:nocrc] with CR from 1 to 4",
    "--ppm": "the SDR's known clock error",
    "--rssi-offset": "dBm at full scale",
    "--receiver": "best, or paper for LZn as published (default: best)",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lzn: error: {message.encode('unicode_escape').decode()}: see `{self.prog} --help`\n")


def _options(parser: Any, flags: dict[str, str]) -> None:
    for flag, text in flags.items():
        parser.add_argument(
            flag, help=text, metavar="X", action="append" if flag in ("--channel", "--offset") else "store"
        )


def _switches(parser: Any, flags: dict[str, str]) -> None:
    for flag, text in flags.items():
        parser.add_argument(flag, help=text, action="store_true", default=None)


def _radio(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("radio")
    _options(group, _RECORDING_FLAGS | _CHANNEL_FLAGS | _RECEIVER_FLAGS)
    _switches(group, {"--keep-bad": "also report frames whose CRC fails"})


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lzn",
        description="A software LoRa receiver for weak and collided frames.",
        epilog="Start with `lzn demo`, or `lzn scan FILE`.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, /, **positionals: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for key, meaning in positionals.items():
            sub.add_argument(
                key,
                metavar=key.upper().removesuffix("S"),
                help=meaning,
                nargs={"files": "+", "sql": "?"}.get(key),
            )
        return sub

    sub = command("demo", "three simulated gateways through ZeroMQ and Ray into Parquet, then a query")
    _options(sub, {"--out": "keep the Parquet store in this folder"})

    for name, text in (
        ("decode", "decode recordings or a live source"),
        ("detect", "synchronise only: one line per preamble"),
    ):
        sub = command(name, text, files="a recording, - for stdin, rtl_tcp://HOST:PORT, tcp://HOST:PORT or soapy:ARGS")
        _radio(sub)
        _switches(
            sub,
            {
                "--json": "one JSON object per line",
                "--annotate": "write SigMF annotations beside each recording",
            },
        )
        _options(sub, {
            "--address": "shard recordings over Ray: local, or a cluster's address",
            "--workers": "actors to shard over (default: one for each core)",
            "--socket": "sub or pull, for a ZeroMQ source (default: sub)",
            "--idle-exit": "with a live source, finish after this many silent seconds",
        })  # fmt: skip
        if name == "decode":
            _options(sub, {
                "--out": "also store frames as Parquet in this folder or s3:// prefix",
                "--pcap": "write LoRaTap to this file or pipe; - is stdout",
                "--udp": "forward uplinks to a LoRaWAN network server at HOST:PORT",
                "--mqtt": "publish on mqtt://HOST:PORT/PREFIX",
                "--save-failed": "keep the samples around failed frames in this folder, as SigMF",
            })  # fmt: skip

    sub = command("scan", "find the channels and settings in an unknown recording", file="a recording")
    _options(sub, _RECORDING_FLAGS | {"--seconds": "search all of this much (default: the most promising 8M samples)"})
    _switches(sub, {"--json": "one JSON object per line"})

    sub = command("serve", "run the pipeline for the gateways in a config file", config="a TOML file")
    _options(
        sub,
        {
            "--address": "join this Ray cluster instead of starting Ray here",
            "--idle-exit": "finish once data has come and all sources have then been silent for this many seconds",
        },
    )
    _switches(sub, {"--json": "print receptions as JSON lines"})

    sub = command(
        "gateway",
        "read an SDR or a recording and send it to `lzn serve`",
        source="a recording, - for stdin, rtl_tcp://HOST:PORT or soapy:ARGS",
    )
    _options(sub, _RECORDING_FLAGS | _CHANNEL_FLAGS | {
        "--name": "this gateway's name (default: the host's)",
        "--bind": "wait here for the server (default: tcp://127.0.0.1:5555)",
        "--connect": "dial out to the server's [listen] address instead",
        "--socket": "pub or push, when binding (default: pub)",
        "--bits": "8, 16 or 32 bits for each of I and Q (default: as the source has)",
        "--speed": "for a recording: times real time, or 0 for as fast as it is taken (default: 1)",
        "--secret-key": "this gateway's .key_secret file",
        "--server-key": "the server's .key file, when dialling out",
        "--allowed-keys": "a folder of .key files that may connect, when binding",
    })  # fmt: skip

    sub = command("keygen", "make a CurveZMQ key pair", name="the gateway's or server's name")
    _options(sub, {"--out": "the folder to write to (default: this one)"})

    sub = command(
        "query",
        "list, filter, summarise and export stored frames",
        dir="the store",
        sql="DuckDB SQL on frames, receptions and gaps",
    )
    _options(sub, {
        "--since": "a UTC time, or 90s, 15m, 2h, 7d ago", "--until": "likewise", "--gateway": "heard by this gateway",
        "--sf": "spreading factors", "--device": "a DevAddr, DevEUI or Meshtastic node, in hex",
        "--limit": "at most this many rows",
    })  # fmt: skip
    sub.add_argument(
        "--summary",
        nargs="?",
        const="gateway",
        choices=["gateway", "sf", "device", "hour"],
        help="count by one of these",
    )
    _switches(
        sub.add_mutually_exclusive_group(),
        {"--json": "one JSON object per line", "--csv": "CSV that is safe to open in a spreadsheet"},
    )

    sub = command("report", "one self-contained HTML page about a store", dir="the store")
    _options(sub, {"--out": "the page to write (default: report.html)"})

    sub = command("plot", "draw a recording with its frames", file="a recording")
    _radio(sub)
    _options(
        sub,
        {
            "--out": "the picture to write (default: the recording's name with .png)",
            "--frame": "draw this frame's synchronisation instead; the first is 1",
            "--span": "only this stretch, in seconds, as FROM:TO",
        },
    )

    sub = command(
        "simulate",
        "make a test recording, and its truth in NAME.truth.jsonl",
        file="the recording to write: .sigmf-meta, .cf32, .cs16, .cs8 or .cu8",
    )
    _options(sub, {
        "--rate": "sample rate (default: 250k)", "--center": "tuned frequency (default: 868.1M)",
        "--offset": "channel relative to the centre; repeat for more", "--bw": "bandwidth (default: 125k)",
        "--sf": "spreading factors to draw from (default: 7)", "--cr": "coding rate, 1 to 4 (default: 1)",
        "--frames": "how many (default: 10)", "--load": "Poisson arrivals a second (default: no overlap)",
        "--snr": "dB, or a range as LOW:HIGH (default: 10)", "--length": "payload bytes (default: 12)",
        "--payload": "this payload, in hex, instead of random ones", "--sync-word": "default: 0x34",
        "--preamble": "symbols (default: 8)", "--max-cfo": "default: 4880", "--ldro": "auto, on or off",
        "--iq": "normal or inverted", "--seed": "default: 0",
    })  # fmt: skip
    _switches(
        sub,
        {
            "--no-crc": "leave out the CRC",
            "--no-header": "implicit header",
            "--textbook": "the waveform of software transmitters, not of hardware",
        },
    )
    return parser


def _joined(arguments: Sequence[str]) -> list[str]:
    """argparse takes -200k for a flag, so it is tied to the flag before it."""
    joined: list[str] = []
    for argument in arguments:
        if joined and _NEGATIVE.match(argument) and joined[-1].startswith("--") and "=" not in joined[-1]:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(arguments: Sequence[str] | None = None) -> int:
    parser = build_parser()
    given, unknown = parser.parse_known_args(_joined(sys.argv[1:] if arguments is None else arguments))
    if given.command == "query" and given.sql is None and len(unknown) == 1 and not unknown[0].startswith("-"):
        given.sql = unknown.pop()  # argparse gives up on an optional positional once it has met a flag
    if unknown:
        parser.prog += f" {given.command}" if given.command else ""
        parser.error(f"unknown argument {unknown[0]}")
    if given.version:
        print("lzn", importlib.import_module("importlib.metadata").version("lzn"))
        return 0
    if given.command is None:
        parser.print_help()
        return 0
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):  # inherited by local actors
        os.environ.setdefault(name, "1")
    return _run(given)


def _run(given: argparse.Namespace) -> int:
    from lzn.actors.process_tuning import reuse_freed_memory
    from lzn.pipeline.records import InputError

    from .console import log, start_logging

    start_logging()
    reuse_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the terminal's encoding
    try:
        gc.disable()  # imports make much that lasts, and nothing worth collecting
        command = importlib.import_module(
            f"lzn.cli.commands.{'decode' if given.command == 'detect' else given.command}"
        )
        gc.freeze()
        gc.enable()
        command.run(given)
        sys.stdout.flush()
    except InputError as error:
        log.error(error)
    except BrokenPipeError:  # as in `lzn query DIR | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        log.error(
            f"{error.filename or 'input or output'}: {error.strerror or error}: check the path, "
            "its permissions and the free space"
        )
    except ModuleNotFoundError as error:
        log.error(f"`lzn {given.command}` needs {error.name} for this: pip install {error.name}")
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 2
