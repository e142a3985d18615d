"""What a gateway stream asks of a receiver."""

from typing import Protocol

from lzn.pipeline.records import Batch, Samples


class Engine(Protocol):
    """A receiver, here or spread over actors. `push` returns what is ready so far."""

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch: ...

    def finish(self) -> Batch: ...
