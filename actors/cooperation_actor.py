"""The actor that follows up the gateways' leads. It holds their recent shards by reference, and reads only some."""

import time
from collections import Counter
from collections.abc import Collection

from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.records import Reception, Request, StreamUpdate

from .process_tuning import reuse_freed_memory


class CooperationActor:
    """This actor runs the Cooperator of one group of gateways.

    It loads kernels only as it needs them, which saves memory. The service has compiled them.
    """

    def __init__(self, uncertainty_s: float, gateways: Collection[str]) -> None:
        reuse_freed_memory()
        self._cooperator = Cooperator(uncertainty_s, gateways)

    def add(
        self, updates: list[StreamUpdate], gone: list[str], pace_s: float, most_bytes: int
    ) -> tuple[list[Reception], list[Request], set[str], Counter[str]]:
        """Return the frames, what to ask gateways for, the gateways whose hints are of use, and what was given up."""
        cooperator = self._cooperator
        cooperator.keep_at_most(most_bytes)
        found = cooperator.add(updates, time.monotonic(), pace_s)
        for gateway in gone:
            cooperator.drop(gateway)
        return found, cooperator.take_requests(), cooperator.neighbours(), cooperator.take_given_up()
