"""Pack a gateway's accounts for their way through Ray, where each reference and each array has its cost."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ray

from lzn.pipeline.records import Account, Channel, Clue, Hints, Lead, Samples, Stretch, silence

_LOAD_S = 2.0


def _load(parcel: Any, index: int, antennas: int) -> Samples:
    """Nothing, if the actor or the node that had it is gone."""
    try:
        return ray.get(parcel, timeout=_LOAD_S)[index]()
    except ray.exceptions.RayError:
        return silence(0, antennas)


def _packed(clues: Sequence[Clue]) -> list[Clue]:
    """The shards are named inside one object, which is opened only if they are wanted."""
    stretches, rows = [clue for clue in clues if isinstance(clue, Stretch)], dict[Channel, list[np.ndarray]]()
    for hints in (clue for clue in clues if isinstance(clue, Hints)):
        rows.setdefault(hints.channel, []).append(hints.rows)
    parcel = ray.put([stretch.load for stretch in stretches]) if stretches else None
    return [
        *(
            one._replace(load=functools.partial(_load, parcel, k, one.channel.antennas))
            for k, one in enumerate(stretches)
        ),
        *(Hints(channel, np.concatenate(own)) for channel, own in rows.items()),
        *(clue for clue in clues if isinstance(clue, Lead)),
    ]


def pack(accounts: Sequence[Account]) -> list[Account]:
    """One for each run."""
    packed = []
    for run in dict.fromkeys(account.run for account in accounts):
        own = [account for account in accounts if account.run == run]
        marks = list(dict.fromkeys(itertools.chain.from_iterable(one.marks for one in own)))
        clues, decoded = [clue for one in own for clue in one.clues], [heard for one in own for heard in one.decoded]
        packed.append(replace(own[-1], marks=marks, clues=_packed(clues), decoded=decoded))
    return packed
