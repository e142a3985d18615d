"""A recording, whatever its container, and how it is read in chunks."""

import contextlib
import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO

from lzn.ingest.sample_formats import CF32, Format, likelier_format
from lzn.pipeline.records import Chunk, Run, Site

CHUNK_SAMPLES = 1 << 18
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
log = logging.getLogger("lzn")


def _widen_pipe(file: IO[bytes]) -> None:
    """The usual 64 kB are under 2 ms of a wide band, and each read has its cost. Only Linux can do this."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, 1 << 20)


@dataclass(frozen=True, slots=True)
class Capture:
    """A capture is some samples that lie together in the file and in time."""

    offset_bytes: int
    size_bytes: int | None  # None runs to the end
    position: int = 0
    center_hz: float | None = None
    time_ns: int | None = None
    session: int = 0  # differs from the last capture's if there is a break between them
    missing_samples: int = 0  # known to be lost in that break
    undated_samples: int = 0  # that come before the time that the file states


@dataclass(frozen=True, slots=True)
class Recording:
    name: str
    open: Opener
    format: Format
    rate_hz: float | None
    captures: tuple[Capture, ...]
    site: Site | None = None
    swap_iq: bool = False

    @property
    def n_samples(self) -> int | None:
        sizes = [capture.size_bytes for capture in self.captures]
        return None if None in sizes else sum(size or 0 for size in sizes) // self.format.sample_bytes

    def runs(self) -> list[Run]:
        assert self.rate_hz is not None
        return [
            Run(self.rate_hz, capture.center_hz, capture.session, antennas=self.format.antennas, real=self.format.real)
            for capture in self.captures
        ]

    def chunks(self) -> Generator[Chunk, None, None]:
        """An unbuffered pipe gives what it has, so a live stream is not held up until a chunk is full."""
        with self.open() as file:
            if not file.seekable():
                _widen_pipe(file)
            for capture, run in zip(self.captures, self.runs(), strict=True):
                if file.seekable() and capture.size_bytes is not None:
                    file.seek(capture.offset_bytes)
                yield from self._read(file, capture, run)

    def _read(self, file: IO[bytes], capture: Capture, run: Run) -> Iterator[Chunk]:
        size = self.format.sample_bytes
        done = 0
        rest = b""
        chunk_samples = CHUNK_SAMPLES
        if run.rate_hz > 750e3:  # so that each search has some windows to do; what is converted must fit the cache too
            chunk_samples *= 8 if self.format == CF32 else 4
        chunk_samples //= self.format.antennas
        while True:
            left = chunk_samples * size if capture.size_bytes is None else capture.size_bytes - done * size
            if not (raw_bytes := file.read(min(chunk_samples * size, left) - len(rest))):
                break
            raw = rest + raw_bytes if rest else raw_bytes
            whole = len(raw) - len(raw) % size
            if (
                done == 0
                and capture is self.captures[0]
                and (other := likelier_format(bytes(raw[: 1 << 16]), self.format))
            ):
                log.warning(f"{self.name} looks like {other.name}, not {self.format.name}: try --format {other.name}")
            samples = self.format.decode(memoryview(raw)[:whole])
            rest = bytes(raw[whole:])
            samples = samples.conj() if self.swap_iq else samples
            time_ns = None if capture.time_ns is None else capture.time_ns + round(done / run.rate_hz * 1e9)
            if whole:
                lost_s = 0.0 if done else capture.missing_samples / run.rate_hz
                yield Chunk(run, capture.position + done, samples, time_ns, self.format.clipped(samples), lost_s)
            done += len(samples)
        if rest:
            log.warning(f"{self.name} ends in the middle of a sample; the last {len(rest)} bytes were left out")
