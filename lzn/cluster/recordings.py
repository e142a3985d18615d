"""Set up a pool for `lzn decode --address`, whose own process reads and channelises."""

import contextlib
import functools
import time
from collections.abc import Iterator

from lzn.pipeline.receiver.engine import MakeEngine
from lzn.pipeline.receiver.precompile import warm_up
from lzn.pipeline.records import InputError

from .ray_session import ray_session


@contextlib.contextmanager
def cluster_engine(address: str, workers: int | None, keep_excerpts: bool) -> Iterator[MakeEngine]:
    with ray_session(address):
        # Ray reads its settings when it is first imported.
        from lzn.actors.engine.cluster_receiver import ClusterReceiver
        from lzn.actors.engine.dispatch import Dispatch
        from lzn.actors.nodes import store_bytes
        from lzn.actors.worker_pool import Pool

        pool = Pool(workers)

        def repair() -> None:
            pool.maintain()
            dispatch.follow(pool.workers)
            if pool.all_ready and not pool.workers:
                raise InputError("the cluster has no cores: start a worker node")

        dispatch = Dispatch("decode", [], keep_excerpts, 1 << 25, store_bytes() // 8, in_order=True, repair=repair)
        warm_up()
        repair()
        while not pool.all_ready:
            time.sleep(0.05)
            repair()
        yield functools.partial(ClusterReceiver, dispatch)
