"""What a stream tells the other gateways."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .channel import Channel
from .clues import Hints
from .results import StreamUpdate


def join_updates(updates: Sequence[StreamUpdate]) -> list[StreamUpdate]:
    """Make one update for each run, with one array of hints for each channel, since each costs as much to send."""
    joined = []
    for run in dict.fromkeys(update.run for update in updates):
        own = [update for update in updates if update.run == run]
        timestamps = list(dict.fromkeys(timestamp for one in own for timestamp in one.timestamps))
        decoded = [heard for one in own for heard in one.decoded]
        clues = [clue for one in own for clue in one.clues]
        rows = dict[Channel, list[np.ndarray]]()
        for hints in (clue for clue in clues if isinstance(clue, Hints)):
            rows.setdefault(hints.channel, []).append(hints.rows)
        clues = [clue for clue in clues if not isinstance(clue, Hints)]
        clues += [Hints(channel, np.concatenate(parts)) for channel, parts in rows.items()]
        joined.append(replace(own[-1], timestamps=timestamps, clues=clues, decoded=decoded))
    return joined
