"""How a live source is doing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lzn.pipeline.records import Chunk

from .arrival_clock import Checkpoint


@dataclass(slots=True)
class Health:
    """This is the state of a source. Counts run from the start of the Feed."""

    samples: int = 0
    signal_s: float = 0.0  # that they make
    rate_hz: float = 0.0  # as measured
    lag_s: float = 0.0  # of signal waiting in the queue
    shed_s: float = 0.0
    rejected: int = 0
    noise_dbfs: float = math.nan  # over the stream's whole band
    clipped: float = 0.0
    flat: bool = False  # the latest samples are all alike, as those of no working radio are
    checkpoint: Checkpoint | None = None

    def measure(self, chunk: Chunk) -> None:
        """Follow the clipping, and the noise floor. That falls quickly and rises slowly, to stay under the frames."""
        self.clipped += 0.1 * (chunk.clipped - self.clipped)
        samples = chunk.samples[:4096]
        self.flat = len(samples) > 64 and bool((samples == samples[0]).all())
        power = float(np.vdot(samples, samples).real) / samples.size
        level_dbfs = 10 * math.log10(power) if power > 0 else math.nan
        if math.isfinite(step_db := level_dbfs - self.noise_dbfs):
            self.noise_dbfs += 0.5 * step_db if step_db < 0 else min(0.05 * step_db, 0.1)
        elif math.isfinite(level_dbfs):
            self.noise_dbfs = level_dbfs

    def after(self, earlier: "Health") -> "Health":
        """Return this state with the counts of an earlier Feed of the same source added."""
        counts = {
            name: getattr(self, name) + getattr(earlier, name) for name in ("samples", "signal_s", "shed_s", "rejected")
        }
        return replace(self, checkpoint=self.checkpoint or earlier.checkpoint, **counts)
