"""SigMF recordings and archives, streamed so that their size does not matter."""

import contextlib
import errno
import functools
import json
import logging
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import IO, Any

from lzn.ingest.sample_formats import find_format
from lzn.pipeline.records import YEARS, InputError, Site, finer_ns, to_ns

from .antennas import as_antennas, check_antennas, on_one_clock
from .recording import Capture, Opener, Recording
from .stored import COMPRESSED, stored

_META = ".sigmf-meta"
_DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_MAX_META_BYTES = 1 << 28
log = logging.getLogger("lzn")


def _number(fields: dict[str, Any], key: str, default: Any = None) -> Any:
    value = fields.get(key)
    if value is None:
        return default
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1 << 63:
        raise ValueError(f"{key} must be a number from 0 to 2^63")
    return value


def _time_ns(capture: dict[str, Any]) -> int | None:
    if capture.get("core:datetime") is None:
        return None
    time = datetime.fromisoformat(capture["core:datetime"])
    if time.year not in YEARS:
        raise ValueError(f"the year of core:datetime must lie from {YEARS[0]} to {YEARS[-1]}")
    return to_ns(time if time.tzinfo else time.replace(tzinfo=UTC)) + finer_ns(capture["core:datetime"])


def _captures(meta: dict[str, Any], sample_bytes: int, size_bytes: int) -> Iterator[Capture]:
    captures = sorted(meta.get("captures") or [{}], key=lambda capture: _number(capture, "core:sample_start", 0))
    stated = [int(_number(capture, "core:sample_start", 0)) for capture in captures]
    # Indices count from `core:offset`, though some writers count from the start of the file.
    offset = int(_number(meta["global"], "core:offset", 0))
    in_file = [start - (offset if stated[0] >= offset else 0) for start in stated]
    end_bytes = max(size_bytes - int(_number(meta["global"], "core:trailing_bytes", 0)), 0)
    skipped = 0
    session, slip = 0, None  # by which the source's own count is ahead
    for k, (capture, start, stop) in enumerate(zip(captures, [0, *in_file[1:]], [*in_file[1:], None], strict=True)):
        skipped += int(_number(capture, "core:header_bytes", 0))
        first = min(skipped + start * sample_bytes, end_bytes)
        last = end_bytes if stop is None else min(skipped + stop * sample_bytes, end_bytes)
        before = slip
        slip = int(_number(capture, "core:global_index", stated[k] + (slip or 0))) - stated[k]
        jump = 0 if before is None else slip - before
        session += jump != 0
        yield Capture(
            offset_bytes=first,
            size_bytes=last - first,
            position=start,
            center_hz=_number(capture, "core:frequency") or None,
            time_ns=_time_ns(capture),
            session=session,
            missing_samples=max(jump, 0),
            undated_samples=in_file[k] - start,
        )


def _site(meta: dict[str, Any]) -> Site | None:
    """Return the place in the metadata. A place that makes no sense is no reason to refuse the samples."""
    match ((meta.get("captures") or [{}])[0] or {}).get("core:geolocation") or meta["global"].get("core:geolocation"):
        case {"coordinates": [int() | float() as longitude, int() | float() as latitude, *rest]}:
            height_m = rest[0] if rest and isinstance(rest[0], int | float) and abs(rest[0]) < 1e5 else 0.0
            return Site(latitude, longitude, height_m) if abs(latitude) <= 90 and abs(longitude) <= 180 else None
    return None


@contextlib.contextmanager
def _explaining(label: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{label} is not valid SigMF metadata ({cause}): correct it") from None


@contextlib.contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except RuntimeError:  # zipfile's, for both
        raise InputError(f"{path} is encrypted, or packed in a way that lzn cannot read: extract it first") from None
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, ValueError, OSError) as error:
        if getattr(error, "errno", None) not in (None, errno.EINVAL):  # a damaged offset gives that one
            raise
        raise InputError(f"{path} is not a whole SigMF archive: copy it again, or give --format") from None


def _recording(name: str, meta: dict[str, Any], opener: Opener, size_bytes: int) -> Recording:
    datatype = meta["global"]["core:datatype"]
    if (sample_format := find_format(datatype)) is None:
        raise InputError(f"{name} has the datatype {datatype!r}: lzn needs complex samples, such as cf32_le")
    sample_format = replace(
        sample_format, antennas=check_antennas(name, _number(meta["global"], "core:num_channels", 1))
    )
    rate_hz = _number(meta["global"], "core:sample_rate") or None
    return Recording(
        name,
        opener,
        sample_format,
        rate_hz,
        tuple(_captures(meta, sample_format.sample_bytes, size_bytes)),
        _site(meta),
    )


def meta_path(path: Path) -> Path | None:
    """Return the metadata that belongs to a path, if there is any."""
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
        forms = (data.with_name(data.name + suffix) for suffix in ("", *COMPRESSED))
        if not (found := next(filter(Path.is_file, forms), None)):
            raise InputError(f"{data} is missing: put it beside {meta_file.name}")
        source = stored(found)
        return _recording(meta_file.stem, meta, source.open, source.size_bytes or 0)


def _collected(name: str, text: bytes, member: Callable[[str], Recording]) -> list[Recording]:
    """A collection's recordings are one gateway's antennas if they share their clock, and otherwise gateways."""
    entries = json.loads(text)["collection"]["core:streams"]
    names = (
        PurePosixPath(one["name"] if isinstance(one, dict) else one[0]).name.removesuffix(_META) for one in entries
    )
    if not (members := list(map(member, names))):
        raise ValueError("core:streams is empty")
    if on_one_clock(members):
        return [as_antennas(name, members)]
    log.info(f"{name}: its recordings differ in format, rate, centre, time or place, so each is taken as a gateway")
    return members


def open_collection(path: Path) -> list[Recording]:
    with _explaining(path):
        return _collected(path.stem, path.read_bytes(), lambda name: open_pair(path.with_name(name + _META)))


@contextlib.contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _unpacking(path):
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as zipped, zipped.open(name) as file:
                yield file
        else:
            with tarfile.open(path) as archive:
                member = archive.extractfile(name)
                assert member is not None
                yield member


def open_archive(path: Path) -> list[Recording]:
    with _unpacking(path):
        if path.suffix.lower() == ".zip":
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
                    text = file.read(_MAX_META_BYTES)
                with _explaining(path):
                    opener = functools.partial(_member, path, data)
                    found.append(_recording(PurePosixPath(name).stem, json.loads(text), opener, sizes[data]))
        for name in (
            name for name in sizes if name.endswith(COLLECTION) and not PurePosixPath(name).name.startswith("._")
        ):
            with _member(path, name) as file, _explaining(path):
                by_name = {one.name: one for one in found}
                found = [
                    *_collected(PurePosixPath(name).stem, file.read(_MAX_META_BYTES), by_name.pop),
                    *by_name.values(),
                ]
    if not found:
        raise InputError(f"{path} holds no SigMF recording: it needs a {_META} and a {_DATA} of one name")
    return found
