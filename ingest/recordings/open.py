"""Open a recording. What it is comes from the flags first, then its metadata, then its name."""

import io
import logging
import re
import socket
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from lzn.ingest.sample_formats import find_format, get_format
from lzn.ingest.source import Source
from lzn.pipeline.records import LATEST_NS, MAX_RATE_HZ, InputError, show_hz, to_ns

from . import sigmf as sigmf_reader
from .file_names import Named, read_name
from .mat import open_mat
from .npy import NPY_MAGIC, open_npy
from .recording import Capture, Recording
from .sdriq import open_sdriq
from .stored import Stored, inner_path, stored
from .wav import is_wav, open_wav

CONTAINERS = {"wav": open_wav, "npy": open_npy, "sdriq": open_sdriq, "mat": open_mat}
log = logging.getLogger("lzn")


def _portapack_notes(path: Path) -> dict[str, float]:
    """A PortaPack writes the rate and the centre of a .C16 or .C8 file into a .TXT beside it."""
    notes = [one for suffix in (".TXT", ".txt") if (one := path.with_suffix(suffix)).is_file()]
    if not notes or path.suffix.lower() not in (".c16", ".c8"):
        return {}
    lines = re.findall(r"(\w+)=(\d{1,12})\b", notes[0].read_text(errors="replace"))
    return {key: float(value) for key, value in lines if int(value)}


def _open_bare(source: Stored, stated: str | None) -> Recording:
    path = source.path
    name = stated or read_name(path.stem).format
    sample_format = get_format(name) if name else find_format(path.suffix[1:])
    if sample_format is None:
        raise InputError(f"the name of {path} does not tell its format: give --format cf32, cs16, cs8 or cu8")
    noted = _portapack_notes(path)
    capture = replace(Capture(0, source.size_bytes), center_hz=noted.get("center_frequency"))
    return Recording(path.stem, source.open, sample_format, noted.get("sample_rate"), (capture,))


def _open_by_content(path: Path, stated: str | None) -> Recording:
    source = stored(path)
    head = b""
    if source.size_bytes:
        with source.open() as file:
            head = file.read(min(12, source.size_bytes))
    found = "wav" if is_wav(head) else "npy" if head.startswith(NPY_MAGIC) else source.path.suffix[1:].lower()
    if opener := CONTAINERS.get(stated or found):
        return opener(source)
    described = (meta := sigmf_reader.meta_path(source.path)) and source.path.name.encode() in meta.read_bytes()
    return sigmf_reader.open_pair(source.path) if described else _open_bare(source, None)


def _open(path: Path, stated: str | None) -> list[Recording]:
    if not path.exists() and not (path.name and sigmf_reader.meta_path(path)):
        raise InputError(f"{path} does not exist: check the path")
    if path.is_dir():
        raise InputError(f"{path} is a folder: name the recordings in it")
    if stated not in (None, "sigmf", *CONTAINERS):
        return [_open_bare(stored(path), stated)]
    if stated in (None, "sigmf") and path.name.lower().endswith(sigmf_reader.ARCHIVES):
        return sigmf_reader.open_archive(path)
    if path.suffix == sigmf_reader.COLLECTION:
        return sigmf_reader.open_collection(path)
    if stated == "sigmf" or inner_path(path).suffix in (".sigmf-meta", ".sigmf-data") or not path.exists():
        return [sigmf_reader.open_pair(inner_path(path))]
    return [_open_by_content(path, stated)]


def _times_ns(recording: Recording, rate_hz: float, start_ns: int | None) -> Iterator[int | None]:
    """Yield the time of each capture's first sample.

    One without a time of its own counts on from the last that has one.
    """
    zero_ns, missing = start_ns, 0  # the time of the source's sample 0
    for capture in recording.captures:
        missing += capture.missing_samples
        elapsed_ns = round((capture.position + missing) / rate_hz * 1e9)
        if capture.time_ns is not None and start_ns is None:
            zero_ns = max(capture.time_ns - round(capture.undated_samples / rate_hz * 1e9), 0) - elapsed_ns
        yield None if zero_ns is None else zero_ns + elapsed_ns


def _complete(recording: Recording, source: Source, named: Named) -> Recording:
    label = source.address
    rate_hz = source.rate_hz or recording.rate_hz or named.rate_hz
    if rate_hz is None:
        raise InputError(
            f"the sample rate of {'stdin' if label == '-' else label} is unknown: give --rate, such as --rate 2M"
        )
    if not 1 <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"{label} claims a rate of {show_hz(rate_hz)}S/s, outside the limit of 1 to 100M: give --rate")
    if recording.rate_hz and abs(rate_hz / recording.rate_hz - 1) > 1e-3:
        log.warning(f"{label} says that its rate is {show_hz(recording.rate_hz)}; using {show_hz(rate_hz)} as asked")
    taken = [f"--rate {show_hz(rate_hz)}"] if not (source.rate_hz or recording.rate_hz) else []
    if named.center_hz and not (source.center_hz or recording.captures[0].center_hz):
        taken.append(f"--center {show_hz(named.center_hz)}")
    if taken:
        log.info(f"{label}: {' '.join(taken)}, going by its name")
    if recording.format.real:
        log.info(f"{label} has real samples: --offset is a channel's frequency in it, by default a quarter of the rate")
    start_ns = source.start_ns
    if start_ns is None and named.start and recording.captures[0].time_ns is None:
        start_ns = to_ns(named.start)
    if source.antennas not in (None, recording.format.antennas):
        if recording.rate_hz or recording.captures[0].offset_bytes or recording.format.antennas > 1:
            raise InputError(f"{label} says that it has {recording.format.antennas} antenna(s): leave out --antennas")
        recording = replace(recording, format=replace(recording.format, antennas=source.antennas))
    captures = [
        replace(capture, center_hz=source.center_hz or capture.center_hz or named.center_hz, time_ns=time_ns)
        for capture, time_ns in zip(recording.captures, _times_ns(recording, rate_hz, start_ns), strict=True)
    ]
    if any((capture.time_ns or 0) > LATEST_NS or capture.missing_samples > 1e9 * rate_hz for capture in captures):
        raise InputError(f"{label} has a gap of decades: correct its sample indices")
    return replace(recording, rate_hz=rate_hz, captures=tuple(captures), swap_iq=source.swap_iq)


def open_recordings(source: Source) -> list[Recording]:
    """Open one recording, or each of an archive's. The address "-" is stdin, which is named after this host."""
    if source.address == "-":
        if source.format is None:
            raise InputError("stdin needs --format and --rate: rtl_sdr writes cu8, and hackrf_transfer cs8")
        piped = Recording(
            socket.gethostname(),
            lambda: io.FileIO(0, closefd=False),
            get_format(source.format),
            None,
            (Capture(0, None),),
        )
        return [_complete(piped, source, Named())]
    path = Path(source.address)
    try:
        return [
            _complete(recording, source, read_name(inner_path(path).stem)) for recording in _open(path, source.format)
        ]
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}): check the path and its permissions") from None
