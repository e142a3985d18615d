"""A live source's chunks, for a receiver in this process."""

import contextlib
import threading
from collections.abc import Generator
from dataclasses import replace

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk

_WAIT_S = 0.05
#: A chunk and whether to skip retries; None while a live source pauses.
Chunks = Generator[tuple[Chunk | None, bool], None, None]


def live_chunks(name: str, source: Source, idle_exit_s: float | None, stop: threading.Event) -> Chunks:
    """A pipe may be replaying a file, so it is not timed by arrival."""
    from .feed import Feed  # a recording needs no ZeroMQ

    untimed = source.kind == "file" and source.start_ns is None
    with contextlib.closing(Feed(name, source)) as feed:
        while not feed.ended:
            if stop.is_set() or (idle_exit_s is not None and feed.health().samples and feed.silent_s > idle_exit_s):
                feed.close()
            backlog = feed.plenty
            for chunk in feed.take(_WAIT_S):
                yield replace(chunk, time_ns=None, lost_s=0.0) if untimed else chunk, feed.behind
            if not backlog:
                yield None, False
