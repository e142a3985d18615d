"""What makes two receptions the same, or copies of one transmission."""

import hashlib

from lzn.pipeline.records import Reception

_SAME_CHANNEL_BANDWIDTHS = 0.5  # each gateway may be off by a quarter

#: Only receptions with one key can be copies of one transmission.
Key = tuple[object, ...]


def digest(content: object) -> str:
    return hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()


def key(heard: Reception) -> Key:
    """Format 1 did not store the receiver, and its ids must hold, so `best` adds nothing."""
    return heard.payload, heard.sf, float(heard.bandwidth_hz), heard.inverted, *["paper"] * (heard.receiver == "paper")


def reception_id(heard: Reception) -> str:
    """The id derives from content and position, so that the same samples give the same id again."""
    frequency_hz = heard.frequency_hz and float(heard.frequency_hz)
    place = heard.gateway, frequency_hz, float(heard.offset_hz), round(heard.sync_sample), round(heard.sync_s, 3)
    return digest((*place, *key(heard)))


def same_channel(first: Reception, second: Reception) -> bool:
    """Tell whether two receptions are on one channel. An unknown frequency matches any."""
    if first.frequency_hz is None or second.frequency_hz is None:
        return True
    apart_hz = first.frequency_hz + first.cfo_hz - second.frequency_hz - second.cfo_hz
    return abs(apart_hz) < _SAME_CHANNEL_BANDWIDTHS * first.bandwidth_hz


def is_same_reception(first: Reception, second: Reception) -> bool:
    """Tell whether two with one key are the same samples, decoded twice."""
    if (first.gateway, first.offset_hz) != (second.gateway, second.offset_hz):
        return False
    if first.time and second.time:
        return abs(first.sync_s - second.sync_s) <= first.symbol_s
    return reception_id(first) == reception_id(second)
