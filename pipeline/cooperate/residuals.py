"""A gateway's kept samples, without the frames that are known to be in them."""

import functools
import math

from lzn.pipeline.cancel.rebuild import Rebuilt
from lzn.pipeline.records import OVERSAMPLING, Excerpt
from lzn.pipeline.schedule.attempt import Context
from lzn.pipeline.symbols.workspace import make_workspace

from .history import History
from .known_bins import follow_known
from .known_frames import KnownFrame, KnownFrames

#: Around a frame, that its tracker and a search under it read.
MARGIN_SYMBOLS = 16
_HARMLESS_DB = -6.0  # a frame under this SNR hides nothing of another spreading factor
_WORK_PER_SAMPLE, _SAVED_SAMPLES = 30, 1 << 27  # that may be read for each one kept, and be saved up for a busy time

_workspace = functools.cache(make_workspace)


def context_of(history: History, sf: int) -> Context:
    return Context(history.channel, history.ratio, _workspace(sf))


def subtract(excerpt: Excerpt, rebuilt: Rebuilt) -> None:
    first, stop = max(excerpt.origin, rebuilt.first), min(excerpt.end, rebuilt.end)
    if first < stop:
        excerpt.samples[first - excerpt.origin : stop - excerpt.origin] -= rebuilt.samples[
            first - rebuilt.first : stop - rebuilt.first
        ]


class Residuals:
    """This gives a history's samples with the known frames cancelled.

    It also bounds the work, so that a hopeless pile-up costs a bounded time.
    """

    def __init__(self, known_frames: KnownFrames) -> None:
        self._known_frames = known_frames
        self._credit = _SAVED_SAMPLES
        self.rebuilt: dict[KnownFrame, Rebuilt | None] = {}

    @property
    def affordable(self) -> bool:
        return self._credit > 0

    def earn(self, samples: int) -> None:
        self._credit = min(self._credit + _WORK_PER_SAMPLE * samples, _SAVED_SAMPLES)

    def spend(self, samples: int) -> None:
        self._credit -= samples

    def forget(self) -> None:
        """Drop the rebuilt frames whose samples are gone."""
        self.rebuilt = {one: rebuilt for one, rebuilt in self.rebuilt.items() if one.stop > one.history.first}

    def between(self, history: History, first: float, stop: float, sf: int, over_dbfs: float = -math.inf) -> Excerpt:
        """Return samples for a frame of this spreading factor, with the frames stronger than `over_dbfs` cancelled."""
        excerpt = history.between(math.floor(first), math.ceil(stop))
        self.spend(excerpt.samples.size)
        for one in self._known_frames.overlapping(history, first, stop):
            matters = one.heard.power_dbfs > over_dbfs and (one.heard.sf == sf or one.heard.snr_db > _HARMLESS_DB)
            if matters and (rebuilt := self._rebuild(one)):
                subtract(excerpt, rebuilt)
        return excerpt

    def _rebuild(self, known_frame: KnownFrame) -> Rebuilt | None:
        history = known_frame.history
        heard = known_frame.heard
        margin = 2 * (OVERSAMPLING << known_frame.heard.sf)
        in_hand = history.first < known_frame.sync.position(-8) and history.has(known_frame.first, known_frame.stop)
        if known_frame not in self.rebuilt and self.affordable and in_hand:
            excerpt = self.between(
                history, known_frame.first - margin, known_frame.stop + margin, heard.sf, heard.power_dbfs
            )
            decoded = follow_known(excerpt, known_frame.sync, heard, context_of(history, heard.sf))
            self.rebuilt[known_frame] = decoded.rebuilt if decoded else None
        return self.rebuilt.get(known_frame)
