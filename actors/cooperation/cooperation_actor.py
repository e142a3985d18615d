"""The actor that follows up the gateways' leads. It holds their recent shards by reference, and reads only some."""

import time
from collections.abc import Collection

from lzn.actors.process_tuning import reuse_freed_memory
from lzn.pipeline.cooperate.cooperator import Cooperator
from lzn.pipeline.records import Account, Reception


class CooperationActor:
    """It loads kernels only as it needs them, which saves memory. The service has compiled them."""

    def __init__(self, uncertainty_s: float, gateways: Collection[str], most_bytes: int) -> None:
        reuse_freed_memory()
        self._cooperator = Cooperator(uncertainty_s, gateways, most_bytes)

    def add(self, accounts: list[Account]) -> list[Reception]:
        return self._cooperator.add(accounts, time.monotonic())
