"""What a frame's data symbols say."""

import math
from dataclasses import dataclass

import numpy as np

from lzn.pipeline.demodulate.tracker import Tracker
from lzn.pipeline.lora.bit_chain import Block
from lzn.pipeline.records import Doubles, Floats, Ints

from .soft_decision import DecodedBlock

_NATS_PER_NIBBLE = 4 * math.log(2)


@dataclass(frozen=True, slots=True)
class Evidence:
    """These are the data symbols' likelihoods."""

    sf: int
    rows: Floats  # (n, M) by bin; the best of each row is 1
    log_ratios: Doubles  # of that best bin against no peak
    n_peaks: Ints  # peaks that stand out of the noise
    chance_log_ratio: float = 0.0  # the log ratio that noise alone can reach
    tracker: Tracker | None = None  # that read them

    @property
    def crowded(self) -> bool:
        """Tell whether other frames' peaks are about, so that the likelihoods are rougher."""
        return bool(np.count_nonzero(self.n_peaks > 1) > len(self.n_peaks) / 5)

    def margin(self, block: Block, decision: DecodedBlock) -> float:
        """Return by how much a decision explains the signal better than the luckiest wrong one would."""
        return decision.score + float(self.log_ratios[block.symbols].sum()) - block.rows * _NATS_PER_NIBBLE

    def ldro_odds(self, symbols: slice) -> float:
        """Return the log odds that these symbols use only every fourth bin."""
        rows = self.rows[symbols]
        return float(np.log(4 * rows[:, 1::4].sum(axis=1) / rows.sum(axis=1)).sum())


def gather(tracker: Tracker) -> Evidence:
    symbols, data = tracker.symbols, tracker.data
    return Evidence(
        tracker.sync.sf,
        symbols.rows[data],
        symbols.log_ratios[data],
        symbols.n_peaks[data],
        tracker.chance_log_ratio,
        tracker,
    )
