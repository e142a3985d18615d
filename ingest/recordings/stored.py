"""A file's bytes, whether or not they are compressed."""

import functools
import gzip
import importlib
import logging
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path

from lzn.pipeline.records import InputError

from .recording import Opener

COMPRESSED = (".gz", ".zst", ".zstd")
_PIECE_BYTES = 1 << 16
log = logging.getLogger("lzn")


@dataclass(frozen=True, slots=True)
class Stored:
    path: Path  # less the compression's extension, so that it tells what is inside
    open: Opener
    size_bytes: int | None  # None for a pipe


def inner_path(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED else path


def stored(path: Path) -> Stored:
    """Nothing is unpacked to disk. A compressed file is read through once to learn its length."""
    if inner_path(path) == path:
        return Stored(path, lambda: path.open("rb", buffering=0), path.stat().st_size if path.is_file() else None)
    zstd_name = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    codec = gzip if path.suffix.lower() == ".gz" else importlib.import_module(zstd_name)
    opener = functools.partial(codec.open, path, "rb")
    size_bytes = 0
    try:
        with opener() as file:
            while piece := file.read1(_PIECE_BYTES):
                size_bytes += len(piece)
    except EOFError:
        log.warning(f"{path} is cut short; reading as much as there is")
    except (gzip.BadGzipFile, getattr(codec, "ZstdError", zlib.error)):
        raise InputError(
            f"{path} is damaged, or not compressed as its name says: copy it again, or rename it"
        ) from None
    return Stored(inner_path(path), opener, size_bytes)
