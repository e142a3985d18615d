"""Antennas that are stored one after another, or each in a file, read as if they were interleaved."""

import contextlib
import functools
import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from lzn.pipeline.records import MAX_ANTENNAS, InputError

from .recording import Recording


class _Interleaved(io.RawIOBase):
    """This reads several antennas' files as one interleaved file.

    Offsets count from the first capture. It is read in whole samples.
    """

    def __init__(self, files: Sequence[IO[bytes]], starts: Sequence[int], value_bytes: int) -> None:
        self._files = files
        self._starts = starts
        self._value = np.dtype(f"V{value_bytes}")

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        for file, start in zip(self._files, self._starts, strict=True):
            file.seek(start + offset // len(self._files))
        return offset

    def read(self, size: int = -1) -> bytes:
        parts = [file.read(size // len(self._files)) for file in self._files]
        count = min(map(len, parts)) // self._value.itemsize
        return np.stack([np.frombuffer(part, self._value, count) for part in parts], axis=1).tobytes()


@contextlib.contextmanager
def _open(members: Sequence[Recording]) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(one.open()) for one in members]
        yield _Interleaved(files, [one.captures[0].offset_bytes for one in members], members[0].format.sample_bytes)


def on_one_clock(members: Sequence[Recording]) -> bool:
    """Tell whether these recordings share a clock, as far as their metadata shows.

    Their last captures may differ in length.
    """

    def shape(one: Recording) -> object:
        start = one.captures[0].offset_bytes
        return (
            one.format,
            one.rate_hz,
            [replace(c, offset_bytes=c.offset_bytes - start, size_bytes=0) for c in one.captures],
        )

    places = {(round(one.site.latitude, 3), round(one.site.longitude, 3)) for one in members if one.site}
    return len(places) < 2 and all(shape(one) == shape(members[0]) for one in members)


def as_antennas(name: str, members: Sequence[Recording]) -> Recording:
    first = members[0]
    count = len(members)
    check_antennas(name, count * first.format.antennas)
    captures = [
        replace(
            own[0],
            offset_bytes=count * (own[0].offset_bytes - first.captures[0].offset_bytes),
            size_bytes=count
            * (min(one.size_bytes or 0 for one in own) // first.format.sample_bytes * first.format.sample_bytes),
        )
        for own in zip(*(one.captures for one in members), strict=True)
    ]
    sample_format = replace(first.format, antennas=count * first.format.antennas)
    return replace(
        first, name=name, open=functools.partial(_open, members), format=sample_format, captures=tuple(captures)
    )


def check_antennas(name: object, count: float) -> int:
    if not 1 <= count <= MAX_ANTENNAS or count != int(count):
        raise InputError(f"{name} has {count:g} antennas: lzn takes 1 to {MAX_ANTENNAS}")
    return int(count)
