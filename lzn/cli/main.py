"""The command line. Each command declares its arguments in `lzn.cli.commands`, and is imported only when it runs."""

import argparse
import atexit
import gc
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

_NEGATIVE = re.compile(r"-\.?\d")

_COMMANDS = {
    "demo": "three simulated gateways through ZeroMQ and Ray into Parquet, then a query",
    "decode": "decode recordings or a live source",
    "detect": "synchronise only: one line per preamble",
    "scan": "find the channels and settings in an unknown recording, or on the air",
    "serve": "run the pipeline for the gateways in a config file",
    "gateway": "read an SDR or a recording and send it to `lzn serve`",
    "invite": "allow a new gateway, and write the file that it needs",
    "compile": "compile every kernel now, so that no later command waits for one",
    "keygen": "make a CurveZMQ key pair",
    "query": "list, filter, summarise and export stored frames",
    "web": "the live page, from a store",
    "report": "one self-contained HTML page about a store",
    "plot": "draw a recording with its frames",
    "simulate": "make a test recording, and its truth in NAME.truth.jsonl",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        from lzn.pipeline.records import without_secrets

        message = without_secrets(message).encode("unicode_escape").decode()
        self.exit(2, f"lzn: error: {message}: see `{self.prog} --help`\n")


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lzn",
        description="A software LoRa receiver for weak and collided frames.",
        epilog="Start with `lzn demo`, or `lzn scan FILE`.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, text in _COMMANDS.items():
        commands.add_parser(name, help=text, add_help=False)
    return parser


def parse(name: str, words: Sequence[str]) -> tuple[Any, Any]:
    """Return a command's module, and its parsed arguments."""
    gc.disable()  # imports make much that lasts, and nothing worth collecting
    try:
        command = importlib.import_module(f"lzn.cli.commands.{name}")
    finally:
        gc.freeze()
        gc.enable()
    parser = _Parser(prog=f"lzn {name}", description=_COMMANDS[name], allow_abbrev=False)
    command.ARGUMENTS.add_to(parser)
    typed, unknown = parser.parse_known_args(_joined(words), argparse.Namespace(command=name))
    if name == "query" and typed.sql is None and len(unknown) == 1 and not unknown[0].startswith("-"):
        typed.sql = unknown.pop()  # argparse gives up on an optional positional once it has met a flag
    if unknown:
        parser.error(f"unknown argument {unknown[0]}")
    return command, command.ARGUMENTS.read(typed)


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
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser = _overview()
    chosen = parser.parse_args(words[:1])
    if chosen.version:
        print("lzn", importlib.import_module("importlib.metadata").version("lzn"))
        return 0
    if chosen.command is None:
        parser.print_help()
        return 0
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):  # inherited by local actors
        os.environ.setdefault(name, "1")
    return _run(chosen.command, words[1:])


def _run(name: str, words: Sequence[str]) -> int:
    if name in ("decode", "detect"):  # before the imports, which take a second
        from lzn.pipeline.receiver.compile_ahead import compile_ahead

        compile_ahead()
    from lzn.actors.process_tuning import reuse_freed_memory
    from lzn.pipeline.records import ClusterError, InputError

    from .console import log, start_logging

    start_logging()
    reuse_freed_memory()
    atexit.register(gc.freeze)  # the last collection would take over a second after compiling
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the terminal's encoding
    try:
        command, given = parse(name, words)
        command.run(given)
        sys.stdout.flush()
    except (InputError, ClusterError) as error:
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
        cure = "use Linux or macOS" if error.name in sys.stdlib_module_names else f"pip install {error.name}"
        log.error(f"`lzn {name}` needs {error.name} for this: {cure}")
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 2
