"""What a gateway stream asks of a receiver."""

from collections.abc import Callable, Sequence
from typing import Protocol

from lzn.pipeline.records import Batch, Channel, Samples


class Engine(Protocol):
    """An engine is a receiver, in this process or spread over actors. `push` returns what is ready so far."""

    @property
    def settled(self) -> float:
        """Return the position of the input before which every frame has been returned."""

    def push(self, samples: Samples, skip_retries: bool = False) -> Batch: ...

    def finish(self) -> Batch: ...


#: Called with the rate, the channels and the first position of a run.
MakeEngine = Callable[[float, Sequence[Channel], int], Engine]
