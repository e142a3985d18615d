"""A live source's chunks, for a receiver in this process."""

import contextlib
import threading
import time
from collections.abc import Generator

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk

from .pipe_times import PipeTimes

_WAIT_S = 0.05
#: A chunk and whether to skip retries; None while a live source pauses.
Chunks = Generator[tuple[Chunk | None, bool], None, None]


def live_chunks(name: str, source: Source, idle_exit_s: float | None, stop: threading.Event) -> Chunks:
    from .feed import Feed  # a recording needs no ZeroMQ

    pipe = PipeTimes() if source.kind == "file" and source.start_ns is None else None
    with contextlib.closing(Feed(name, source)) as feed:
        while not feed.ended:
            if stop.is_set() or (idle_exit_s is not None and feed.health().samples and feed.silent_s > idle_exit_s):
                feed.close()
            backlog = feed.plenty
            chunks = feed.take(_WAIT_S)
            for chunk in pipe.take(chunks, time.time_ns(), backlog, ended=False) if pipe else chunks:
                yield chunk, feed.behind
            if not backlog:
                yield None, False
        yield from ((chunk, False) for chunk in (pipe.take([], time.time_ns(), False, ended=True) if pipe else ()))
