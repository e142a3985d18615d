"""What goes into the stages and what comes out. Importing this compiles nothing."""

from .arrays import Doubles, Excerpt, Floats, Ints, Samples
from .channel import MAX_CHANNELS, OVERSAMPLING, SHORTEST_PREAMBLE, Channel, Header
from .channel_plan import ChannelPlan, show_hz
from .errors import ClusterError, InputError
from .results import DAMAGED, Batch, Changes, FailedFrame, Frame, Reception
from .stream import EPOCH, LATEST_NS, MAX_RATE_HZ, YEARS, Checkup, Chunk, Gap, Run, to_ns, to_time
from .sync import PREAMBLE_USED, SURE_SCORE, Hypothesis, SyncEstimate

__all__ = [
    "DAMAGED",
    "EPOCH",
    "LATEST_NS",
    "MAX_CHANNELS",
    "MAX_RATE_HZ",
    "OVERSAMPLING",
    "PREAMBLE_USED",
    "SHORTEST_PREAMBLE",
    "SURE_SCORE",
    "YEARS",
    "Batch",
    "Changes",
    "Channel",
    "ChannelPlan",
    "Checkup",
    "Chunk",
    "ClusterError",
    "Doubles",
    "Excerpt",
    "FailedFrame",
    "Floats",
    "Frame",
    "Gap",
    "Header",
    "Hypothesis",
    "InputError",
    "Ints",
    "Reception",
    "Run",
    "Samples",
    "SyncEstimate",
    "show_hz",
    "to_ns",
    "to_time",
]
