"""SigMF recordings and archives, streamed so that their size does not matter."""

import contextlib
import functools
import json
import math
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lzn.ingest.sample_formats import find_format
from lzn.pipeline.records import InputError, to_ns

from .recording import Capture, Recording

_META, _DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MAX_META_BYTES = 1 << 28


def _number(fields: dict[str, Any], key: str, default: Any = None) -> Any:
    value = fields.get(key)
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value) or value < 0:
        raise ValueError(f"{key} must be a number from 0 up")
    return value


def _time_ns(capture: dict[str, Any]) -> int | None:
    if capture.get("core:datetime") is None:
        return None
    time = datetime.fromisoformat(capture["core:datetime"])
    return to_ns(time if time.tzinfo else time.replace(tzinfo=UTC))


def _captures(meta: dict[str, Any], sample_bytes: int, size_bytes: int) -> Iterator[Capture]:
    captures = sorted(meta.get("captures") or [{}], key=lambda capture: _number(capture, "core:sample_start", 0))
    starts = [int(_number(capture, "core:sample_start", 0)) for capture in captures]
    # Indices count from `core:offset`, though some writers count from the start of the file.
    offset = int(_number(meta["global"], "core:offset", 0))
    starts = [0] + [start - (offset if starts[0] >= offset else 0) for start in starts[1:]]
    end_bytes, skipped = size_bytes - int(_number(meta["global"], "core:trailing_bytes", 0)), 0
    session, slip = 0, None
    for capture, start, stop in zip(captures, starts, [*starts[1:], None], strict=True):
        skipped += int(_number(capture, "core:header_bytes", 0))
        first = min(skipped + start * sample_bytes, end_bytes)
        last = end_bytes if stop is None else min(skipped + stop * sample_bytes, end_bytes)
        if (index := _number(capture, "core:global_index")) is not None:
            session, slip = session + (slip is not None and index - start != slip), index - start
        yield Capture(
            first, last - first, start, _number(capture, "core:frequency") or None, _time_ns(capture), session
        )


@contextlib.contextmanager
def _explaining(label: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{label} is not valid SigMF metadata ({cause}): correct it") from None
    except (tarfile.TarError, zipfile.BadZipFile, EOFError):
        raise InputError(f"{label} is not a whole SigMF archive: copy it again, or give --format") from None


def _recording(
    name: str, meta: dict[str, Any], opener: Callable[[], AbstractContextManager[IO[bytes]]], size_bytes: int
) -> Recording:
    datatype = meta["global"]["core:datatype"]
    if (sample_format := find_format(datatype)) is None:
        raise InputError(f"{name} has the datatype {datatype!r}: lzn needs complex samples, such as cf32_le")
    if _number(meta["global"], "core:num_channels", 1) != 1:
        raise InputError(f"{name} interleaves several channels: save each as a recording of its own")
    rate_hz = _number(meta["global"], "core:sample_rate") or None
    return Recording(
        name, opener, sample_format, rate_hz, tuple(_captures(meta, sample_format.sample_bytes, size_bytes))
    )


def meta_path(path: Path) -> Path | None:
    """The metadata that belongs to a path, if there is any."""
    beside = [path.with_suffix(_META), path.with_name(path.name + _META)]
    return next((candidate for candidate in beside if candidate.is_file()), None)


def open_pair(path: Path) -> Recording:
    """`path` is the metadata, the data, or their common stem."""
    meta_file = meta_path(path)
    if meta_file is None:
        raise InputError(f"{path} has no {_META} beside it: put it there, or give --format and --rate")
    with _explaining(meta_file):
        meta = json.loads(meta_file.read_bytes())
        dataset = meta["global"].get("core:dataset")
        data = meta_file.with_name(PurePosixPath(dataset).name) if dataset else meta_file.with_suffix(_DATA)
        if not data.is_file():
            raise InputError(f"{data} is missing: put it beside {meta_file.name}")
        return _recording(meta_file.stem, meta, lambda: data.open("rb"), data.stat().st_size)


@contextlib.contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _explaining(path):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as zipped, zipped.open(name) as file:
                yield file
        else:
            with tarfile.open(path) as archive:
                member = archive.extractfile(name)
                assert member is not None
                yield member


def open_archive(path: Path) -> list[Recording]:
    with _explaining(path):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as zipped:
                sizes = {info.filename: info.file_size for info in zipped.infolist()}
        else:
            with tarfile.open(path) as archive:
                sizes = {info.name: info.size for info in archive if info.isfile()}
        found = []
        for name in sizes:
            data = name.removesuffix(_META) + _DATA
            if name.endswith(_META) and data in sizes and not PurePosixPath(name).name.startswith("._"):
                with _member(path, name) as file:
                    meta = json.loads(file.read(_MAX_META_BYTES))
                found.append(
                    _recording(PurePosixPath(name).stem, meta, functools.partial(_member, path, data), sizes[data])
                )
    if not found:
        raise InputError(f"{path} holds no SigMF recording: it needs a {_META} and a {_DATA} of one name")
    return found
