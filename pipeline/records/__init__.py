"""What goes into the stages and what comes out. Importing this compiles nothing."""

from .arrays import Beam, Doubles, Excerpt, Floats, Ints, Samples, each_branch, side_by_side, silence
from .channel import MAX_ANTENNAS, MAX_CHANNELS, OVERSAMPLING, SHORTEST_PREAMBLE, Channel, Column, Header
from .channel_plan import ChannelPlan, show_hz
from .clues import Answer, Clue, Held, Hints, Lead, Request, SampleRef
from .detail import Detail
from .errors import ClusterError, InputError, without_secrets
from .results import DAMAGED, Batch, FailedFrame, Frame, Position, Reception, Site, StreamUpdate
from .stream import EPOCH, LATEST_NS, MAX_RATE_HZ, YEARS, Chunk, Gap, HealthRecord, Run, finer_ns, to_ns, to_time
from .sync import PREAMBLE_USED, SURE_SCORE, Hypothesis, SyncEstimate
from .timebase import Timebase
from .updates import join_updates

__all__ = [
    "DAMAGED",
    "EPOCH",
    "LATEST_NS",
    "MAX_ANTENNAS",
    "MAX_CHANNELS",
    "MAX_RATE_HZ",
    "OVERSAMPLING",
    "PREAMBLE_USED",
    "SHORTEST_PREAMBLE",
    "SURE_SCORE",
    "YEARS",
    "Answer",
    "Batch",
    "Beam",
    "Channel",
    "ChannelPlan",
    "Chunk",
    "Clue",
    "ClusterError",
    "Column",
    "Detail",
    "Doubles",
    "Excerpt",
    "FailedFrame",
    "Floats",
    "Frame",
    "Gap",
    "Header",
    "HealthRecord",
    "Held",
    "Hints",
    "Hypothesis",
    "InputError",
    "Ints",
    "Lead",
    "Position",
    "Reception",
    "Request",
    "Run",
    "SampleRef",
    "Samples",
    "Site",
    "StreamUpdate",
    "SyncEstimate",
    "Timebase",
    "each_branch",
    "finer_ns",
    "join_updates",
    "show_hz",
    "side_by_side",
    "silence",
    "to_ns",
    "to_time",
    "without_secrets",
]
