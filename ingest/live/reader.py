"""What every live reader offers."""

import logging
from collections.abc import Iterator
from typing import Protocol

from lzn.ingest.source import Source
from lzn.pipeline.records import Chunk

from .arrival_clock import Checkpoint

POLL_S = 0.1
log = logging.getLogger("lzn")


class Rejects:
    """Counts unusable messages, and gives each cause once."""

    def __init__(self, label: str) -> None:
        self._label = label
        self.count = 0
        self._said: set[str] = set()

    def add(self, cause: object) -> None:
        self.count += 1
        if str(cause) not in self._said and len(self._said) < 8:
            self._said.add(str(cause))
            log.warning(f"{self._label}: {cause}")


class Pause:
    """A reader yields this when it has read all that has come, and the next samples lose nothing by waiting.

    It then does not wait for its source, until it has yielded None.
    """


#: A reader yields None once it is set up, and again whenever nothing has come for POLL_S.
Readout = Iterator[Chunk | Pause | None]


class Reader(Protocol):
    def __call__(self, source: Source, rejects: Rejects, checkpoint: Checkpoint | None) -> Readout: ...
