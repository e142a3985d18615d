"""The command line that the benchmarks share: name some parts, or none for all."""

import argparse
import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lzn.actors.process_tuning import reuse_freed_memory
from lzn.pipeline.receiver.precompile import warm_up

_SCRATCH = functools.cache(tempfile.TemporaryDirectory)


def scratch() -> Path:
    """A folder that lasts as long as this process."""
    return Path(_SCRATCH().name)


def run_parts(description: str | None, parts: Sequence[Callable[[Any], None]], flag: str, default: float) -> None:
    """Each part is called with the value of `flag`."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    parser.add_argument(flag, dest="size", type=type(default), default=default)
    given = parser.parse_args()
    if not set(given.parts) <= set(named) or given.size <= 0:
        parser.error(f"choose parts from {', '.join(named)}, and a positive {flag}")
    reuse_freed_memory()  # as the commands do
    warm_up()
    for name in given.parts or named:
        named[name](given.size)
